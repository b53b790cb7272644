"""Read the recordings in a table that a device's software exported."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.devices.bursts import burst_column, unpack_bursts
from torch_wsar.data.devices.columns import Columns, classify
from torch_wsar.data.devices.parsing import Parser, Rows, blanked, joined, time_parts
from torch_wsar.data.devices.repairs import drop_wild_values, put_in_order, refuse_restarts
from torch_wsar.data.devices.time_columns import moment_cells
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording, row_spans
from torch_wsar.data.signals.resampling import align
from torch_wsar.data.tables.blocks import Table, open_table
from torch_wsar.data.tables.cells import SUBJECT, name_key
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.tables.text import refuse_undecoded
from torch_wsar.data.time import stamps
from torch_wsar.data.time.clock import Clock, Notation, row_knots
from torch_wsar.data.time.dates import Moments, is_month_first
from torch_wsar.data.time.preamble import stated_rate, stated_start

# A count of fractions of a second that begins later than this is the device's own, since it was switched on.
_UPTIME = 60.0
# With no header, a first value this many times any other is something that the header would have said.
_OUTLANDISH = 1e4


class _Source(NamedTuple):
    """A table, for those of its channels that share a clock."""

    name: str
    layout: Layout
    columns: Columns
    first: pl.DataFrame  #: Its first block.
    options: ReadOptions

    @property
    def framed(self) -> bool:
        time = self.columns.time
        return bool(
            time and time.counts and ("frame" in time.title.lower() or self.options.time_unit == "frames")
        )


def _refuse_bare_settings(name: str, values: Array) -> None:
    sizes = np.abs(np.nan_to_num(values[:1000])).max(1)
    if len(sizes) > 20 and sizes[:5].max() > _OUTLANDISH * max(sizes[5:].max(), 1):
        raise DataError(
            f"{name}: its first rows hold {sizes[:5].max():g}, which is nothing like the rest. If they are "
            "settings, remove them or put a row of column names below them."
        )


def _times(source: _Source, rows: Rows, start: Moments | None, notes: list[Problem]) -> tuple[Array, Clock]:
    """``start`` is when the first row was, if something besides the time column says."""
    name, layout, columns, _, options = source
    rate = columns.rate or options.rate or stated_rate(layout.preamble)
    if columns.time is None or columns.time.counts:
        counts = (
            stamps.counted_steps(rows.time[1], source.framed) if columns.time else np.arange(len(rows.values))
        )
        if columns.time and 0 < len(counts) < 5 * np.count_nonzero(np.diff(counts) == 0):
            raise DataError(
                f"{name}: several rows have the same {columns.time.title!r}. Give the column that tells them "
                "apart the role subject or sensor in data.columns; or that one the role ignore."
            )
        return stamps.from_rate(name, counts, rate, layout.preamble, options, notes)
    if not columns.time.numeric:
        moments = Moments(*rows.time)
        if {"utc", "gmt"} & set(stamps.words(columns.time.title)):
            moments = moments._replace(offsets=np.nan_to_num(moments.offsets))
        return stamps.from_moments(name, moments, layout.preamble, options, notes)
    if columns.time.unit and not columns.time.absolute:  # Another column may have shown the unit.
        rate = 1 / (columns.time.unit * stamps.usual_step(columns.time.values) or 1.0)
    times, clock = stamps.from_numbers(name, columns.time.title, rows.time[1], rate, options, notes)
    own_count = clock.kind == "seconds" and clock.unit < 1 and times[0] > _UPTIME
    if start is not None and (own_count or (clock.kind == "epoch" and columns.anchor)):
        notes.append(
            Problem(
                name, f"{columns.time.title!r} is the device's own count, and was set to the stated start."
            )
        )
        return stamps.starting_at(name, times, start, layout.preamble, options, notes)
    return times, clock


def _notation(source: _Source, rows: Rows, written: Array, times: Array) -> Notation:
    """``written`` are the rows' times in the order of the file, and ``times`` those that were kept."""
    time = source.columns.time
    counted = row_knots(times)
    if time is None:
        return Notation(counted, numbers=counted, counts=True)
    if time.numeric:
        ends = [written.argmin(), written.argmax()]
        numbers = np.stack([rows.time[1][ends], written[ends]], 1).tolist()
        wraps = (rows.time[1].min(), rows.time[1].max()) != (numbers[0][0], numbers[1][0])
        framed = time.counts and (source.framed or numbers[0][0] == 0)
        return Notation(
            numbers if framed and not wraps else counted,
            framed,
            counted if wraps else numbers,
            time.counts or wraps,
        )
    # A tool takes one column. That of the time will do alone, unless a time of day comes round again.
    parts = (
        {"moment": time.parts["moment"]} if "moment" in time.parts and np.ptp(times) < 86400 else time.parts
    )
    cells = moment_cells(source.first.head(100), parts, source.columns.decimal).cast(pl.String).drop_nulls()
    example = max((cell.strip(' \t"') for cell in cells), key=len, default="")
    return Notation(counted, example=example, month_first=is_month_first(Moments(*rows.time), written))


def _since_origin(columns: Columns) -> float:
    """The seconds that an elapsed time shows at the first row."""
    if columns.origin is None:
        return 0.0
    first = float(np.nan_to_num(columns.origin.values[0])) * (columns.origin.unit or 1.0)
    return first if abs(first) <= 86400 else 0.0  # More is a device's own count.


def _recording(
    source: _Source, rows: Rows, labels: list[str], alone: bool, notes: list[Problem]
) -> Recording:
    """Of one subject and one sensor. The table's stated start holds only if they are ``alone``."""
    name, columns, start = source.name, source.columns, stated_start(source.layout.preamble)
    if columns.anchor:
        start = Moments(*time_parts(source.first.head(1), columns.anchor, columns.decimal))
    written, clock = _times(source, rows, start if alone else None, notes)
    if not np.isfinite(written).all():
        row = int(np.isfinite(written).argmin()) + 1
        raise DataError(
            f"{name}, data row {row}: its date is missing or does not exist. Check data.date_order."
        )
    refuse_restarts(name, written, rows.values)
    clock = clock.from_origin(written.min() - _since_origin(columns) * alone)
    times, values = put_in_order(name, written, rows.values, notes)
    clock = replace(clock, notation=_notation(source, rows, written, times))
    recording = Recording(times, values, list(columns.channels.values()), name, clock, notes)
    if "label" in rows.keys and len(times) > 1:
        order = np.argsort(written, kind="stable")
        kept = order if len(order) == len(times) else order[np.unique(written[order], return_index=True)[1]]
        return replace(recording, spans=row_spans(times, rows.keys["label"][kept], labels))
    return recording


def _without_empty_channels(recording: Recording) -> Recording:
    filled: Array = np.asarray(np.isfinite(recording.values).any(0))
    return (
        recording.select(list(itertools.compress(recording.channels, filled))) if filled.any() else recording
    )


def _subjects(source: _Source, parser: Parser, rows: Rows, notes: list[Problem]) -> dict[str, Recording]:
    """The rows of a subject's several sensors are put side by side."""
    subjects, sensors, labels = (
        list(parser.names.get(role, [""])) for role in ("subject", "sensor", "label")
    )
    refuse_undecoded(source.name, [*subjects, *sensors, *labels])
    found, alone = {}, len(subjects) == 1
    for number, subject in enumerate(subjects):
        own = rows if alone else rows.some(rows.keys["subject"] == number)
        if len(sensors) == 1:
            found[subject] = _recording(source, own, labels, alone, notes if number == 0 else [])
            continue
        parts = {
            f"{sensors[sensor]} ": _recording(
                source, own.some(own.keys["sensor"] == sensor), labels, False, []
            )
            for sensor in sorted(np.unique(own.keys["sensor"]).tolist(), key=sensors.__getitem__)
        }
        found[subject] = align(
            source.name,
            {key: _without_empty_channels(one) for key, one in parts.items()},
            prefixes=list(parts),
        )
        found[subject].notes.extend(notes if number == 0 else [])
    return found


def _checked_rows(source: _Source, parser: Parser, rows: Rows, notes: list[Problem]) -> Rows:
    name, layout, columns = source[:3]
    if parser.skipped:
        count, row = len(parser.skipped), parser.skipped[0]
        notes.append(
            Problem(name, f"{count:,} row(s) of text among the data were skipped, the first being row {row}.")
        )
    if columns.rate:  # A slower channel's column ends early.
        rows = rows.some(np.logical_or.accumulate(np.isfinite(rows.values[::-1]).any(1))[::-1])
    # Lines of a preamble with no table under it split at their spaces into ragged rows.
    values = rows.values
    if not len(values) or (layout.separator == " " and not columns.time and np.isnan(values).mean() > 0.3):
        raise DataError(f"{name}: it has no rows of data.")
    if not layout.names and (columns.time is None or columns.time.counts):
        _refuse_bare_settings(name, values)
    first_row = layout.first_row + 1 if layout.separator else 1
    drop_wild_values(name, values, list(columns.channels.values()), first_row, parser.skipped, notes)
    return rows


def _whose(entry: Entry, title: str, subject: str, several: bool, asked: bool) -> str:
    """The person or animal. A tracker numbers those of each video anew, and a lone ID may be the device's."""
    if name_key(title).startswith("track"):
        return entry.stem if several else ""
    named = (
        asked
        or SUBJECT.fullmatch(name_key(title))
        or (several and not name_key(title).startswith("recording"))
    )
    return subject if named else ""


def read_export(entry: Entry, options: ReadOptions, several: bool) -> list[Recording]:
    """One recording; or, if ``several`` are allowed, one named for each subject that the table has."""
    name, notes = entry.name, list[Problem]()
    layout, blocks = open_table(entry, options.encoding, notes)
    if options.missing_marks:
        blocks = (blanked(block, options.missing_marks) for block in blocks)
    first = next(blocks)
    if not first.height:
        raise DataError(f"{name}: it has no rows.")
    if (bursts := burst_column(first.row(0))) is not None:
        layout, blocks = unpack_bursts(name, Table(layout, itertools.chain([first], blocks)), bursts, options)
        first = next(blocks)
    sources = [
        _Source(name, layout, own, first, options) for own in classify(name, layout, first, options, notes)
    ]
    parsers = [Parser(name, layout, source.columns) for source in sources]
    parsed = [[parser.parse(block) for parser in parsers] for block in itertools.chain([first], blocks)]
    streams = [joined(own) for own in zip(*parsed, strict=True)]
    del parsed
    found = []
    for source, parser, rows in zip(sources, parsers, streams, strict=True):
        found.append(_subjects(source, parser, _checked_rows(source, parser, rows, notes), notes))
        notes = []
    column = sources[0].columns.keys.get("subject")
    titles = layout.names or [""] * layout.width
    title, split = "" if column is None else titles[column], len(found[0]) > 1
    if split and not several:
        raise DataError(
            f"{name}: its column {title or (column or 0) + 1!r} names {len(found[0]):,} subjects. Read its "
            "folder as a "
            "data set, which splits it. If it is one recording, give that column the role ignore in "
            "data.columns."
        )
    asked, recordings = options.roles(name, titles).get(column or 0) == "subject", []
    for subject, recording in found[0].items():
        if len(found) > 1:
            parts = {next(iter(own[subject].channels)): own[subject] for own in found if subject in own}
            recording = align(name, parts, prefixes=[""] * len(parts))
        whose = _whose(entry, title, subject, split, asked)
        recordings.append(replace(recording, name=subject if split else entry.stem, subject=whose))
    return recordings
