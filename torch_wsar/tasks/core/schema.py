"""What a model knows about its data, and how recordings are brought into that form."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Recording, resample
from torch_wsar.data.cache import cached, source_of
from torch_wsar.data.parallel import each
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


def _conform_cached(cache: str | None, channels: list[str], rate: float, recording: Recording) -> Recording:
    source = source_of(recording)
    key = repr((source, recording.name, channels, rate))
    return cached(cache if source else None, key, partial(conform, recording, channels, rate))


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
    regular = each(partial(_conform_cached, cache, channels, rate), recordings, "Resampling")
    return replace(corpus, recordings=dict(zip(corpus.recordings, regular, strict=True)))


def _piece_moments(read: Callable[[Recording], Array], recording: Recording) -> list[Array]:
    """For each piece, ``[3, channels]``: the count, the mean and the scatter."""
    values, found = read(recording), []
    for first in range(0, len(values), _ROWS_AT_ONCE):
        piece = values[first : first + _ROWS_AT_ONCE].astype(np.float64)
        size = np.isfinite(piece).sum(0)
        mean = np.nansum(piece, 0) / np.maximum(size, 1)
        found.append(np.stack([size, mean, np.nansum((piece - mean) ** 2, 0)]))
    return found


def moments(
    recordings: Collection[Recording], read: Callable[[Recording], Array] = attrgetter("values")
) -> tuple[Array, Array]:
    """The mean and standard deviation of each column that ``read`` gives; 0 and 0 if it is never there."""
    count, mean, scatter = np.zeros((3, 1))
    for pieces in each(partial(_piece_moments, read), recordings, "Measuring"):
        for size, own, own_scatter in pieces:
            share = size / np.maximum(count + size, 1)
            scatter = scatter + (own_scatter + (own - mean) ** 2 * count * share)
            count, mean = count + size, mean + (own - mean) * share
    return mean, np.sqrt(scatter / np.maximum(count, 1))


def measure_schema(corpus: Corpus, labels: list[str]) -> Schema:
    """From a regularised training corpus."""
    recordings = list(corpus.recordings.values())
    mean, std = moments(recordings)
    std = np.where(std > 1e-7 * np.abs(mean), std, 1.0)
    return Schema(labels, recordings[0].channels, round_rate(recordings[0].rate), mean.tolist(), std.tolist())
