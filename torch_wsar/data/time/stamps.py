"""A time column, a preamble or a rate, turned into seconds and a clock."""

import re
from collections.abc import Sequence

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.options import SECONDS_IN, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.time.clock import Clock, localise
from torch_wsar.data.time.dates import Moments, wall_seconds
from torch_wsar.data.time.preamble import stated_offset, stated_order, stated_start

#: Epoch seconds from 1990 to 2100. The ranges of s, ms, µs and ns do not overlap.
EPOCH_RANGE = (6.3e8, 4.1e9)
YEAR_2000 = 946_684_800
#: A spreadsheet's day number for 1 January 1970.
SERIAL_EPOCH = 25569
# The seconds in the epochs that devices sum over. Other whole steps are more likely in a finer unit.
_USUAL_EPOCHS = (1, 2, 3, 5, 6, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
# Whole steps of more than this are nanoseconds: as microseconds they would be seconds long.
_NANOSECOND_STEP = 2e6
# A device's count can look like Unix time. Steps up to the first may be ms; from the second, µs.
_MILLISECOND_STEP, _MICROSECOND_STEP = 50, 1000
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


def counted_unit(name: str) -> str | None:
    """frames or samples, for a name such as ``start_frame``."""
    parts = set(words(name))
    if parts & {"frame", "frames"}:
        return "frames"
    return "samples" if parts & {"sample", "samples", "index", "idx", "row", "rows"} else None


def epoch_unit(value: float) -> float | None:
    """The unit in which this is a plausible epoch time."""
    return next(
        (unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if EPOCH_RANGE[0] < value * unit < EPOCH_RANGE[1]), None
    )


def usual_step(numbers: Array) -> float:
    """From one row to the next that differs, gaps and restarts apart."""
    steps = np.abs(np.diff(numbers[np.isfinite(numbers)]))
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else 0.0


def unit_for_rate(step: float, rate: float) -> float | None:
    """The unit in which such steps make this rate."""
    return next((unit for unit in SECONDS_IN.values() if abs(step * unit * rate - 1) < 0.3), None)


def _unit_despite_losses(sample: Array, rate: float) -> float | None:
    """Where many samples were lost, each step is still a whole number of the stated ones."""
    steps = np.diff(sample)
    for unit in SECONDS_IN.values():
        periods = steps[steps > 0] * unit * rate
        whole = (np.abs(periods - periods.round()) < 0.1) & (periods > 0.5)
        if len(periods) and whole.mean() > 0.9 and periods.min() < 1.5 + (len(set(periods.round())) > 1) * 3:
            return unit
    return None


def _is_epoch_length(seconds: float) -> bool:
    return any(abs(seconds / usual - 1) < 0.01 for usual in _USUAL_EPOCHS)


def are_days(sample: Array, step: float, rate: float | None) -> bool:
    """A spreadsheet's dates are in the range of seconds since midnight, but have other steps."""
    if not SERIAL_EPOCH < np.median(sample) < 73050 or not step:
        return False
    if rate:
        return abs(step * 86400 * rate - 1) < 0.3 or step < 1e-4
    return step < 1e-4 or _is_epoch_length(step * 86400)


def _unnamed_unit(name: str, title: str, sample: Array, rate: float | None, notes: list[Problem]) -> float:
    """Of a column whose title does not say, from the stated rate, its size and its steps."""
    step, epoch = usual_step(sample), epoch_unit(float(np.median(sample)))
    whole, repeats = (
        bool((sample == sample.round()).all()),
        2 * np.count_nonzero(np.diff(sample)) < len(sample),
    )
    if rate and not repeats and (unit := unit_for_rate(step, rate) or _unit_despite_losses(sample, rate)):
        return unit
    odd_seconds = epoch == 1 and whole and step > 1 and not _is_epoch_length(step) and step % 60
    if odd_seconds and step <= _MILLISECOND_STEP:
        advice = "If it counts milliseconds, set data.time_unit=ms."
        notes.append(Problem(name, f"{title!r} was read as Unix time, with rows {step:g} s apart. {advice}"))
    if epoch and not (odd_seconds and step >= _MICROSECOND_STEP):
        return epoch
    if whole and step > _NANOSECOND_STEP:
        notes.append(Problem(name, f"{title!r} was read as nanoseconds. If not, set data.time_unit."))
        return SECONDS_IN["ns"]
    contradicted = rate and not repeats and step
    if contradicted or (whole and step >= 2 and (step % 30 or step > _USUAL_EPOCHS[-1])):
        stated = f", which no unit makes the stated {rate:g} a second" if contradicted else ""
        raise DataError(
            f"{name}: {title!r} goes up in steps of {step:g}{stated}, and does not name its unit. "
            "Set data.time_unit to s, ms, us or ns; or to frames, with data.rate."
        )
    return 1.0


def _unwrapped(numbers: Array, step: float, bits: Sequence[int] = (16, 24, 32)) -> Array:
    """A counter of so many bits starts again from zero when it is full."""
    steps = np.diff(numbers)
    for size in 2.0 ** np.array(bits):
        wraps = (steps < -size / 2) & (np.abs(steps + size) <= 100 * step)
        if wraps.any() and np.nanmax(numbers) < size:
            return np.asarray(numbers + size * np.concatenate([[0], wraps.cumsum()]))
    return numbers


def from_numbers(
    name: str, title: str, numbers: Array, rate: float | None, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    sample = numbers[:100_000][np.isfinite(numbers[:100_000])]
    middle, step, unit = float(np.median(sample)), usual_step(sample), declared_unit(title)
    if options.time_unit == "day" or (not (options.time_unit or unit) and are_days(sample, step, rate)):
        if not options.time_unit:
            notes.append(
                Problem(name, f"{title!r} was read as spreadsheet day numbers. If not, set data.time_unit.")
            )
        seconds = (numbers - SERIAL_EPOCH) * 86400
        return _place(name, np.round(seconds, 0 if step * 86400 > 4 else 4), options.timezone, None)
    if options.time_unit:
        unit = SECONDS_IN[options.time_unit]
    elif {"epoch", "unix"} & set(words(title)):
        unit = epoch_unit(middle) or unit  # An epoch value's size is surer than its name.
    unit = unit or _unnamed_unit(name, title, sample, rate, notes)
    numbers = _unwrapped(numbers, step)
    numbers = numbers * unit if unit >= 1 else numbers / round(1 / unit)
    is_epoch = epoch_unit(middle * unit) == 1.0
    if is_epoch and middle * unit < YEAR_2000:
        notes.append(
            Problem(name, f"{title!r} gives dates before 2000, so the device may not count from 1970.")
        )
    return numbers, Clock("epoch" if is_epoch else "seconds", unit, options.timezone)


def _in_zone(name: str, wall: Array, zone: str) -> Array:
    times = localise(wall, zone, in_order=True)
    advice = "If the device ignores daylight saving, set data.timezone to a fixed zone such as Etc/GMT-1."
    skipped = np.isnan(times) & ~np.isnan(wall)
    if skipped.any():
        raise DataError(f"{name}: {Clock('date').show(wall[skipped][0])} does not exist in {zone}. {advice}")
    for row in np.flatnonzero(np.diff(times - wall) > 0):  # Where daylight saving ends.
        if 0 < wall[row + 1] - wall[row] <= 1.5 * usual_step(wall[max(0, row - 100) : row + 100]) < 3600:
            shown = Clock("date").show(wall[row])
            raise DataError(
                f"{name}: its clock does not go back before {shown}, as those in {zone} do. {advice}"
            )
    return times


def _place(name: str, wall: Array, zone: str | None, offset: float | None) -> tuple[Array, Clock]:
    if zone:
        return _in_zone(name, wall, zone), Clock("date", zone=zone)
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
        times, clock = _undated(name, moments, options, notes)
        start = stated_start(preamble)
        if start is not None and abs(start.seconds[0] - times[0]) < 60:  # The preamble has the date.
            first = start._replace(seconds=times[:1])
            return starting_at(name, times, first, preamble, options, notes)
        return times, clock
    wall = wall_seconds(name, moments, options.date_order or stated_order(preamble), continuous=True)
    zoned = np.isfinite(moments.offsets)
    if not zoned.any():
        return _place(name, wall, options.timezone, stated_offset(preamble))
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


def starting_at(
    name: str, times: Array, start: Moments, preamble: str, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    """Plain seconds, moved so that the first is the first of ``start``."""
    origin, clock = from_moments(name, start, preamble, options, notes)
    return times - times[0] + origin[0], clock


def counted_steps(counts: Array, framed: bool) -> Array:
    """A count of samples from zero, or of frames from the video's first. It skips those that were lost."""
    counts = _unwrapped(counts, 1.0, (4, 8, 12, 16, 24, 32))
    steps = np.diff(counts)
    if framed:
        return counts - (counts.min() == 1)
    if (steps < 0).any() and (
        steps[steps >= 0] == 1
    ).all():  # Pieces were joined, or it is full at an odd size.
        return np.arange(len(counts), dtype=float)
    return np.asarray((counts - counts.min()) / (steps[steps > 0].min() if (steps > 0).any() else 1))


def from_rate(
    name: str, counts: Array, rate: float | None, preamble: str, options: ReadOptions, notes: list[Problem]
) -> tuple[Array, Clock]:
    if rate is None:
        raise DataError(
            f"{name}: no column gives its time in seconds, and no sampling rate stands above the data. "
            "Set data.rate to its frames or samples a second, or name a column with data.time_column."
        )
    times, start = counts / rate, stated_start(preamble)
    return (times, Clock()) if start is None else starting_at(name, times, start, preamble, options, notes)
