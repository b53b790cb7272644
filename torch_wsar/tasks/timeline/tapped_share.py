"""The share of the time that tapped activities fill, from how much of the signal looks like the taps.

Taps alone do not tell whether that is half of the day or a hundredth. Under too high a guess, an activity
swallows whatever is usually near it.
"""

import math

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier

from torch_wsar.data import Corpus
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.moments import describe

# About so many evenly spaced moments stand for all of the time, and at most so many taps are used.
_MOMENTS, _MOST_TAPS = 3000, 1000
_FOLDS, _TREES, _LEAF = 5, 60, 5


def _moments(corpus: Corpus, schema: Schema, taps: dict[str, list[float]]) -> tuple[Array, Array]:
    """The features of taps and of other moments that have data, in order of time; and which are taps."""
    rows, count = sum(len(corpus.recordings[name].times) for name in taps), sum(map(len, taps.values()))
    features, tapped = [], []
    for name, times in taps.items():
        recording = corpus.recordings[name]
        own = [recording.index(time) for time in times[:: 1 + count // _MOST_TAPS]]
        middles = np.concatenate([own, np.arange(0, len(recording.times), 1 + rows // _MOMENTS)])
        order = middles.argsort(kind="stable")
        features.append(describe(recording, schema, middles[order], rows / count))
        tapped.append(order < len(own))
    described = np.concatenate(features)
    with_data = np.isfinite(described).any(1)
    return np.nan_to_num(described[with_data]), np.concatenate(tapped)[with_data]


def _likeness(features: Array, tapped: Array) -> Array:
    """How like a tap each moment looks, to a forest that has not seen its stretch of time."""
    folds, likeness = np.arange(len(tapped)) * _FOLDS // len(tapped), np.zeros(len(tapped))
    for fold in range(_FOLDS):
        held_out = folds == fold
        if held_out.any() and len(np.unique(tapped[~held_out])) == 2:
            forest = ExtraTreesClassifier(_TREES, min_samples_leaf=_LEAF, random_state=0)
            forest.fit(features[~held_out], tapped[~held_out])
            likeness[held_out] = forest.predict_proba(features[held_out])[:, 1]
    return likeness


def tapped_share(corpus: Corpus, schema: Schema) -> float:
    """Of the recordings with a tap on every bout. It is near 1 if the signal does not tell, or without any.

    Half of the active time looks more like a tap than the median tap does, and little else should.
    """
    taps: dict[str, list[float]] = {}
    for label in corpus.labels:
        if label.kind == "during" and label.names:
            taps.setdefault(label.recording, []).append(label.start)
    if not taps:
        return 1.0
    features, tapped = _moments(corpus, schema, taps)
    if tapped.all() or not tapped.any():
        return 1.0
    likeness = _likeness(features, tapped)
    # A few taps could all be on the activity's plainest part, so the bar is a standard error lower.
    passing = 0.5 + 0.5 / math.sqrt(tapped.sum())
    alike = likeness[~tapped] >= np.quantile(likeness[tapped], 1 - passing)
    return float(min(1.0, (alike.sum() + 1) / len(alike) / passing))
