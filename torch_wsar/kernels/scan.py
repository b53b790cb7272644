"""Passes over whole arrays, compiled because they run on every call."""

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, store
from torch_wsar.kernels.jit import Array, kernel
from torch_wsar.kernels.simd import fill, if_above, lane_max, maximum, minimum, width, zeros
from torch_wsar.kernels.threads import spread

# With transitions within R nats, a scaled sum must keep terms down to about 3R + 15 below 1. Float32 keeps
# them to 87, and float64 to 708.
_MIXED = {4: 22.0, 8: 120.0}
# From this many scores on, reading them takes longer than waking a thread.
_LARGE = 1_000_000
_WHOLE = np.empty(0, np.int64)


@kernel("")
def extent(flat: Array, lengths: Array, frames: int) -> tuple[float, float]:
    """The lowest finite score and the highest, taken with zero. The highest is ``inf`` if there is a NaN.

    With ``lengths``, ``flat`` holds that many sequences of ``frames``, and their padding is left out.
    """
    low = high = zero = zeros(flat)
    infinity, sequences = fill(np.inf, zero), max(len(lengths), 1)
    size = flat.size // sequences
    for b in range(sequences):
        end = b * size + (size // frames * min(lengths[b], frames) if len(lengths) else size)
        for i in range(b * size, end, width(zero)):
            values = load(flat, i, zero) if i + width(zero) <= end else load_first(flat, i, end - i, zero)
            high = maximum(minimum(values, infinity), high)
            low = minimum(if_above(values, -np.inf, values, zero), low)
    return -np.float64(lane_max(zero - low)), np.float64(lane_max(high))


def extent_of_batch(values: Array, lengths: Array, threads: int) -> tuple[float, float]:
    """The :func:`extent` of ``[batch, time, ...]`` scores."""
    if values.size < _LARGE:
        return extent(values.ravel(), lengths, values.shape[1])
    if len(values) == 1:  # Its frames are shared out instead.
        values, lengths = values[0, : lengths[0]], _WHOLE
    parts = []

    def run(first: int, last: int) -> None:
        parts.append(extent(values[first:last].ravel(), lengths[first:last], values.shape[1]))

    spread(run, len(values), threads, values.size)
    return min(low for low, _ in parts), max(high for _, high in parts)


@kernel("")
def all_within(flat: Array, low: int, high: int) -> bool:
    good = True
    for i in range(flat.size):
        good &= (flat[i] >= low) & (flat[i] <= high)
    return good


@kernel("")
def _range(flat: Array) -> float:
    low, high = np.inf, -np.inf
    for i in range(flat.size):
        low, high = min(low, flat[i]), max(high, flat[i])
    return float(high - low)


def well_mixed(transitions: Array, itemsize: int = 8) -> bool:
    """Whether transition scores are close enough together for one scale per frame, in floats of this size.

    Every state then gets some least share of the leader's mass at every step, so the terms that a
    scaled sum drops can never matter later, whatever the emissions.
    """
    return bool(_range(transitions.ravel()) < _MIXED[itemsize])


@kernel("")
def weigh(first: int, last: int, rows: Array, weights: Array) -> None:
    """Multiply some of the ``[batch, size]`` rows by their weights, in place."""
    size = rows.shape[1]
    for b in range(first, last):
        if weights[b] != 1:
            weight = weights[b]
            for i in range(b * size, (b + 1) * size):
                store(rows, i, at(rows, i) * weight)


@kernel("")
def weighted_sum(rows: Array, weights: Array) -> Array:
    """Of ``[batch, size]`` rows, in the weights' floats."""
    total = np.zeros(rows.shape[1])
    for b in range(len(rows)):
        for i in range(rows.shape[1]):
            total[i] += weights[b] * rows[b, i]
    out = np.empty(len(total), weights.dtype)
    for i in range(len(total)):
        out[i] = total[i]
    return out
