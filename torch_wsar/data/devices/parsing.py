"""Turn a table's cells into numbers, block by block, naming any row that is at fault."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.devices.columns import Columns
from torch_wsar.data.devices.time_columns import TimeColumn, moment_cells
from torch_wsar.data.problems import DataError, check_cells
from torch_wsar.data.tables.cells import MISSING, NOT_AVAILABLE, to_numbers
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.time.dates import split_moments

# More channels than this are converted together, which is quicker but takes a second copy.
_WIDE = 32


class Rows(NamedTuple):
    values: Array
    time: tuple[Array, ...]  #: :class:`Moments`, or zeros and numbers. The second is NaN for no time.
    keys: dict[str, Array]  #: For each of ``Columns.keys``, the number of each row's name.

    def some(self, kept: Array) -> "Rows":
        if kept.all():
            return self
        keys = {role: numbers[kept] for role, numbers in self.keys.items()}
        return Rows(self.values[kept], tuple(part[kept] for part in self.time), keys)


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    time = tuple(np.concatenate(own) for own in zip(*(part.time for part in parts), strict=True))
    keys = {role: np.concatenate([part.keys[role] for part in parts]) for role in parts[0].keys}
    return Rows(np.concatenate([part.values for part in parts]), time, keys)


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


def blanked(block: pl.DataFrame, marks: list[str]) -> pl.DataFrame:
    """Without the user's own marks of a missing value. -999 is also -999.0."""
    numbers = pl.Series(marks, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
    cells = pl.all().cast(pl.String).str.strip_chars()
    marked = cells.str.to_lowercase().is_in(marks)
    marked |= cells.str.replace(",", ".").cast(pl.Float64, strict=False).is_in(numbers).fill_null(False)
    return block.select(pl.when(~marked).then(pl.all()).name.keep())


def time_parts(block: pl.DataFrame, time: TimeColumn | None, decimal: str) -> tuple[Array, ...]:
    if time is None:
        return np.zeros(block.height, np.int8), np.zeros(block.height, np.float32)
    if time.numeric:
        return np.zeros(block.height, np.int8), to_numbers(block[:, time.parts["number"]], decimal).to_numpy()
    return split_moments(moment_cells(block, time.parts, decimal))


class Parser:
    """It keeps the names that it meets, and the rows that it skips."""

    def __init__(self, name: str, layout: Layout, columns: Columns) -> None:
        self.name, self.width, self.columns = name, layout.width, columns
        self.line = layout.first_row + 1
        self.skipped: list[int] = []
        self.names: dict[str, dict[str, int]] = {role: {} for role in columns.keys}
        self.last = dict.fromkeys(columns.keys, "")

    def _numbered(self, role: str, block: pl.DataFrame, keep: Array) -> Array:
        cells, names = block[:, self.columns.keys[role]], self.names[role]
        cells = cells.cast(pl.String).str.strip_chars(' \t"').str.replace(r"^(-?\d+)\.0$", "${1}")
        if role == "label":
            cells = cells.replace(NOT_AVAILABLE, "").fill_null("")
        elif len(cells):  # A name may be written only where it changes.
            cells = cells.replace("", None).forward_fill().fill_null(self.last[role])
            self.last[role] = cells[-1]
        for name in cells.filter(keep).unique(maintain_order=True):
            names.setdefault(name, len(names))
        return cells.replace_strict(names, default=0, return_dtype=pl.Int32).to_numpy()

    def _values(self, block: pl.DataFrame) -> tuple[Array, dict[int, Array]]:
        """And for each column that has any, the cells that are no numbers."""
        channels, unread = list(self.columns.channels), {}
        first = block.row(0) if block.height else [None] * block.width
        if len(channels) > _WIDE and all(isinstance(first[i], float | int) for i in channels):
            return np.array(block[:, channels].to_numpy(), np.float32, order="C"), {}
        values = np.empty((block.height, len(channels)), np.float32)
        for c, i in enumerate(channels):
            cells = block.to_series(i)
            numbers = to_numbers(cells, self.columns.decimal)
            values[:, c] = numbers.cast(pl.Float32).to_numpy()
            if numbers.null_count() > cells.null_count():
                unread[i] = np.isnan(values[:, c]) & _written(cells)
        return values, unread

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

    def parse(self, block: pl.DataFrame) -> Rows:
        columns, (values, unread) = self.columns, self._values(block)
        time = time_parts(block, columns.time, columns.decimal)
        values[np.isinf(values)] = np.nan
        timed, valued, worded = np.isfinite(time[1]), ~np.isnan(values).all(1), np.zeros(block.height, bool)
        if unread or not timed.all():
            worded = np.any(
                [
                    *unread.values(),
                    _written(block[:, min(columns.time.parts.values()) if columns.time else 0]) & ~timed,
                ],
                axis=0,
            )
        keep = timed | valued
        if not columns.time and not valued.all():
            # Only its place gives a row its time, so one that may be a sample is never skipped.
            keep = valued | np.where(worded, _any_cell(block, r"^\s*[-+]?\d"), _any_cell(block, r"\S"))
        self._refuse_faults(block, keep, timed, unread)
        self.skipped += (self.line + np.flatnonzero(worded & ~keep)).tolist()
        self.line += block.height
        check_cells(self.name, self.line, len(columns.channels))
        keys = {role: self._numbered(role, block, keep) for role in columns.keys}
        return Rows(values, time, keys).some(keep)
