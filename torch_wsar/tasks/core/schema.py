"""What a model knows about its data, and how recordings are brought into that form."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Recording, resample
from torch_wsar.data.cache import cached
from torch_wsar.data.signals.resampling import round_rate
from torch_wsar.kernels.jit import Array

_ROWS_AT_ONCE = 1 << 20


@dataclass
class Schema:
    """Plain values only, since a checkpoint holds them."""

    labels: list[str]
    channels: list[str]
    rate: float
    mean: list[float]
    std: list[float]
    #: What the task measured on the training data, such as how long an activity usually lasts.
    settings: dict[str, Any] = field(default_factory=dict)

    def standardise(self, values: Array) -> Array:
        """Missing values stay NaN."""
        return np.asarray((values - np.array(self.mean, np.float32)) / np.array(self.std, np.float32))


def conform(recording: Recording, channels: list[str], rate: float) -> Recording:
    return resample(recording.select(channels), rate)


def regularise(
    corpus: Corpus, max_rate: float | None, cache: str | None = None, like: Schema | None = None
) -> Corpus:
    """All recordings with their usual channels, on a grid at their usual rate or at ``max_rate``.

    With ``like``, they get its channels and rate.
    """
    recordings = corpus.recordings.values()
    channels = list(Counter(tuple(recording.channels) for recording in recordings).most_common(1)[0][0])
    rate = min(
        round_rate(float(np.quantile([recording.rate for recording in recordings], 0.5, method="lower"))),
        max_rate or np.inf,
    )
    if like:
        channels, rate = like.channels, like.rate
    regular = {}
    for name, recording in corpus.recordings.items():
        source = getattr(recording.values, "filename", None)
        key = repr((source, name, recording.times[0], len(recording.times), channels, rate))
        regular[name] = cached(cache if source else None, key, partial(conform, recording, channels, rate))
    return replace(corpus, recordings=regular)


def moments(recordings: list[Recording]) -> tuple[Array, Array]:
    """Each channel's mean and standard deviation, read a piece at a time; 0 and 0 if it is never there."""
    count, mean, scatter = np.zeros((3, len(recordings[0].channels)))
    for recording in recordings:
        for first in range(0, len(recording.times), _ROWS_AT_ONCE):
            piece = recording.values[first : first + _ROWS_AT_ONCE].astype(np.float64)
            size = np.isfinite(piece).sum(0)
            own = np.nansum(piece, 0) / np.maximum(size, 1)
            share = size / np.maximum(count + size, 1)
            scatter += np.nansum((piece - own) ** 2, 0) + (own - mean) ** 2 * count * share
            count, mean = count + size, mean + (own - mean) * share
    return mean, np.sqrt(scatter / np.maximum(count, 1))


def measure_schema(corpus: Corpus, labels: list[str]) -> Schema:
    """From a regularised training corpus."""
    recordings = list(corpus.recordings.values())
    mean, std = moments(recordings)
    std = np.where(std > 1e-7 * np.abs(mean), std, 1.0)
    return Schema(labels, recordings[0].channels, round_rate(recordings[0].rate), mean.tolist(), std.tolist())
