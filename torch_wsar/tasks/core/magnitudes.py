"""Measure the usual length of each three-axis sensor's vector."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.signals.windows import RAW_RATE, sensor_columns
from torch_wsar.tasks.core.schema import Schema, moments

# The rows of each recording from which a sensor's usual length is measured.
_SAMPLED_ROWS = 100_000


def _sampled_lengths(sensors: Sequence[Sequence[int]], recording: Recording) -> Array:
    sample = recording.values[:: 1 + len(recording.times) // _SAMPLED_ROWS]
    return np.asarray(np.linalg.norm(sample[:, sensors], axis=2))


def measure_magnitudes(corpus: Corpus, schema: Schema) -> dict[str, Any] | None:
    """The arguments of :class:`Magnitudes`, if there are three-axis sensors."""
    sensors = sensor_columns(tuple(schema.channels))
    if not sensors or schema.rate < RAW_RATE:
        return None
    mean, std = moments(corpus.recordings.values(), partial(_sampled_lengths, sensors))
    std = np.where(std > 1e-3 * mean, std, np.maximum(mean, 1e-9))  # A unit vector's length says nothing.
    return {"sensors": sensors, "mean": schema.mean + mean.tolist(), "std": schema.std + std.tolist()}
