"""A time column, a preamble or a rate, turned into seconds and a clock."""

import re

import numpy as np
import polars as pl

from torch_wsar.data.options import SECONDS_IN, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.time.clock import Clock, localise
from torch_wsar.data.time.dates import Moments, split_moments, wall_seconds
from torch_wsar.kernels.jit import Array

#: Epoch seconds from 1990 to 2100. The ranges of s, ms, µs and ns do not overlap.
_EPOCH_RANGE = (6.3e8, 4.1e9)
#: A spreadsheet's day number for 1 January 1970.
SERIAL_EPOCH = 25569
_UNIT_WORDS = {
    "ns": "ns|nanos?|nanoseconds?",
    "us": "us|µs|μs|usec|micros?|microseconds?",
    "ms": "ms|msec|millis?|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def declared_unit(name: str) -> float | None:
    """The unit in a name such as ``time (ms)`` or ``elapsedMillis``."""
    found = [
        unit for word in words(name) for unit, pattern in _UNIT_WORDS.items() if re.fullmatch(pattern, word)
    ]
    return SECONDS_IN[found[-1]] if found else None


def epoch_unit(value: float) -> float | None:
    """The unit in which this is a plausible epoch time."""
    return next(
        (unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if _EPOCH_RANGE[0] < value * unit < _EPOCH_RANGE[1]), None
    )


def preamble_rate(preamble: str) -> float | None:
    number = r"(\d+(?:[.,]\d+)?)"
    named = (
        rf"(?:sampl\w*|measurement|data)[ _]*(?:rate|freq\w*)[^\d\n]*{number}\s*(k?)|^\W*(?:rate|"
        rf"freq\w*|fs)\b[^\d\n]*{number}\s*(k?)"
    )
    found = re.search(named, preamble, re.IGNORECASE | re.MULTILINE)
    rates = (
        [(found[1] or found[3], found[2] or found[4])]
        if found
        else sorted(set(re.findall(rf"{number}\s*(k?)Hz", preamble, re.IGNORECASE)))
    )
    return (
        (float(rates[0][0].replace(",", ".")) * (1000 if rates[0][1] else 1) or None)
        if len(rates) == 1
        else None
    )


def _preamble_order(preamble: str) -> str | None:
    found = re.search(r"date format\W+([dm])[dm]?[-/.]", preamble, re.IGNORECASE)
    return {"d": "dmy", "m": "mdy"}[found[1].lower()] if found else None


def _preamble_offset(preamble: str) -> float | None:
    found = re.search(r"time ?zone\W+(?:GMT|UTC) ?([+-])(\d{1,2}):?(\d\d)?", preamble, re.IGNORECASE)
    return (
        (int(found[2]) * 3600 + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1) if found else None
    )


def from_numbers(
    name: str, title: str, numbers: Array, rate: float | None, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    sample = numbers[:100_000][np.isfinite(numbers[:100_000])]
    steps = np.abs(np.diff(sample))
    middle, step = float(np.median(sample)), float(np.median(steps[steps > 0])) if steps.any() else 0.0
    unit = SECONDS_IN[options.time_unit] if options.time_unit else declared_unit(title) or epoch_unit(middle)
    if not options.time_unit and {"epoch", "unix"} & set(words(title)):
        unit = epoch_unit(middle) or unit  # An epoch value's size is surer than its name.
    if unit is None and rate:
        unit = next((unit for unit in SECONDS_IN.values() if abs(step * unit * rate - 1) < 0.3), None)
    if unit is None and SERIAL_EPOCH < middle < 73050 and (0 < step < 1e-4 or abs(step * 1440 - 1) < 0.01):
        notes.append(
            Problem(name, f"{title!r} was read as spreadsheet day numbers. If not, set data.time_unit.")
        )
        return _place(name, np.round((numbers - SERIAL_EPOCH) * 86400, 4), options.timezone, None)
    if unit is None and step >= 2 and (sample == sample.round()).all() and step % 30:
        raise DataError(
            f"{name}: {title!r} goes up in steps of {step:g}, in a unit that it does not name. "
            "Set data.time_unit to s, ms, us or ns."
        )
    unit = unit or 1.0
    numbers = numbers * unit if unit >= 1 else numbers / round(1 / unit)
    return numbers, Clock("epoch" if epoch_unit(middle * unit) == 1.0 else "seconds", unit, options.timezone)


def _place(name: str, wall: Array, zone: str | None, offset: float | None) -> tuple[Array, Clock]:
    if zone:
        times = localise(wall, zone, in_order=True)
        skipped = np.isnan(times) & ~np.isnan(wall)
        if skipped.any():
            shown = Clock("date").show(wall[skipped][0])
            raise DataError(
                f"{name}: {shown} does not exist in {zone}. If the device ignores daylight saving, "
                "set data.timezone to a fixed zone such as Etc/GMT-1."
            )
        return times, Clock("date", zone=zone)
    steps = np.diff(wall)
    back = np.flatnonzero((steps >= -3600) & (steps < -3400))
    if len(back) and (wall[back[0]] % 3600 > 3400):
        raise DataError(
            f"{name}: the clock goes back an hour after {Clock('date').show(wall[back[0]])}, as when "
            "daylight saving ends. Set data.timezone."
        )
    return (
        (wall, Clock("date")) if offset is None else (wall - offset, Clock("date", offsets=((0.0, offset),)))
    )


def _undated(name: str, moments: Moments, options: ReadOptions, notes: list[Problem]) -> tuple[Array, Clock]:
    times, period = moments.seconds, 86400.0
    if moments.short.any():
        if moments.short.max() == 1 and options.time_unit not in ("s", "min"):
            raise DataError(
                f"{name}: are times such as 23:59 minutes and seconds, or hours and minutes? "
                "Set data.time_unit to s or min."
            )
        if moments.short.max() == 2 or options.time_unit == "s":
            times, period = np.where(moments.short > 0, times / 60, times), 3600.0
            notes.append(Problem(name, "times such as 23:59.9 were read as minutes and seconds."))
    known = np.flatnonzero(np.isfinite(times))
    times = times.copy()
    times[known] = (
        np.unwrap(times[known], period=period, discont=0.75 * period)
        if (np.diff(times[known]) < -0.75 * period).any()
        else times[known]
    )
    return times, Clock()


def from_moments(
    name: str, moments: Moments, preamble: str, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    if not moments.dates.any():
        return _undated(name, moments, options, notes)
    wall = wall_seconds(name, moments, options.date_order or _preamble_order(preamble), continuous=True)
    zoned = np.isfinite(moments.offsets)
    if not zoned.any():
        return _place(name, wall, options.timezone, _preamble_offset(preamble))
    if (~zoned & np.isfinite(wall)).any():
        raise DataError(f"{name}: some of its times have a zone and some do not. Write them all alike.")
    wall -= moments.offsets
    rows = np.flatnonzero(zoned)
    rows = rows[np.diff(moments.offsets[rows], prepend=np.float32(np.inf)) != 0]
    return wall, Clock(
        "date",
        zone=options.timezone,
        offsets=tuple(sorted(zip(wall[rows].tolist(), moments.offsets[rows].tolist(), strict=True))),
    )


def from_rate(
    name: str, rows: int, preamble: str, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    rate = options.rate or preamble_rate(preamble)
    if rate is None:
        raise DataError(
            f"{name}: no time column was found, and no sampling rate above the data. "
            "Set data.rate, or data.time_column."
        )
    times = np.arange(rows) / rate
    fields = [
        re.search(rf"start {part}[\s,;:=\"]+([^\n;\"]*?)[,\s]*$", preamble, re.IGNORECASE | re.MULTILINE)
        for part in ("date", "time")
    ]
    start = split_moments(pl.Series([" ".join(field[1] for field in fields if field)]))
    if not start.dates.any() or np.isnan(start.seconds).any():
        return times, Clock()
    origin, clock = from_moments(name, start, preamble, options, notes)
    return times + origin[0], clock
