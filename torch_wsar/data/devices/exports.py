"""Read the recordings in a table that a device's software exported."""

import itertools
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data.devices.columns import Columns, classify
from torch_wsar.data.devices.repairs import put_in_order, refuse_restarts
from torch_wsar.data.devices.time_columns import TimeColumn, moment_cells
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.blocks import open_table
from torch_wsar.data.tables.cells import MISSING, to_numbers
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.time import stamps
from torch_wsar.data.time.clock import Clock
from torch_wsar.data.time.dates import Moments, split_moments
from torch_wsar.data.time.preamble import stated_rate, stated_start
from torch_wsar.kernels.jit import Array

# A count of fractions of a second that begins later than this is the device's own, since it was switched on.
_UPTIME = 60.0
# With no header, a first value this many times any other is something that the header would have said.
_OUTLANDISH = 1e4


class _Rows(NamedTuple):
    values: Array
    subjects: Array  #: A number for each row.
    time: tuple[Array, ...]  #: :class:`Moments`, or zeros and numbers. The second is NaN for no time.


def _written(cells: pl.Series) -> Array:
    """Which cells say something other than "missing"."""
    if cells.dtype != pl.String:
        return np.zeros(len(cells), bool)
    return (
        (~cells.str.strip_chars(' \t\u00a0"').str.to_lowercase().is_in(MISSING)).fill_null(False).to_numpy()
    )


def _any_cell(block: pl.DataFrame, pattern: str) -> Array:
    found = pl.any_horizontal(pl.all().cast(pl.String).str.contains(pattern).fill_null(False))
    return block.select(found).to_series().to_numpy()


def _blanked(block: pl.DataFrame, marks: list[str]) -> pl.DataFrame:
    """Without the user's own marks of a missing value. -999 is also -999.0."""
    numbers = pl.Series(marks, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
    cells = pl.all().cast(pl.String).str.strip_chars()
    marked = cells.str.to_lowercase().is_in(marks)
    marked |= cells.str.replace(",", ".").cast(pl.Float64, strict=False).is_in(numbers).fill_null(False)
    return block.select(pl.when(~marked).then(pl.all()).name.keep())


def _time_parts(block: pl.DataFrame, time: TimeColumn | None, decimal: str) -> tuple[Array, ...]:
    if time is None:
        return np.zeros(block.height, np.int8), np.zeros(block.height, np.float32)
    if time.numeric:
        return np.zeros(block.height, np.int8), to_numbers(block[:, time.parts["number"]], decimal).to_numpy()
    return split_moments(moment_cells(block, time.parts, decimal))


class _Parser:
    """Turns blocks of cells into numbers. It keeps the subjects that it meets, and the rows that it skips."""

    def __init__(self, name: str, layout: Layout, columns: Columns) -> None:
        self.name, self.width, self.columns = name, layout.width, columns
        self.line = layout.first_row + 1
        self.skipped: list[int] = []
        self.subjects: dict[str, int] = {}

    def _subjects(self, block: pl.DataFrame, keep: Array) -> Array:
        if self.columns.subject is None:
            return np.zeros(block.height, np.int8)
        cells = block[:, self.columns.subject].cast(pl.String).str.strip_chars(' \t"').replace("", None)
        cells = cells.forward_fill().fill_null(next(reversed(self.subjects), ""))
        for subject in cells.filter(keep).unique(maintain_order=True):
            self.subjects.setdefault(subject, len(self.subjects))
        return cells.replace_strict(self.subjects, default=0, return_dtype=pl.Int32).to_numpy()

    def _refuse_faults(
        self, block: pl.DataFrame, keep: Array, timed: Array, unread: dict[int, Array]
    ) -> None:
        advice = "If it marks a missing value, add it to data.missing"
        faults = [
            (bad & keep, i, f"in {self.columns.channels[i]!r} is not a number. {advice}")
            for i, bad in unread.items()
        ]
        if self.columns.time:
            faults.append(
                (
                    keep & ~timed,
                    next(iter(self.columns.time.parts.values())),
                    "is not a time that can be read",
                )
            )
        if block.width > self.width and block[:, self.width].null_count() < block.height:
            beyond = keep & _written(block[:, self.width])
            faults.append((beyond, self.width, f"stands beyond the table's {self.width} columns"))
        for bad, i, fault in faults:
            if bad.any():
                row = int(bad.argmax())
                raise DataError(f"{self.name}, row {self.line + row}: {block[row, i] or ''!r} {fault}.")

    def parse(self, block: pl.DataFrame) -> _Rows:
        columns, unread = self.columns, {}
        time = _time_parts(block, columns.time, columns.decimal)
        values = np.empty((block.height, len(columns.channels)), np.float32)
        for c, i in enumerate(columns.channels):
            numbers = to_numbers(block[:, i], columns.decimal)
            values[:, c] = numbers.cast(pl.Float32).to_numpy()
            if numbers.null_count() > block[:, i].null_count():
                unread[i] = np.isnan(values[:, c]) & _written(block[:, i])
        values[np.isinf(values)] = np.nan
        timed, valued, worded = np.isfinite(time[1]), ~np.isnan(values).all(1), np.zeros(block.height, bool)
        if unread or not timed.all():
            worded = np.any([*unread.values(), _written(block[:, 0]) & ~timed], axis=0)
        keep = timed | valued
        if not columns.time and not valued.all():
            # Only its place gives a row its time, so one that may be a sample is never skipped.
            keep = valued | np.where(worded, _any_cell(block, r"^\s*[-+]?\d"), _any_cell(block, r"\S"))
        self._refuse_faults(block, keep, timed, unread)
        self.skipped += (self.line + np.flatnonzero(worded & ~keep)).tolist()
        self.line += block.height
        check_cells(self.name, self.line, len(columns.channels))
        return _some(_Rows(values, self._subjects(block, keep), time), keep)


def _some(rows: _Rows, kept: Array) -> _Rows:
    if kept.all():
        return rows
    return _Rows(rows.values[kept], rows.subjects[kept], tuple(part[kept] for part in rows.time))


def _refuse_bare_settings(name: str, values: Array) -> None:
    sizes = np.abs(np.nan_to_num(values[:1000])).max(1)
    if len(sizes) > 20 and sizes[:5].max() > _OUTLANDISH * max(sizes[5:].max(), 1):
        raise DataError(
            f"{name}: its first rows hold {sizes[:5].max():g}, which is nothing like the rest. If they are "
            "settings, remove them or put a row of column names below them."
        )


def _times(
    name: str,
    layout: Layout,
    columns: Columns,
    rows: _Rows,
    start: Moments | None,
    options: ReadOptions,
    notes: list[Problem],
) -> tuple[Array, Clock]:
    """``start`` is when the first row was, if something besides the time column says."""
    if columns.time is None:
        if not layout.names:
            _refuse_bare_settings(name, rows.values)
        return stamps.from_rate(name, len(rows.values), layout.preamble, options, notes)
    if not columns.time.numeric:
        return stamps.from_moments(name, Moments(*rows.time), layout.preamble, options, notes)
    rate = options.rate or stated_rate(layout.preamble)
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


def _since_origin(columns: Columns) -> float:
    """The seconds that an elapsed time shows at the first row."""
    if columns.origin is None:
        return 0.0
    first = float(np.nan_to_num(columns.origin.values[0])) * (columns.origin.unit or 1.0)
    return first if abs(first) <= 86400 else 0.0  # More is a device's own count.


def read_export(entry: Entry, options: ReadOptions, several: bool) -> list[Recording]:
    """One recording; or, if ``several`` are allowed, one named for each subject that the table has."""
    name, notes = entry.name, list[Problem]()
    layout, blocks = open_table(entry, options.encoding, notes)
    if options.missing_marks:
        blocks = (_blanked(block, options.missing_marks) for block in blocks)
    first = next(blocks)
    if not first.height:
        raise DataError(f"{name}: it has no rows.")
    columns = classify(name, layout, first, options, notes)
    parser = _Parser(name, layout, columns)
    parsed = [parser.parse(block) for block in itertools.chain([first], blocks)]
    values, subjects, *time = (
        np.concatenate(part) for part in zip(*((*one[:2], *one.time) for one in parsed), strict=True)
    )
    del parsed
    if parser.skipped:
        count, row = len(parser.skipped), parser.skipped[0]
        notes.append(
            Problem(name, f"{count:,} row(s) of text among the data were skipped, the first being row {row}.")
        )
    # Lines of a preamble with no table under it split at their spaces into ragged rows.
    if not len(values) or (layout.separator == " " and not columns.time and np.isnan(values).mean() > 0.3):
        raise DataError(f"{name}: it has no rows of data.")
    names = list(parser.subjects) if len(parser.subjects) > 1 else [entry.stem]
    if len(names) > 1 and not several:
        title = (layout.names or [""] * layout.width)[columns.subject or 0] or (columns.subject or 0) + 1
        raise DataError(
            f"{name}: its column {title!r} names {len(names):,} subjects. Read its folder as a data set, "
            "which splits it. If it is one recording, give that column the role ignore in data.columns."
        )
    start = stated_start(layout.preamble)
    if columns.anchor:
        start = Moments(*_time_parts(first.head(1), columns.anchor, columns.decimal))
    recordings = []
    for number, subject in enumerate(names):
        rows = _some(_Rows(values, subjects, tuple(time)), subjects == number)
        times, clock = _times(name, layout, columns, rows, start if len(names) == 1 else None, options, notes)
        if not np.isfinite(times).all():
            row = int(np.isfinite(times).argmin()) + 1
            raise DataError(
                f"{name}, data row {row}: its date is missing or does not exist. Check data.date_order."
            )
        refuse_restarts(name, times, rows.values)
        clock = clock.from_origin(times.min() - _since_origin(columns) * (len(names) == 1))
        times, ordered = put_in_order(name, times, rows.values, notes)
        recordings.append(Recording(times, ordered, list(columns.channels.values()), subject, clock, notes))
        notes = []
    return recordings
