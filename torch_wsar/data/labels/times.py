"""The times in a table of labels, put on each recording's clock."""

import numpy as np
import polars as pl

from torch_wsar.data.labels.table import LabelTable
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import decimal_mark, to_numbers
from torch_wsar.data.time.dates import Moments, split_moments, wall_seconds
from torch_wsar.data.time.stamps import SERIAL_EPOCH, declared_unit, epoch_unit
from torch_wsar.kernels.jit import Array


class LabelTimes:
    """The cells of all time columns, one column after another, parsed together."""

    def __init__(
        self, table: LabelTable, columns: list[str], options: ReadOptions, problems: list[Problem]
    ) -> None:
        self.table, self.problems, self.columns = table, problems, len(columns)
        self.cells = pl.concat([table.cells[column].alias("") for column in columns])
        self.unit = declared_unit(table.titles[columns[0]])
        self.numbers = to_numbers(
            self.cells, decimal_mark(table.name, self.cells, options.decimal, table.separator)
        ).to_numpy()
        self.moments = split_moments(self.cells)
        self.wall = wall_seconds(table.name, self.moments, options.date_order)

    def on_clock(self, rows: Array, recording: Recording) -> Array:
        """``[columns, rows]`` seconds; NaN where a problem was noted."""
        cells = (rows + self.table.cells.height * np.arange(self.columns)[:, None]).ravel()
        moments, numbers = Moments(*(part[cells] for part in self.moments)), self.numbers[cells]
        times = np.full(len(cells), np.nan)
        why = np.full(len(cells), "is not a time that can be read", object)
        numeric, dated = np.isfinite(numbers), np.isfinite(self.wall[cells])
        undated = np.isfinite(moments.seconds) & (moments.dates == 0)
        if numeric.any():
            times[numeric] = self._numbers(numbers[numeric], recording)
        if dated.any():
            times[dated], why[dated] = self._dates(self.wall[cells][dated], moments.offsets[dated], recording)
        if undated.any():
            times[undated], why[undated] = self._times_of_day(
                moments.seconds[undated], moments.short[undated], recording
            )
        for i in np.flatnonzero(np.isnan(times)):
            self.problems.append(
                Problem(
                    self.table.where(int(rows[i % len(rows)])),
                    f"{self.cells[int(cells[i])]!r} {why[i]}.",
                    fatal=True,
                )
            )
        return times.reshape(self.columns, -1)

    def _note(self, message: str) -> None:
        if Problem(self.table.name, message) not in self.problems:
            self.problems.append(Problem(self.table.name, message))

    def _numbers(self, numbers: Array, recording: Recording) -> Array:
        clock, middle = recording.clock, float(np.median(numbers))
        if clock.kind == "seconds":
            return numbers * (self.unit or clock.unit)
        if unit := epoch_unit(middle):
            if not clock.is_placed:
                self._note(
                    "its epoch times were matched to dates without a zone as if those were UTC. "
                    "If not, set data.timezone."
                )
            return numbers * unit
        if not self.unit and recording.times[0] - 2e5 < (middle - SERIAL_EPOCH) * 86400 < recording.end + 2e5:
            self._note("its times were read as spreadsheet day numbers.")
            return clock.from_wall(np.round((numbers - SERIAL_EPOCH) * 86400, 3))
        self._note("its times were read as seconds since each recording began.")
        return clock.origin + numbers * (self.unit or 1.0)

    def _dates(self, wall: Array, offsets: Array, recording: Recording) -> tuple[Array, str]:
        clock = recording.clock
        if clock.kind == "seconds":
            return wall * np.nan, f"is a date, but recording {recording.name!r} counts plain seconds"
        if not clock.is_placed:
            return np.where(
                np.isnan(offsets), wall, np.nan
            ), f"has a zone, but recording {recording.name!r} has none. Set data.timezone"
        if np.isnan(offsets).any() and not (clock.zone or clock.offsets):
            self._note(
                "its dates have no zone, and were matched to epoch times as UTC. "
                "If they are local times, set data.timezone."
            )
        local = clock.from_wall(wall)
        return np.where(
            np.isnan(offsets), local, wall - offsets
        ), "is skipped or repeated by daylight saving. Add its offset, such as +01:00"

    def _times_of_day(self, seconds: Array, short: Array, recording: Recording) -> tuple[Array, str]:
        start, end = recording.times[0], recording.end
        if recording.clock.kind == "seconds":
            options = np.stack([seconds, np.where(short > 0, seconds / 60, seconds + 86400)])
        else:
            days = np.arange(start // 86400 - 1, end // 86400 + 2)[:, None] * 86400
            options = np.stack([self._dates(day + seconds, seconds * np.nan, recording)[0] for day in days])
        inside = (options >= start - 1) & (options <= end + 1)
        low, high = np.where(inside, options, np.inf).min(0), np.where(inside, options, -np.inf).max(0)
        span = f"{recording.clock.show(start)} to {recording.clock.show(end)}"
        return np.where(
            low == high, low, np.nan
        ), f"is not exactly one moment of recording {recording.name!r} ({span}). Write it in full"
