"""A long signal in few points: the lowest and the highest value in each stretch of time."""

from base64 import b64encode
from typing import Any, NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.recording import GAP_STEPS

# Each level of a pyramid has one row for so many of the level below, and a bin is made of at least a few.
_FACTOR, _ROWS_IN_A_BIN = 16, 4
_ROWS_AT_ONCE, _SAMPLED_ROWS = 1 << 20, 100_000
#: The code of a missing value. Those below it run over a channel's limits.
_MISSING = 65_535


def binned(operation: Any, times: Array, values: Array, edges: Array) -> Array:
    """One row for each bin; NaN for a bin with no sample."""
    starts = np.searchsorted(times, edges)
    filled = starts[1:] > starts[:-1]
    out = np.full((len(filled), values.shape[1]), np.nan, np.float32)
    if filled.any():
        out[filled] = operation.reduceat(values[: starts[-1]], starts[:-1][filled], axis=0)
    return out


def limits_of(values: Array) -> Array:
    """``[2, channels]`` the range to draw, which leaves out a knock on the sensor."""
    ordered = np.sort(values[:: 1 + len(values) // _SAMPLED_ROWS], 0)
    last = np.maximum(np.isfinite(ordered).sum(0) - 1, 0)
    places = np.stack([last // 2000, last - last // 2000])
    low, high = np.nan_to_num(np.take_along_axis(ordered, places, 0).astype(float))
    margin = np.where(high > low, (high - low) / 10, np.maximum(np.abs(low) / 10, 1e-6))
    return np.stack([low - margin, high + margin])


def _coded(values: Array, limits: Array) -> str:
    shares = ((values - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    codes = np.nan_to_num(shares * (_MISSING - 1), nan=_MISSING).round()
    return b64encode(codes.T.astype("<u2").tobytes()).decode()


class Outline(NamedTuple):
    times: Array  #: [rows] in seconds, which rise evenly in an outline that was ``binned``.
    low: Array  #: [rows, channels]
    high: Array

    def in_bins(self, start: float, step: float, count: int) -> "Outline":
        edges = start + step * (np.arange(count + 1) - 0.01)  # A sample on an edge is not left to rounding.
        low, high = (
            binned(np.fmin, self.times, self.low, edges),
            binned(np.fmax, self.times, self.high, edges),
        )
        return Outline(start + step * np.arange(count), low, high)

    def for_viewer(self, origin: float, limits: Array, even: bool = True) -> dict[str, Any]:
        """Times count from ``origin``, and values are 16-bit codes between the ``limits``."""
        times = self.times - origin
        packed = {"limits": limits.T.tolist(), "count": len(times), "high": _coded(self.high, limits)}
        if not np.array_equal(self.low, self.high, equal_nan=True):
            packed["low"] = _coded(self.low, limits)
        if even and len(times) > 1:
            return packed | {"start": times[0], "step": (times[-1] - times[0]) / (len(times) - 1)}
        return packed | {"times": times.round(6).tolist()}


def _coarser(operation: Any, values: Array) -> Array:
    """Halved again and again, which is far quicker than a reduction over short runs."""
    parts = []
    for first in range(0, len(values), _ROWS_AT_ONCE):
        part = values[first : first + _ROWS_AT_ONCE]
        part = np.pad(part, ((0, -len(part) % _FACTOR), (0, 0)), "edge").reshape(-1, _FACTOR, part.shape[1])
        while (half := part.shape[1] // 2) > 0:
            part = operation(part[:, :half], part[:, half:])
        parts.append(part[:, 0])
    return np.concatenate(parts)


class Pyramid:
    """Outlines any stretch of a signal in about the same time, however long that is."""

    def __init__(self, times: Array, values: Array, step: float, limits: Array) -> None:
        self.levels, self.step, self.limits = [Outline(times, values, values)], step, limits
        while len((last := self.levels[-1]).times) > _FACTOR**3:
            times = last.times[::_FACTOR].copy()
            self.levels.append(Outline(times, _coarser(np.fmin, last.low), _coarser(np.fmax, last.high)))

    def _samples(self, first: int, last: int, columns: slice) -> Outline:
        """With one more on each side, and a missing one in each gap."""
        rows = slice(max(first - 1, 0), last + 1)
        times, values = self.levels[0].times[rows], self.levels[0].low[rows, columns]
        gaps = np.flatnonzero(np.diff(times) > GAP_STEPS * self.step) + 1
        values = np.insert(values, gaps, np.nan, 0)
        return Outline(np.insert(times, gaps, times[gaps - 1] + self.step), values, values)

    def between(self, origin: float, start: float, end: float, bins: int, columns: slice) -> dict[str, Any]:
        """For the viewer, whose times count from ``origin``."""
        limits, width = self.limits[:, columns], (end - start) / bins
        if width <= GAP_STEPS * self.step:  # A bin could be empty where there is no gap.
            first, last = np.searchsorted(self.levels[0].times, [origin + start, origin + end]).tolist()
            return self._samples(first, last, columns).for_viewer(origin, limits, even=False)
        depth = int(np.log(width / self.step / _ROWS_IN_A_BIN) / np.log(_FACTOR))
        times, low, high = self.levels[min(depth, len(self.levels) - 1)]
        first = start // width * width  # So that the outline keeps its shape as the view moves.
        outline = Outline(times, low[:, columns], high[:, columns]).in_bins(origin + first, width, bins + 2)
        return outline.for_viewer(origin, limits)
