"""Measure the channels that a front end adds: the lengths of vectors, and the logarithms of amounts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.signals.windows import RAW_RATE, sensor_columns
from torch_wsar.nn import Logarithms
from torch_wsar.tasks.core.schema import Schema, moments

_SAMPLED_ROWS = 100_000
# An amount is negative in less than this share of its rows. With fewer distinct values it is a code.
_NEGATIVE, _FEWEST_VALUES = 0.01, 10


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


def measure_logarithms(corpus: Corpus, schema: Schema) -> dict[str, Any] | None:
    """The arguments of :class:`Logarithms`, if the signal is slow and has amounts. None has a unit."""
    if schema.rate >= RAW_RATE:
        return None
    recordings = corpus.recordings.values()
    thinning = 1 + sum(len(recording.times) for recording in recordings) // _SAMPLED_ROWS
    sample = np.concatenate([recording.values[::thinning] for recording in recordings])
    found: dict[str, list[float]] = {"columns": [], "variation": [], "mean": [], "std": []}
    for column, (mean, std) in enumerate(zip(schema.mean, schema.std, strict=True)):
        values = sample[np.isfinite(sample[:, column]), column].astype(np.float64)
        distinct = len(np.unique(values.clip(0)))
        if mean <= 0 or distinct < _FEWEST_VALUES or np.mean(values < 0) >= _NEGATIVE:
            continue
        logarithms = Logarithms.logarithm(torch.from_numpy((values - mean) / std), std / mean)
        found["columns"].append(column)
        found["variation"].append(std / mean)
        found["mean"].append(logarithms.mean().item())
        found["std"].append(logarithms.std().item())
    return found if found["columns"] else None
