"""A recording's own way of writing time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array


def _datetimes(seconds: Array) -> pl.Series:
    return (
        pl.Series(np.round(np.asarray(seconds, float) * 1e6), nan_to_null=True)
        .cast(pl.Int64)
        .cast(pl.Datetime("us"))
    )


def localise(wall: Array, zone: str, *, in_order: bool = False) -> Array:
    """Epoch seconds of wall-clock seconds; NaN for a time that daylight saving skips.

    In the hour that occurs twice, rows that are ``in_order`` are in its second pass once the clock
    has stepped back. Otherwise such a time is NaN too.
    """
    hours, inverse = np.unique(np.floor(wall / 900) * 900, return_inverse=True)
    early, late = (
        (
            _datetimes(hours)
            .dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
            .dt.epoch("s")
            .to_numpy()
            - hours
        )[inverse]
        for which in ("earliest", "latest")
    )
    doubled = early < late
    if not in_order:
        return np.where(doubled, np.nan, wall + early)
    rows = np.flatnonzero(doubled)
    for change in np.split(rows, np.flatnonzero(np.diff(wall[rows]) > 86400) + 1):
        back = np.flatnonzero(np.diff(wall[change]) < -60)
        if len(back):
            early[change[back[0] + 1 :]] = late[change[back[0] + 1 :]]
    return np.asarray(wall + early)


#: Pairs of a number and its time, between which both go up evenly.
Knots = Sequence[Sequence[float]]
_MOST_KNOTS = 2000


def row_knots(times: Array) -> Knots:
    """Both ends, and both sides of each place where rows are missing."""
    steps = np.diff(times)
    jumps = np.flatnonzero(steps > 1.5 * np.median(steps[:100_000])) if len(steps) else np.zeros(0, int)
    jumps = jumps[:: 1 + len(jumps) // _MOST_KNOTS]
    rows = np.unique(np.concatenate([[0, len(times) - 1], jumps, jumps + 1]))
    return list(np.stack([rows, times[rows]], 1).tolist())


def along(knots: Knots, values: Array, *, back: bool = False) -> Array:
    """The times of these numbers, or ``back`` from times to numbers. Past either end it goes straight on."""
    given, wanted = np.array(knots).T[:: -1 if back else 1]
    slope = (wanted[-1] - wanted[0]) / (given[-1] - given[0] or 1.0)
    return np.asarray(np.interp(values, given, wanted) + slope * (values - values.clip(given[0], given[-1])))


class Notation(NamedTuple):
    """How a file tells its rows apart. Labels may use the same, and some tools know no other."""

    rows: Knots = ()  #: Of the rows, counted from zero; or of the frames, if the file numbers those.
    framed: bool = False  #: Whether it does.
    numbers: Knots = ()  #: Of what its clock shows, if that is a number or a count of rows.
    counts: bool = False  #: Whether that is a count, of rows or of frames.
    example: str = ""  #: Its first time as written, if that is a date or a time of day.
    month_first: bool = False
    time_of_day: float = 0.0  #: The seconds since midnight at time zero, in a file that withholds its date.


@dataclass(frozen=True)
class Clock:
    """Times are kept as float64 seconds; this turns them back into what the file had.

    A ``"date"`` clock with neither ``zone`` nor ``offsets`` is a wall clock in an unknown place.
    """

    kind: Literal["seconds", "epoch", "date"] = "seconds"
    unit: float = 1.0  #: Seconds in one unit of a numeric time.
    zone: str | None = None
    offsets: tuple[tuple[float, float], ...] = ()  #: (from this epoch second, seconds east of UTC)
    origin: float = 0.0  #: When an elapsed time is zero.
    notation: Notation = field(default=Notation(), compare=False, repr=False)

    @property
    def is_placed(self) -> bool:
        """Whether the seconds count from 1970 in UTC."""
        return self.kind == "epoch" or (self.kind == "date" and bool(self.zone or self.offsets))

    def from_origin(self, time: float) -> "Clock":
        """Plain seconds count from their own zero."""
        return self if self.kind == "seconds" else replace(self, origin=float(time))

    def offset_at(self, times: Array) -> Array:
        """Seconds east of UTC, as the file's own times were written."""
        if self.offsets:
            starts, offsets = np.array(self.offsets).T
            return np.asarray(offsets[np.maximum(np.searchsorted(starts, times, "right") - 1, 0)])
        if self.zone:
            local = _datetimes(times).dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
            return (local.dt.base_utc_offset() + local.dt.dst_offset()).dt.total_seconds().to_numpy()
        return np.zeros(len(times))

    def from_wall(self, wall: Array) -> Array:
        if self.zone:
            return localise(wall, self.zone)
        return np.asarray(wall - self.offset_at(wall - self.offset_at(wall)))

    def format(self, times: Array) -> pl.Series:
        """Numbers in the file's unit, or ISO dates to the millisecond. NaN is left empty."""
        times = np.asarray(times, float)
        if self.kind != "date":
            if self.unit < 1e-4:
                whole = pl.Series(np.round(times * 1e6), nan_to_null=True).cast(pl.Int64)
                return whole * round(1e-6 / self.unit)
            return pl.Series(np.round(times / self.unit, 6 if self.unit >= 1 else 3), nan_to_null=True)
        offsets = self.offset_at(np.nan_to_num(times))
        text = _datetimes(np.round(times + offsets, 3)).dt.to_string("%Y-%m-%d %H:%M:%S%.3f")
        if not self.is_placed or not len(times):
            return text
        names = {
            int(o): f"{'-' if o < 0 else '+'}{int(abs(o)) // 3600:02d}:{int(abs(o)) % 3600 // 60:02d}"
            for o in np.unique(offsets)
        }
        return text + pl.Series(offsets).cast(pl.Int64).replace_strict(names, return_dtype=pl.String)

    def show(self, time: float) -> str:
        """One time for a message; an epoch value is shown as a date."""
        if self.kind == "seconds":
            return f"{time:,.2f} s"
        text = str(
            Clock("date", 1.0, self.zone or ("UTC" if self.kind == "epoch" else None), self.offsets).format(
                np.array([time])
            )[0]
        )
        return text.replace(".000", "")
