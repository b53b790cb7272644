"""Time in which an accelerometer says nothing of its wearer: when it idled, and when it lay on a table."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from torch_wsar.arrays import Array, runs
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import Problem, check_cells
from torch_wsar.data.recording import GAP_STEPS, Recording
from torch_wsar.data.signals.units import sensor_sizes
from torch_wsar.data.signals.windows import RAW_RATE

_IDLE_SECONDS = 1.0
# The rule of van Hees et al. (2013), with GGIR's thresholds: in an hour, taken in steps of a quarter, two
# axes each have a standard deviation and a range below these, in g.
_STEP, _STEPS, _STILL_AXES, _DEVIATION, _RANGE = 900.0, 4, 2, 0.013, 0.15


def accelerometer(recording: Recording) -> tuple[list[int], float] | None:
    """The columns of the first sensor that feels gravity, and one g in its units."""
    for sensor, size in sensor_sizes(recording).items():
        if gravity := size.gravity(sensor[0]):
            return recording.columns_of(sensor), gravity
    return None


def _still(values: Array, gravity: float, rows: int) -> Array:
    """``[5, axes]`` a step's count, sum, sum of squares, lowest and highest; NaN if half empty."""
    axes = np.ascontiguousarray(values.T) / np.float32(gravity)
    if np.isnan(axes).any():
        axes = axes[:, np.isfinite(axes).all(0)]
    if 2 * axes.shape[1] < rows:
        return np.full((5, 3), np.nan)
    squares = np.square(axes, dtype=float).sum(1)
    return np.stack([np.full(3, axes.shape[1]), axes.sum(1, float), squares, axes.min(1), axes.max(1)])


def not_worn(recording: Recording, columns: list[int], gravity: float) -> Array:
    """``[periods, 2]`` the first row of each, and the row after it."""
    times = recording.times
    # Only steps that hold a row are looked at, since a clock may leap by years.
    numbers = np.unique((times[:: max(1, int(recording.rate))] - times[0]) // _STEP)
    if len(numbers) < _STEPS:
        return np.zeros((0, 2), int)
    edges = np.searchsorted(times, times[0] + _STEP * np.append(numbers, numbers[-1] + 1))
    rows = round(_STEP * recording.rate)
    steps = np.stack([_still(recording.values[a:b, columns], gravity, rows) for a, b in pairwise(edges)])
    hours = np.lib.stride_tricks.sliding_window_view(steps, _STEPS, 0)
    count, total, squares = hours[:, :3].sum(3).transpose(1, 0, 2)
    variance, extent = squares / count - (total / count) ** 2, hours[:, 4].max(2) - hours[:, 3].min(2)
    still = ((variance < _DEVIATION**2) & (extent < _RANGE)).sum(1) >= _STILL_AXES
    return np.asarray(edges[runs(np.convolve(still, np.ones(_STEPS)) > 0)])


def _without(recording: Recording, spans: Array, columns: list[int]) -> Recording:
    """A gap, if these are all of its channels and something is left; otherwise missing values."""
    kept = np.ones(len(recording.times), bool)
    for first, last in spans.tolist():
        recording.values[first:last, columns] = np.nan
        kept[first:last] = False
    if len(columns) < len(recording.channels) or kept.sum() < 2:
        return recording
    return replace(recording, times=recording.times[kept], values=recording.values[kept])


def _held(where: str, recording: Recording) -> Recording:
    """Each gap filled with the sample before it."""
    steps = np.diff(recording.times, append=recording.end) * recording.rate
    repeats = np.where(steps > GAP_STEPS, steps.round(), 1).astype(np.int64)
    check_cells(where, int(repeats.sum()), len(recording.channels))
    since = np.arange(repeats.sum()) - np.repeat(repeats.cumsum() - repeats, repeats)
    times = np.repeat(recording.times, repeats) + since / recording.rate
    return replace(recording, times=times, values=np.repeat(recording.values, repeats, 0))


def _note(where: str, recording: Recording, spans: Array, what: str, outcome: str) -> None:
    seconds = (spans[:, 1] - spans[:, 0]).sum() / recording.rate
    length = f"{seconds / 3600:,.1f} h" if seconds >= 3600 else f"{seconds:,.1f} s"
    first = recording.clock.show(recording.times[spans[0, 0]])
    recording.notes.append(
        Problem(where, f"{what} for {length} in {len(spans):,} period(s), from {first}. {outcome}")
    )


def mend_stillness(where: str, recording: Recording, options: ReadOptions) -> Recording:
    found = accelerometer(recording) if len(recording.times) > 1 and recording.rate >= RAW_RATE else None
    if found is None:
        return recording
    columns, gravity = found
    idle = runs(np.logical_and.reduce([recording.values[:, c] == 0 for c in columns]))
    idle = idle[idle[:, 1] - idle[:, 0] >= _IDLE_SECONDS * recording.rate]
    if len(idle):
        _note(
            where,
            recording,
            idle,
            "its acceleration is 0, 0, 0",
            "That is idle time, and is not taken as data.",
        )
        recording = _without(recording, idle, columns)
    held = _held(where, recording) if options.idle == "hold" else recording
    if options.nonwear == "keep":
        return held
    # Held samples look like a device on a table. Someone who asks for them wants them, unless they say
    # otherwise.
    judged, recording = held if options.nonwear == "missing" else recording, held
    unworn = not_worn(judged, columns, gravity)
    unworn = np.searchsorted(held.times, judged.times[unworn - [0, 1]]) + np.array([0, 1])
    if not len(unworn):
        return recording
    _note(
        where,
        recording,
        unworn,
        "it was not worn",
        "That time is taken as missing; data.nonwear=keep uses it.",
    )
    recording = replace(recording, unworn=recording.times[unworn - [0, 1]].tolist())
    return _without(recording, unworn, list(range(len(recording.channels))))
