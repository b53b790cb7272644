"""What a model knows about its data, and how recordings are brought into that form."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording, resample
from torch_wsar.data.cache import cached, source_of
from torch_wsar.data.checks import fingerprints
from torch_wsar.data.parallel import each
from torch_wsar.data.signals.resampling import round_rate
from torch_wsar.data.signals.units import Sizes, sensor_sizes, usual_sizes
from torch_wsar.data.tables.cells import name_key

_ROWS_AT_ONCE, _SAMPLED_ROWS = 1 << 20, 5000
# Values are wild if they lie this many times further out than all but a tail on each side span.
_WILD, _TAIL = 10.0, 0.005
#: The reading options that say what samples mean, and those that settle how one kind of file is laid out.
MEANING = ("idle", "nonwear", "timezone", "missing")
LAYOUT = ("rate", "time_column", "time_unit", "date_order", "decimal", "encoding", "columns")


@dataclass
class Schema:
    """Plain values only, since a checkpoint holds them."""

    labels: list[str]
    channels: list[str]
    rate: float
    mean: list[float]
    std: list[float]
    reading: dict[str, Any] = field(default_factory=dict)  #: The options by which training read recordings.
    #: Each three-axis sensor's channels, and the fields of its usual ``Size``.
    sizes: list[tuple[list[str], float, float]] | None = None
    peaks: list[float] | None = None  #: Each channel's largest ``peaks`` in any training recording.
    seen: list[str] | None = None  #: The ``marks`` of all that it was trained on; None if that is unknown.
    usual: dict[str, Any] | None = None  #: What training's windows were like, for ``novelty``.
    held_out: dict[str, list[str]] | None = None  #: Digests of the groups and labels that it was scored on.
    #: By a recording's ``name_digest``, the seconds from its start of each tap, so that none is asked again.
    tapped: dict[str, list[float]] = field(default_factory=dict)

    def standardise(self, values: Array) -> Array:
        """Missing values stay NaN."""
        return np.asarray((values - np.array(self.mean, np.float32)) / np.array(self.std, np.float32))


def reading_of(data: Mapping[str, Any]) -> dict[str, Any]:
    """From a config's ``data``. A published set's loader has options of its own, which are not these."""
    if data.get("_target_") != "torch_wsar.data.read_dataset":
        return {}
    return {key: data[key] for key in (*MEANING, *LAYOUT) if data.get(key) is not None}


def name_digest(name: str) -> str:
    return hashlib.sha256(name_key(name).encode()).hexdigest()[:16]


def taps_of(corpus: Corpus) -> dict[str, list[float]]:
    return {
        name_digest(recording.name): taps
        for recording, labels in corpus.with_labels()
        if (taps := [one.start - float(recording.times[0]) for one in labels if one.layout == "taps"])
    }


def marks(group: str, recording: Recording) -> set[str]:
    """Digests by which a subject, or a recording under another name, is known again. They hold no name."""
    return {name_digest(group), *(digest.hex()[:16] for digest in fingerprints(recording))}


def conform(recording: Recording, channels: list[str], rate: float) -> Recording:
    return resample(recording.select(channels), rate)


def _conform_cached(cache: str | None, channels: list[str], rate: float, recording: Recording) -> Recording:
    source = source_of(recording)
    key = repr((source, recording.name, channels, rate))
    return cached(cache if source else None, key, partial(conform, recording, channels, rate))


def regularise(
    corpus: Corpus,
    max_rate: float | None,
    cache: str | None = None,
    like: tuple[list[str], float] | None = None,
) -> Corpus:
    """All recordings with their usual channels, on a grid at their usual rate or at ``max_rate``.

    With ``like``, they get those channels and that rate.
    """
    recordings = corpus.recordings.values()
    channels = list(Counter(tuple(recording.channels) for recording in recordings).most_common(1)[0][0])
    rate = min(
        round_rate(float(np.quantile([recording.rate for recording in recordings], 0.5, method="lower"))),
        max_rate or np.inf,
    )
    if like:
        channels, rate = like
    regular = each(partial(_conform_cached, cache, channels, rate), recordings, "Resampling")
    return replace(corpus, recordings=dict(zip(corpus.recordings, regular, strict=True)))


def _tails(values: Array) -> Array:
    """``[2, channels]`` a low and a high quantile, neither a lone extreme; NaN if there is no value."""
    ordered = np.sort(values[:: 1 + len(values) // _SAMPLED_ROWS], 0)
    last = np.maximum((~np.isnan(ordered)).sum(0) - 1, 0)
    tail = np.minimum(np.ceil(_TAIL * last).astype(int), last // 2)
    return np.take_along_axis(ordered, np.stack([tail, last - tail]), 0).astype(np.float64)


def peaks(recording: Recording) -> Array:
    """How far from zero each channel goes, but for its tails."""
    return np.asarray(np.nan_to_num(np.abs(_tails(recording.values)).max(0)))


def _piece_moments(read: Callable[[Recording], Array], recording: Recording) -> list[Array]:
    """For each piece, ``[3, channels]``: the count, the mean and the scatter."""
    values, found = read(recording), []
    for first in range(0, len(values), _ROWS_AT_ONCE):
        piece = values[first : first + _ROWS_AT_ONCE].astype(np.float64)
        low, high = _tails(piece)
        reach = np.where(high > low, _WILD * (high - low), np.inf)
        piece = np.clip(piece, low - reach, high + reach)
        size = np.isfinite(piece).sum(0)
        mean = np.nansum(piece, 0) / np.maximum(size, 1)
        found.append(np.stack([size, mean, np.nansum((piece - mean) ** 2, 0)]))
    return found


def moments(
    recordings: Collection[Recording], read: Callable[[Recording], Array] = attrgetter("values")
) -> tuple[Array, Array]:
    """The mean and standard deviation of each column that ``read`` gives, wild values drawn in.

    They are 0 and 0 for a column that is never there.
    """
    count, mean, scatter = np.zeros((3, 1))
    for pieces in each(partial(_piece_moments, read), recordings, "Measuring"):
        for size, own, own_scatter in pieces:
            share = size / np.maximum(count + size, 1)
            scatter = scatter + (own_scatter + (own - mean) ** 2 * count * share)
            count, mean = count + size, mean + (own - mean) * share
    return mean, np.sqrt(scatter / np.maximum(count, 1))


def _survey(grouped: tuple[str, Recording]) -> tuple[Sizes, Array, set[str]]:
    return sensor_sizes(grouped[1]), peaks(grouped[1]), marks(*grouped)


def measure_schema(corpus: Corpus, labels: list[str]) -> Schema:
    """From a regularised training corpus."""
    recordings = list(corpus.recordings.values())
    mean, std = moments(recordings)
    std = np.where(std > 1e-7 * np.abs(mean), std, 1.0)
    grouped = [(corpus.groups[name], recording) for name, recording in corpus.recordings.items()]
    sizes, highest, seen = zip(*each(_survey, grouped, "Measuring"), strict=True)
    return Schema(
        labels,
        recordings[0].channels,
        round_rate(recordings[0].rate),
        mean.tolist(),
        std.tolist(),
        sizes=[(list(sensor), *size) for sensor, size in usual_sizes(sizes).items()],
        peaks=np.max(highest, 0).tolist(),
        seen=sorted(set().union(*seen)),
    )
