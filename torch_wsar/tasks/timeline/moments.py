"""Describe single moments of a signal plainly enough for a forest, which can judge them before training."""

import numpy as np

from torch_wsar.data import Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.schema import Schema

# A moment is described over so many seconds or samples, whichever is longer, but over at most this share of
# the time from one label to the next.
_SECONDS, _SAMPLES, _OF_THE_SPACING = 3.0, 15, 1 / 16
# The sensor's noise, in a channel's standard deviations.
_NOISE = 0.01


def describe(recording: Recording, schema: Schema, middles: Array, spacing: float) -> Array:
    """``[middles, features]`` each channel's level and the log of its spread; NaN without data.

    ``middles`` are rows, and ``spacing`` is the rows from one label to the next.
    """
    width = max(1, int(min(max(_SECONDS * schema.rate, _SAMPLES), _OF_THE_SPACING * spacing)))
    rows = (middles[:, None] + np.arange(width) - width // 2).clip(0, len(recording.times) - 1)
    values = np.ma.masked_invalid(schema.standardise(recording.values[rows]))
    features = np.ma.concatenate([values.mean(1), np.ma.log(values.std(1) + _NOISE)], 1)
    return np.asarray(features.filled(np.nan))
