"""Dates and times of day, in the spellings that devices and people use."""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.cells import COMPACT, MOMENT

# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun jui giu",
    "jul lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_ISO = ("%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f")
_EPOCH = date(1970, 1, 1).toordinal()


class Moments(NamedTuple):
    """Cells taken apart. The order of day and month is settled later, from the whole column."""

    #: The digits yyyymmdd; negated if day and month may be swapped; zero without a date.
    dates: Array
    seconds: Array  #: Since midnight; NaN if the cell is not understood.
    offsets: Array  #: Seconds east of UTC; NaN without a zone.
    #: With no date: 1 for two fields ("23:59"), 2 for two fields and a fraction ("23:59.9"), else 0.
    short: Array


def _from_datetimes(cells: pl.Series) -> Moments:
    zoned = bool(getattr(cells.dtype, "time_zone", None))
    east = (cells.dt.base_utc_offset() + cells.dt.dst_offset()).dt.total_seconds() if zoned else None
    wall = cells.dt.replace_time_zone(None)
    dates = wall.dt.year() * 10000 + wall.dt.month().cast(pl.Int32) * 100 + wall.dt.day()
    return Moments(
        dates.fill_null(0).to_numpy().astype(np.int32),
        (wall.dt.time().cast(pl.Int64) / 1e9).to_numpy(),
        np.full(len(cells), np.nan, np.float32) if east is None else east.to_numpy().astype(np.float32),
        np.zeros(len(cells), np.int8),
    )


def split_moments(cells: pl.Series) -> Moments:
    if isinstance(cells.dtype, pl.Datetime):
        return _from_datetimes(cells)
    cells = cells.cast(pl.String).str.strip_chars(' \t\u00a0"')
    for form in _ISO:  # Much faster than the general pattern, and it is what most long files use.
        if (
            cells.head(1).str.contains(r"^\d{4}-").all()
            and not cells.head(1).str.to_datetime(form, time_unit="ns", strict=False).null_count()
        ):
            parsed = cells.str.to_datetime(form, time_unit="ns", strict=False, cache=False)
            if parsed.null_count() == cells.null_count():
                return _from_datetimes(parsed)
    parts = cells.str.replace(COMPACT, "$1-$2-$3 $4:$5:$6").str.extract_groups(MOMENT).struct.unnest()

    def whole(*names: str) -> pl.Expr:
        return pl.coalesce(names).cast(pl.Int32, strict=False)

    month = (
        pl.coalesce("month", "month2")
        .str.to_lowercase()
        .str.replace("^juil", "jul")
        .str.slice(0, 3)
        .replace_strict(_MONTHS, default=99, return_dtype=pl.Int32)
    )
    year = whole("c", "year", "year2")
    year = pl.when(year < 70).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    dates = (
        pl.when(pl.col("a").str.len_chars() == 4)
        .then(whole("a") * 10000 + whole("b") * 100 + whole("c"))
        .when(pl.col("mark") == ".")
        .then(year * 10000 + whole("b") * 100 + whole("a"))  # Dots always mean day first.
        .when(pl.col("a").is_not_null())
        .then(-(year * 10000 + whole("b") * 100 + whole("a")))
        .otherwise(year * 10000 + month * 100 + whole("day", "day2"))
    )
    half = pl.col("half").str.slice(0, 1).str.to_lowercase()
    hour = (
        pl.when(half.is_null())
        .then(whole("h"))
        .otherwise(whole("h") % 12 + 12 * (half == "p").cast(pl.Int32))
    )
    digits = pl.col("f").cast(pl.Float64)
    # After a colon the digits are whole milliseconds, which some devices do not pad.
    places = (
        pl.when((pl.col("point") == ":") & (pl.col("f").str.len_chars() < 3))
        .then(3)
        .otherwise(pl.col("f").str.len_chars())
    )
    fraction = (digits / pl.lit(10.0).pow(places)).fill_null(0.0)
    two = pl.col("h").is_not_null() & pl.col("s").is_null()
    seconds = (
        whole("days").fill_null(0) * 86400
        + hour * 3600
        + whole("m") * 60
        + whole("s").fill_null(0)
        + pl.when(two).then(60 * fraction).otherwise(fraction)
    )
    east = (whole("zh") * 3600 + whole("zm").fill_null(0) * 60) * pl.when(pl.col("sign") == "-").then(
        -1
    ).otherwise(1)
    out = parts.select(
        dates=dates.fill_null(0).cast(pl.Int32),
        seconds=pl.when(pl.col("h").is_null() & dates.is_not_null())
        .then(0.0)
        .when((whole("m") < 60) & (whole("s").fill_null(0) < 61))
        .then(seconds),
        offsets=pl.when(pl.col("sign").is_not_null())
        .then(east)
        .when(pl.col("utc").is_not_null())
        .then(0)
        .cast(pl.Float32),
        short=pl.when(two & dates.is_null() & half.is_null())
        .then(1 + pl.col("f").is_not_null().cast(pl.Int8))
        .otherwise(0)
        .cast(pl.Int8),
    )
    return Moments(*(column.to_numpy() for column in out))


def _days(codes: Array, swap: bool) -> Array:
    days = np.full(len(codes), np.nan)
    for i, code in enumerate(codes.tolist()):
        year, month, day = abs(code) // 10000, abs(code) // 100 % 100, abs(code) % 100
        try:
            days[i] = date(year, *((day, month) if swap and code < 0 else (month, day))).toordinal() - _EPOCH
        except ValueError:
            continue
    return days


def wall_seconds(where: str, moments: Moments, date_order: str | None, *, continuous: bool = False) -> Array:
    """Seconds since 1970 on the wall clock; NaN without a valid date.

    A ``continuous`` recording that passes midnight shows which field is the day.
    """
    changes = np.flatnonzero(np.diff(moments.dates, prepend=1))
    codes, inverse = np.unique(moments.dates[changes], return_inverse=True)
    days = {"dmy": _days(codes, False), "mdy": _days(codes, True)}
    if date_order is None:
        invalid = {order: int(np.isnan(own).sum()) for order, own in days.items()}
        fitting = [order for order in days if invalid[order] == min(invalid.values())]
        if len(fitting) == 2 and not np.array_equal(days["dmy"], days["mdy"], equal_nan=True):
            valid = codes != 0
            fitting = [
                order
                for order in days
                if continuous and valid.sum() > 1 and (np.diff(np.sort(days[order][valid])) == 1).all()
            ]
            if len(fitting) != 1:
                code = -int(codes[(days["dmy"] != days["mdy"]) & (codes < 0)][0])
                raise DataError(
                    f"{where}: in the date {code % 100:02d}/{code // 100 % 100:02d}/{code // 10000}, "
                    "does the day or "
                    "the month come first? Set data.date_order to dmy or mdy."
                )
        date_order = fitting[0]
    wall = np.repeat(days[date_order][inverse] * 86400, np.diff(changes, append=len(moments.dates)))
    wall += moments.seconds
    return wall


def is_month_first(moments: Moments, times: Array) -> bool:
    """Whether the dates were read so, to give these seconds since 1970."""
    if moments.dates[0] >= 0:
        return False
    return not abs(_days(moments.dates[:1], False)[0] * 86400 + moments.seconds[0] - times[0]) < 86400
