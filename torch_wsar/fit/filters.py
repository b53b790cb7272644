"""Smoothing and peaks along the first axis. SciPy has these, but this layer does without it."""

import math
from typing import Literal

import numpy as np

from torch_wsar.kernels.jit import Array

Outside = Literal["constant", "edge", "symmetric"]
# A Gaussian is cut off at this many deviations.
_TAILS = 4.0


def _padded(values: Array, before: int, after: int, outside: Outside) -> Array:
    if outside == "constant":  # The usual case, in which np.pad takes longer than the filter.
        padded = np.zeros((before + len(values) + after, *values.shape[1:]), values.dtype)
        padded[before : before + len(values)] = values
        return padded
    return np.pad(values, [(before, after)] + [(0, 0)] * (values.ndim - 1), outside)


def moving_mean(values: Array, size: float, outside: Outside = "constant") -> Array:
    """``outside`` says what lies beyond the ends, as in ``np.pad``."""
    size = max(1, round(size))
    sums = _padded(values, 1 + size // 2, (size - 1) // 2, outside).cumsum(0, float)
    return np.asarray((sums[size:] - sums[:-size]) / size, values.dtype)


def blur(values: Array, deviation: float) -> Array:
    reach = round(_TAILS * deviation)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    kernel = (kernel / kernel.sum()).astype(values.dtype)
    columns = _padded(values.reshape(len(values), -1), reach, reach, "symmetric").T
    return np.stack([np.convolve(column, kernel, "valid") for column in columns], 1).reshape(values.shape)


def peaks(values: Array, apart: float = 1.0) -> Array:
    """The local maxima, ends included, from the highest down; none within ``apart`` of a higher one."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    places = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    taken, kept, reach = np.zeros(len(values), bool), [], math.ceil(apart) - 1
    for place in places[np.argsort(-values[places], kind="stable")].tolist():
        if not taken[place]:
            kept.append(place)
            taken[max(0, place - reach) : place + reach + 1] = True
    return np.array(kept, int)
