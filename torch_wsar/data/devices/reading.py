"""Read a recording from a device's export."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torch_wsar.data.devices.columns import Columns, classify
from torch_wsar.data.devices.repairs import note_holes, put_in_order
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.resampling import align
from torch_wsar.data.tables.blocks import open_table
from torch_wsar.data.tables.cells import MISSING, to_numbers
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries
from torch_wsar.data.time import stamps
from torch_wsar.data.time.dates import Moments, split_moments
from torch_wsar.kernels.jit import Array


def _written(cells: pl.Series) -> Array:
    """Which cells say something other than "missing"."""
    if cells.dtype != pl.String:
        return np.zeros(len(cells), bool)
    return (
        (~cells.str.strip_chars(' \t\u00a0"').str.to_lowercase().is_in(MISSING)).fill_null(False).to_numpy()
    )


def _time_parts(block: pl.DataFrame, columns: Columns) -> tuple[Array, ...]:
    """The block's :class:`Moments` or numbers; the second part is NaN where there is no time."""
    if not columns.time:
        return np.zeros(block.height, np.int8), np.zeros(block.height, np.float32)
    cells = block[:, columns.time[-1]]
    if len(columns.time) == 2:
        cells = (
            block[:, columns.time[0]].cast(pl.String).str.strip_chars().str.replace(r"[ T]00:00:00.*", "")
            + " "
            + cells.cast(pl.String).str.strip_chars()
        )
    return (
        split_moments(cells)
        if columns.dated
        else (np.zeros(block.height, np.int8), to_numbers(cells, columns.decimal).to_numpy())
    )


def _parse_block(
    name: str, block: pl.DataFrame, line: int, columns: Columns, width: int, skipped: list[int]
) -> tuple[Array, ...]:
    """Values and time parts of the rows that hold data. Rows of bare text are noted in ``skipped``."""
    parts = _time_parts(block, columns)
    values = np.empty((block.height, len(columns.channels)), np.float32)
    unread = {}
    for c, i in enumerate(columns.channels):
        numbers = to_numbers(block[:, i], columns.decimal)
        values[:, c] = numbers.cast(pl.Float32).to_numpy()
        if numbers.null_count() > block[:, i].null_count():
            unread[i] = np.isnan(values[:, c]) & _written(block[:, i])
    values[np.isinf(values)] = np.nan
    timed, valued = np.isfinite(parts[1]), ~np.isnan(values).all(1)
    worded = (
        np.any([*unread.values(), _written(block[:, 0]) & ~timed], axis=0)
        if unread or not timed.all()
        else np.zeros_like(timed)
    )
    keep = (timed | valued) if columns.time else valued | (~worded & _any_text(block))
    skipped += (line + np.flatnonzero(worded & ~keep)).tolist()
    faults = [(bad & keep, i, f"in {columns.channels[i]!r} is not a number") for i, bad in unread.items()]
    if columns.time:
        faults.append((keep & ~timed, columns.time[-1], "is not a time that can be read"))
    if block.width > width and block[:, width].null_count() < block.height:
        faults.append((keep & _written(block[:, width]), width, f"stands beyond the table's {width} columns"))
    for bad, i, fault in faults:
        if bad.any():
            row = int(bad.argmax())
            raise DataError(f"{name}, row {line + row}: {block[row, i] or ''!r} {fault}.")
    return (values, *parts) if keep.all() else tuple(part[keep] for part in (values, *parts))


def _any_text(block: pl.DataFrame) -> Array:
    return (
        block.select(
            pl.any_horizontal(pl.all().cast(pl.String).str.strip_chars().str.len_bytes() > 0).fill_null(False)
        )
        .to_series()
        .to_numpy()
    )


def read_entry(entry: Entry, options: ReadOptions) -> Recording:
    name, notes = entry.name, list[Problem]()
    layout, blocks = open_table(entry, options.encoding, notes)
    first = next(blocks)
    if not first.height:
        raise DataError(f"{name}: it has no rows.")
    columns = classify(name, layout, first, options, notes)
    parsed, line, skipped = [], layout.first_row + 1, list[int]()
    for block in itertools.chain([first], blocks):
        parsed.append(_parse_block(name, block, line, columns, layout.width, skipped))
        line += block.height
        check_cells(name, line, len(columns.channels))
    if skipped:
        notes.append(
            Problem(
                name,
                f"{len(skipped):,} row(s) of text among the data were skipped, the first being row "
                f"{skipped[0]}.",
            )
        )
    values, *parts = (np.concatenate(part) for part in zip(*parsed, strict=True))
    del parsed
    titles = [
        f"{title} {unit}".strip()
        for title, unit in zip(layout.names or layout.units, layout.units, strict=True)
    ]
    # Lines of a preamble with no table under it split at their spaces into ragged rows.
    if not len(values) or (layout.separator == " " and not columns.time and np.isnan(values).mean() > 0.3):
        raise DataError(f"{name}: it has no rows of data.")
    if not columns.time:
        times, clock = stamps.from_rate(name, len(values), layout.preamble, options, notes)
    elif columns.dated:
        times, clock = stamps.from_moments(name, Moments(*parts), layout.preamble, options, notes)
    else:
        rate = options.rate or stamps.preamble_rate(layout.preamble)
        times, clock = stamps.from_numbers(
            name, titles[columns.time[0]] or "column 1", parts[1], rate, options, notes
        )
    del parts
    if np.isnan(times).any():
        raise DataError(
            f"{name}, data row {np.isnan(times).argmax() + 1}: its date is missing or does not exist. "
            "Check data.date_order."
        )
    if clock.kind != "seconds":
        since = (
            0.0
            if columns.origin is None
            else (to_numbers(first[:1, columns.origin], columns.decimal)[0] or 0.0)
        )
        clock = replace(
            clock,
            origin=float(times[0] - since * (stamps.declared_unit(titles[columns.origin or 0]) or 1.0)),
        )
    times, values = put_in_order(name, times, values, notes)
    recording = Recording(times, values, list(columns.channels.values()), entry.stem, clock, notes)
    note_holes(name, recording)
    return recording


def read_entries(name: str, entries: Sequence[Entry], options: ReadOptions) -> Recording:
    """One file, or one file for each sensor."""
    if not entries:
        raise DataError(f"{name}: it holds no CSV, TSV or Parquet file.")
    if len(entries) == 1:
        return replace(read_entry(entries[0], options), name=name)
    if len({entry.stem for entry in entries}) < len(entries):
        raise DataError(
            f"{name}: these files have the same name, so keep one of them: "
            f"{', '.join(entry.name for entry in entries)}."
        )
    return align(name, {entry.stem: read_entry(entry, options) for entry in entries})


def read_recording(path: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any) -> Recording:
    """Read a CSV, TSV, xlsx or Parquet file, gzipped or not, working out its layout from its content.

    Args:
        path: A file; or a folder or list of files, one for each sensor, which are aligned.
        **options: The fields of :class:`ReadOptions`.

    Raises:
        DataError: If the file is damaged or ambiguous. The message names the option that settles it.
    """
    if not isinstance(path, str | PathLike):
        entries = [file_entry(one) for one in path]
        name = entries[0].stem if entries else "path"
    elif Path(path).is_dir():
        name, entries = Path(path).resolve().name, [entry for entry in list_entries(path) if entry.is_table]
    else:
        entries = [file_entry(path)]
        name = entries[0].stem
    return read_entries(name, entries, ReadOptions(**options))
