"""The times in a table of labels, put on each recording's clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.labels.nights import DAY, dated_by_morning, doubtful_nights, first_evening, on_days
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.options import COUNTED, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import decimal_mark, to_numbers
from torch_wsar.data.time.clock import along
from torch_wsar.data.time.dates import Moments, split_moments, wall_seconds
from torch_wsar.data.time.stamps import SERIAL_EPOCH, counted_unit, declared_unit, epoch_unit, words

#: Each recording with its rows of the table.
Labelled = Sequence[tuple[Recording, list[int]]]


def origin_of(recording: Recording) -> float:
    """When a video or a stopwatch that began with the recording shows zero."""
    if recording.clock.kind != "seconds":
        return recording.clock.origin or float(recording.times[0])
    return (
        float(recording.times[0])
        if abs(recording.times[0]) > 60 and not recording.clock.notation.framed
        else 0.0
    )


def _walls(name: str, moments: Moments, order: str | None, labelled: Labelled) -> Array:
    """Where the dates do not show whether day or month comes first, only one way may meet the recordings."""
    try:
        return wall_seconds(name, moments, order)
    except DataError:
        spans = [
            (one.times[0] - 2 * DAY, one.end + DAY) for one, _ in labelled if one.clock.kind != "seconds"
        ]
        both = [wall_seconds(name, moments, order) for order in ("dmy", "mdy")]
        differ = np.abs(both[0] - both[1]) > 0
        met = [
            any(((first < wall[differ]) & (wall[differ] < last)).any() for first, last in spans)
            for wall in both
        ]
        if sum(met) != 1:
            raise
        return both[met.index(True)]


def _rows_of(recording: Recording) -> Sequence[Sequence[float]]:
    return recording.clock.notation.rows or [(0, recording.times[0]), (len(recording.times), recording.end)]


class LabelTimes:
    """The cells of all time columns, one column after another, parsed together.

    Cells that cannot be placed go to ``faults``, and what had to be assumed to ``notes``.
    """

    def __init__(
        self,
        table: LabelTable,
        columns: list[str],
        labelled: Labelled,
        options: ReadOptions,
        faults: list[Problem],
        notes: list[Problem],
    ) -> None:
        self.table, self.faults, self.notes, self.columns = table, faults, notes, columns
        self.reading = options.label_times or ("elapsed" if table.elapsed else None)
        self.counted, self.frame_rate = counted_unit(table.titles[columns[0]]), options.label_rate
        self.cells = pl.concat([table.cells[column].alias("") for column in columns])
        self.unit = declared_unit(table.titles[columns[0]])
        if self.reading in COUNTED:  # A table that names its own unit keeps it.
            self.counted = None if self.unit else "samples"
            self.reading = "elapsed" if table.elapsed else None
        if table.as_recorded:
            self.reading = self.reading or "clock"
        mark = decimal_mark(table.name, self.cells, options.decimal, table.separator)
        self.numbers, self.moments = to_numbers(self.cells, mark).to_numpy(), split_moments(self.cells)
        if {"utc", "gmt"} & set(words(table.titles[columns[0]])):
            self.moments = self.moments._replace(offsets=np.nan_to_num(self.moments.offsets))
        #: Whether any time lacks a date, which a column of dates can then give.
        self.wants_dates = bool((np.isfinite(self.moments.seconds) & (self.moments.dates == 0)).any())
        dates = self._date_cells() if self.wants_dates else pl.Series([""] * len(self.cells))
        # Parsed together, so that one date that shows the order of day and month settles it for all.
        walls = _walls(
            table.name, split_moments(pl.concat([self.cells, dates])), options.date_order, labelled
        )
        self.wall, days = walls.reshape(2, -1)
        serials = to_numbers(dates, mark).to_numpy()  # A spreadsheet's day numbers.
        days = np.where(
            (serials > SERIAL_EPOCH) & (serials < 3 * SERIAL_EPOCH), (serials - SERIAL_EPOCH) * DAY, days
        )
        self.days, self.bad_date = days // DAY * DAY, np.isnan(days) & (dates != "").to_numpy()
        self.morning = options.diary_date == "morning" and columns == ["start", "end"]
        dated = [
            (recording, np.array(rows)) for recording, rows in labelled if recording.clock.kind != "seconds"
        ]
        one_date = columns == ["start", "end"] and "date" in table.titles and "end_date" not in table.titles
        if table.nights and one_date and self.wants_dates and dated and not options.diary_date:
            readings = [
                (one, self._with_dates(rows, one, False), self._with_dates(rows, one, True))
                for one, rows in dated
            ]
            self.morning = dated_by_morning(table, bool(np.nan_to_num(days % DAY).any()), readings)

    def _column(self, role: str) -> pl.Series:
        cells = self.table.cells
        return (
            cells[role].alias("")
            if role in cells.columns
            else pl.repeat("", cells.height, eager=True).alias("")
        )

    def _date_cells(self) -> pl.Series:
        dates, ends = self._column("date"), self._column("end_date")
        return pl.concat(
            [ends.zip_with(ends != "", dates) if role == "end" else dates for role in self.columns]
        )

    def _note(self, message: str) -> None:
        if Problem(self.table.name, message) not in self.notes:
            self.notes.append(Problem(self.table.name, message))

    def _cells(self, rows: Array) -> Array:
        return np.asarray(rows + self.table.cells.height * np.arange(len(self.columns))[:, None])

    def _with_dates(self, rows: Array, recording: Recording, morning: bool) -> Array:
        """``[columns, rows]`` on the wall clock, where a time of day has a date or a night beside it."""
        days, seconds = self.days[self._cells(rows)], self.moments.seconds[self._cells(rows)]
        if "night" in self.table.titles:
            nights = self._column("night").cast(pl.Float64).to_numpy()[rows]
            days, morning = np.broadcast_to(first_evening(recording) + DAY * (nights - 1), days.shape), False
            self._note("its first night was taken to be the first of each recording.")
        before = self._column("next_day_before").cast(pl.Float64, strict=False).fill_null(0).to_numpy()[rows]
        return on_days(days, seconds, before, (self._column("end_date") != "").to_numpy()[rows], morning)

    def on_clock(self, rows: Array, recording: Recording) -> Array:
        """``[columns, rows]`` seconds; NaN where a fault was noted."""
        if not len(rows):
            return np.zeros((len(self.columns), 0))
        cells = self._cells(rows).ravel()
        if self.table.as_recorded and recording.clock.offsets:
            recording = replace(recording, clock=replace(recording.clock, zone=None))
        moments, numbers = Moments(*(part[cells] for part in self.moments)), self.numbers[cells]
        times, wall = np.full(len(cells), np.nan), self.wall[cells]
        why = np.full(len(cells), "is not a time that can be read", object)
        undated = np.isfinite(moments.seconds) & (moments.dates == 0)
        # Beside a recording in plain seconds, a date says nothing that can be used.
        if self.reading != "elapsed" and (recording.clock.kind != "seconds" or "night" in self.table.titles):
            wall = np.where(undated, self._with_dates(rows, recording, self.morning).ravel(), wall)
            why[undated & self.bad_date[cells]] = "stands beside a date that cannot be read"
            undated &= np.isnan(wall) & ~self.bad_date[cells]
        numeric, dated = np.isfinite(numbers), np.isfinite(wall)
        if numeric.any():
            times[numeric] = self._numbers(numbers[numeric], recording)
        if dated.any():
            times[dated], why[dated] = self._dates(wall[dated], moments.offsets[dated], recording)
        if undated.any():
            own = Moments(*(part[undated] for part in moments))
            times[undated], why[undated] = self._undated(own, self.cells.gather(cells[undated]), recording)
        for i in np.flatnonzero(np.isnan(times)):
            cell, column, row = (
                self.cells[int(cells[i])],
                self.columns[i // len(rows)],
                int(rows[i % len(rows)]),
            )
            if cell or self._column("kind")[row] != "report":
                fault = f"{cell!r} {why[i]}." if cell else f"its {self.table.titles[column]} is empty."
                self.faults.append(Problem(self.table.where(row), fault, fatal=True))
        times = np.asarray(times.reshape(len(self.columns), -1))
        if self.table.nights and len(self.columns) == 2:
            for night, fault in doubtful_nights(recording.name, times).items():
                self.faults.append(Problem(self.table.where(int(rows[night])), fault, fatal=True))
                times[:, night] = np.nan
        return times

    def durations(self, recording: Recording) -> Array:
        """The seconds in every row's ``duration``; NaN where it cannot be read."""
        cells, title = self._column("duration"), self.table.titles["duration"]
        numbers, moments = (
            to_numbers(cells, "," if cells.str.contains(",").any() else ".").to_numpy(),
            split_moments(cells),
        )
        unit = declared_unit(title) or self.unit
        if not unit and (self.counted or self.frame_rate or counted_unit(title)):
            (first, start), (last, end) = _rows_of(recording)[:2]
            unit = 1 / self.frame_rate if self.frame_rate else (end - start) / (last - first)
        if unit is None and np.isfinite(numbers).any() and not np.isfinite(self.numbers).any():
            raise DataError(f"{self.table.name}: {title!r} names no unit. Write it as {title} (min), or (s).")
        unit = unit or (recording.clock.unit if recording.clock.kind == "seconds" else 1.0)
        return np.asarray(
            np.where(np.isfinite(numbers), numbers * unit, np.where(moments.short, np.nan, moments.seconds))
        )

    def _counts(self, numbers: Array, recording: Recording) -> Array:
        """A video's frames are the recording's rows only if the recording numbers its own frames."""
        if self.frame_rate:
            return origin_of(recording) + numbers / self.frame_rate
        rows, name = _rows_of(recording), self.table.name
        advice = "Set data.label_rate to their rate, or data.label_times=samples if they count its rows."
        if self.counted == "frames" and not recording.clock.notation.framed:
            raise DataError(f"{name}: it counts frames, and recording {recording.name!r} does not. {advice}")
        if self.table.per_sample and abs(numbers.max() / (rows[-1][0] + 1) - 1) > 0.02:
            raise DataError(
                f"{name}: it has a label for each of {numbers.max():,.0f} rows, and recording "
                f"{recording.name!r} has "
                f"{rows[-1][0] + 1:,.0f}. Set data.label_rate to its rows a second."
            )
        return along(rows, numbers)

    def _numbers(self, numbers: Array, recording: Recording) -> Array:
        if not self.unit and (self.counted or self.frame_rate):
            return self._counts(numbers, recording)
        if self.table.as_recorded and recording.clock.notation.numbers and self.reading == "clock":
            return along(recording.clock.notation.numbers, numbers)
        times = self._seconds(numbers, recording)
        beyond = times > 2 * recording.end - recording.times[0]
        whole = not (self.unit or self.reading or (numbers % 1).any())
        if whole and beyond.mean() > 1 / 3 and numbers.max() <= _rows_of(recording)[-1][0] + 1:
            raise DataError(
                f"{self.table.name}: as times, numbers such as {numbers.max():.0f} lie far outside recording "
                f"{recording.name!r}. If they count its rows, set data.label_times=samples; if a video's "
                "frames, "
                "data.label_rate; and if they are times, data.label_times=clock."
            )
        return times

    def _seconds(self, numbers: Array, recording: Recording) -> Array:
        clock, middle = recording.clock, float(np.median(numbers))
        if self.reading == "elapsed" and not epoch_unit(middle):
            return origin_of(recording) + numbers * (self.unit or 1.0)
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
        if np.isnan(offsets).any() and not (
            clock.zone or self.table.as_recorded or any(east for _, east in clock.offsets)
        ):
            self._note(
                "its dates have no zone, and were matched to the recordings' times as UTC. "
                "If they are local times, set data.timezone."
            )
        local = clock.from_wall(wall)
        return np.where(
            np.isnan(offsets), local, wall - offsets
        ), "is skipped or repeated by daylight saving. Add its offset, such as +01:00"

    def _undated(self, moments: Moments, cells: pl.Series, recording: Recording) -> tuple[Array, str]:
        """Times of day, or times since the recording began."""
        elapsed = origin_of(recording) + np.where(moments.short > 0, moments.seconds / 60, moments.seconds)
        if self.reading == "elapsed":
            return elapsed, ""
        of_day, why = self._times_of_day(moments.seconds, moments.short, recording)
        could_be_elapsed = not (moments.short == 1).any() and (elapsed <= recording.end + 1).all()
        if self.reading or not could_be_elapsed or np.allclose(elapsed, of_day, rtol=0, atol=1e-3):
            return of_day, why
        # Only a labelling tool writes fractions of a second.
        if np.isnan(of_day).all() or cells.str.contains(r"\d[.,]\d").all():
            self._note(
                "its times were read as elapsed in each recording. If not, set data.label_times=clock."
            )
            return elapsed, ""
        self._note("its times were read as times of day. If they are elapsed, set data.label_times=elapsed.")
        return of_day, why

    def _times_of_day(self, seconds: Array, short: Array, recording: Recording) -> tuple[Array, str]:
        start, end = recording.times[0], recording.end
        if begun := recording.clock.notation.time_of_day:
            options = seconds - begun + DAY * np.arange(end // DAY + 2)[:, None]
        elif recording.clock.kind == "seconds":
            options = np.stack([seconds, np.where(short > 0, seconds / 60, seconds + DAY)])
        else:
            days = np.arange(start // DAY - 1, min(end, start + 3 * DAY) // DAY + 2)[:, None] * DAY
            options = np.stack([self._dates(day + seconds, seconds * np.nan, recording)[0] for day in days])
        inside = (options >= start - 1) & (options <= end + 1)
        low, high = np.where(inside, options, np.inf).min(0), np.where(inside, options, -np.inf).max(0)
        span = f"{recording.clock.show(start)} to {recording.clock.show(end)}"
        why = f"is not exactly one moment of recording {recording.name!r} ({span}). Write its date too"
        return np.where(low == high, low, np.nan), why
