"""Choose a table's clock, by weighing all of its columns of time against one another."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import to_numbers
from torch_wsar.data.time.dates import split_moments, wall_seconds
from torch_wsar.data.time.stamps import (
    SERIAL_EPOCH,
    YEAR_2000,
    are_days,
    declared_unit,
    epoch_unit,
    unit_for_rate,
    usual_step,
)

#: The columns that a date and time may be spread over, and the seconds in each of those within a day.
CALENDAR = ("year", "month", "day")
WITHIN_A_DAY = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
# No zone is this many seconds from UTC, so clocks that are further apart are not one clock.
_ZONES = 15 * 3600
# Two clocks whose steps differ by this factor contradict each other.
_CONTRADICTION = 1.5


class TimeColumn(NamedTuple):
    title: str
    #: Its columns: ``number``; or ``moment``, perhaps with a ``date``; or the parts of a date and time.
    parts: dict[str, int]
    values: Array  #: Of the first rows: the numbers, or else the seconds since midnight.
    unit: float | None  #: The seconds in one of those, if that is known.
    absolute: bool  #: Whether it says which day it is.
    guessed: bool = False  #: Whether only its even steps speak for it.
    counts: bool = False  #: Whether it counts frames or samples, and so needs a rate.

    @property
    def numeric(self) -> bool:
        return "number" in self.parts

    @property
    def fine(self) -> bool:
        """Whether nearly every row has a time of its own."""
        known = self.values[np.isfinite(self.values)]
        return bool(np.count_nonzero(np.diff(known)) >= 0.9 * (len(known) - 1))

    @property
    def date_only(self) -> bool:
        return self.absolute and not self.numeric and not np.nan_to_num(self.values).any()


def _from_parts(block: pl.DataFrame, parts: dict[str, int], decimal: str) -> pl.Series:
    numbers = {part: to_numbers(block[:, i], decimal) for part, i in parts.items()}
    year, month, day = (numbers[part].cast(pl.Int64, strict=False) for part in CALENDAR)
    year = year + 2000 * (year < 100).cast(pl.Int64)
    days = (year.cast(pl.String) + "-" + month.cast(pl.String) + "-" + day.cast(pl.String)).str.to_datetime(
        "%Y-%m-%d", time_unit="us", strict=False
    )
    within = [numbers[part] * size for part, size in WITHIN_A_DAY.items() if part in parts]
    seconds = sum(within[1:], within[0])
    return days + (seconds * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))


def moment_cells(block: pl.DataFrame, parts: dict[str, int], decimal: str) -> pl.Series:
    """One column of dates or times, from however many it is spread over."""
    if "moment" not in parts:
        return _from_parts(block, parts, decimal)
    cells = block[:, parts["moment"]]
    if "date" not in parts:
        return cells
    dates = block[:, parts["date"]].cast(pl.String).str.strip_chars().str.replace(r"[ T]00:00(:00.*)?$", "")
    return dates + " " + cells.cast(pl.String).str.strip_chars()


def written_column(title: str, sample: pl.DataFrame, parts: dict[str, int], decimal: str) -> TimeColumn:
    moments = split_moments(moment_cells(sample, parts, decimal))
    unit = None if moments.short.any() else 1.0
    return TimeColumn(title, parts, moments.seconds, unit, bool(moments.dates.any()))


def numeric_column(title: str, index: int, values: Array, guessed: bool) -> TimeColumn:
    """Unix times before 2000 more likely count from some other day."""
    known, unit = values[np.isfinite(values)], declared_unit(title)
    middle = float(np.median(known))
    if unit is None and are_days(known, usual_step(known), None):
        return TimeColumn(title, {"number": index}, values, 86400.0, True)
    epoch = epoch_unit(middle)
    absolute = middle * (epoch or 0) > YEAR_2000
    return TimeColumn(
        title, {"number": index}, values, epoch if absolute else unit or epoch, absolute, guessed
    )


def with_dates(columns: list[TimeColumn], sample: pl.DataFrame, decimal: str) -> list[TimeColumn]:
    """Each time of day joined to the nearest column of dates, and by choice to one on its left."""
    dates = [column.parts["moment"] for column in columns if column.date_only and "moment" in column.parts]
    joined = []
    for column in columns:
        if dates and not column.absolute and not column.numeric:
            place = column.parts["moment"]
            date = min(dates, key=lambda other: abs(place - other - 0.5))
            column = written_column(column.title, sample, column.parts | {"date": date}, decimal)
        joined.append(column)
    return joined


def _epoch_seconds(number: TimeColumn) -> Array:
    seconds = number.values[:1000] * (number.unit or 1.0)
    return seconds - SERIAL_EPOCH * 86400 if number.unit == 86400 else seconds


def _same_day(number: TimeColumn, written: TimeColumn, sample: pl.DataFrame, decimal: str) -> bool:
    moments = split_moments(moment_cells(sample.head(1000), written.parts, decimal))
    epoch = _epoch_seconds(number)
    slack = _ZONES + 86400 * written.date_only
    return any((np.abs(wall_seconds("", moments, order) - epoch) < slack).any() for order in ("dmy", "mdy"))


def _checked(columns: list[TimeColumn], sample: pl.DataFrame, decimal: str) -> list[TimeColumn]:
    """Written times cannot be mistaken, so they say which numbers are a clock, and in what unit."""
    written = [column for column in columns if not column.numeric]
    dated = [column for column in written if column.absolute]
    ticking = next((column for column in written if column.fine and column.unit), None)
    kept = []
    for column in columns:
        may_be_epoch = column.numeric and column.absolute
        if may_be_epoch and dated and not any(_same_day(column, other, sample, decimal) for other in dated):
            column = column._replace(absolute=False, unit=declared_unit(column.title))
        if column.numeric and column.unit is None and ticking and usual_step(ticking.values):
            column = column._replace(
                unit=unit_for_rate(usual_step(column.values), 1 / usual_step(ticking.values))
            )
            if column.unit is None:
                continue
        kept.append(column)
    return kept


def _contradiction(best: TimeColumn, other: TimeColumn) -> str | None:
    if other.guessed or not (best.fine and other.fine and best.unit and other.unit):
        return None
    ours, theirs = usual_step(best.values) * best.unit, usual_step(other.values) * other.unit
    if ours and theirs and not 1 / _CONTRADICTION < ours / theirs < _CONTRADICTION:
        return f"by {best.title!r} its rows are {ours:.4g} s apart, and by {other.title!r} {theirs:.4g} s"
    both_epochs = best.numeric and best.absolute and other.numeric and other.absolute
    if both_epochs and not (np.abs(_epoch_seconds(best) - _epoch_seconds(other)) < _ZONES).any():
        return f"{best.title!r} and {other.title!r} give different days"
    return None


def choose_time(
    name: str, columns: list[TimeColumn], sample: pl.DataFrame, decimal: str, notes: list[Problem]
) -> tuple[TimeColumn, TimeColumn | None]:
    """The clock; and if that is a device's own counter, any column that says when it began."""
    checked = _checked(columns, sample, decimal)
    best = max(checked, key=lambda one: (not one.guessed, one.fine, one.absolute, one.numeric))
    for other in checked:
        if contradiction := _contradiction(best, other):
            raise DataError(f"{name}: {contradiction}. Set data.time_column to the right one.")
    if best.guessed:
        advice = "If it is a channel, set data.time_column=none and data.rate."
        notes.append(Problem(name, f"column {best.parts['number'] + 1} was taken as time. {advice}"))
    dated = [one for one in checked if one.absolute and not one.numeric and not one.date_only]
    return best, dated[0] if dated and not best.absolute else None
