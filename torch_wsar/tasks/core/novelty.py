"""How unlike the training data a recording is: in its windows' statistics, and in the model's doubt."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import Schema

# A window lasts so many seconds, or rows if that is more. A recording is judged on so many of them.
_SECONDS, _ROWS, _WINDOWS = 2.0, 8, 256
# A model keeps about so many centres of training's windows, from so many recordings, and numbers in all.
_CENTRES, _RECORDINGS, _NUMBERS = 128, 128, 32_768
# Training's doubt is measured on so many recordings, and so many rows of each.
_PREDICTED, _PREDICTED_ROWS = 12, 30_000
# A deviation below this share of the channel's, a distance or a doubt, is as good as none.
_STILL = 0.02
# What is usual is this quantile of training's recordings, whose distances are from the other groups.
_USUAL = 0.9


def _windows(recording: Recording, schema: Schema) -> Array:
    """``[windows, 2 * channels]`` the mean and log deviation of those that have data throughout."""
    rows = min(max(_ROWS, round(_SECONDS * recording.rate)), len(recording.times))
    count = int(np.clip(_NUMBERS / len(recording.channels), _ROWS, _WINDOWS))
    starts = np.unique(np.linspace(0, len(recording.times) - rows, count).astype(int))
    x = schema.standardise(recording.values[starts[:, None] + np.arange(rows)])
    x = np.nan_to_num(x[np.all(np.isfinite(x).any(2), 1)])
    return np.concatenate([x.mean(1), np.log(x.std(1) + _STILL)], 1).astype(float)


def _centres(windows: Array, count: int) -> Array:
    """A few steps of k-means."""
    centres = windows[np.linspace(0, len(windows) - 1, min(count, len(windows))).astype(int)]
    for _ in range(5):
        nearest = cdist(windows, centres).argmin(1)
        centres = np.stack([windows[nearest == own].mean(0) for own in np.unique(nearest)])
    return centres


def _distance(windows: Array, centres: Array) -> float:
    return float(cdist(windows, centres).min(1).mean())


def measure_usual(corpus: Corpus, schema: Schema) -> dict[str, Any] | None:
    """None with one group, which cannot show how far groups usually are from each other."""
    by_group = defaultdict(list)
    for name in list(corpus.recordings)[:: math.ceil(len(corpus.recordings) / _RECORDINGS)]:
        if len(windows := _windows(corpus.recordings[name], schema)):
            by_group[corpus.groups[name]].append(windows)
    if len(by_group) < 2:
        return None
    each = math.ceil(min(_CENTRES, _NUMBERS / windows.shape[1]) / len(by_group))
    centres = [_centres(np.concatenate(own), each) for own in by_group.values()]
    distances = [
        _distance(windows, np.concatenate(centres[:place] + centres[place + 1 :]))
        for place, own in enumerate(by_group.values())
        for windows in own
    ]
    limit = max(float(np.quantile(distances, _USUAL, method="higher")), _STILL)
    return {"centres": np.concatenate(centres).round(3).tolist(), "distance": limit}


def doubt(chances: Array) -> Array:
    """Of each frame's likeliest class."""
    return np.asarray(1 - np.maximum(chances.max(1), 1 - chances.sum(1)))


def _mean_doubt(prediction: Prediction) -> float:
    own = doubt(prediction.probabilities)
    return float(np.nansum(own) / max(np.isfinite(own).sum(), 1))


@torch.no_grad()
def measure_doubt(predictor: Predictor, corpus: Corpus) -> None:
    """Add to a trained model's ``usual`` how much it doubts some of its training recordings."""
    if predictor.schema.usual is None:
        return
    doubts = []
    for recording in list(corpus.recordings.values())[:: math.ceil(len(corpus.recordings) / _PREDICTED)]:
        spare = max(0, len(recording.times) - _PREDICTED_ROWS) // 2
        middle = recording.between(*recording.times[[spare, -spare]]) if spare else recording
        if np.isfinite(middle.values).any():
            doubts.append(_mean_doubt(predictor.predict(middle)))
    predictor.schema.usual["doubt"] = max(float(np.quantile(doubts or [1], _USUAL, method="higher")), _STILL)


def with_novelty(prediction: Prediction, schema: Schema) -> Prediction:
    """The root mean square of its distance and its doubt, each over what is usual."""
    if schema.usual is None or not len(windows := _windows(prediction.recording, schema)):
        return prediction
    ratios = [_distance(windows, np.array(schema.usual["centres"])) / schema.usual["distance"]]
    if "doubt" in schema.usual:
        ratios.append(_mean_doubt(prediction) / schema.usual["doubt"])
    return replace(prediction, novelty=float(np.sqrt(np.mean(np.square(ratios)))))
