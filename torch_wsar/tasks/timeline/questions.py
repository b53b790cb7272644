"""The moments at which a tap would teach a timeline most: the middles of bouts, evenly over the classes.

Among a class's bouts they are drawn at random. Asking where the model is most in doubt teaches less.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array, runs
from torch_wsar.tasks.core.predictions import Prediction, blank_taps
from torch_wsar.tasks.core.schema import name_digest

# Where nothing was predicted, a bout is taken to be this many frames.
_UNKNOWN_BOUT = 100
# A longer stretch of one class than so many usual bouts may hide another, and is asked about in pieces.
_LONGEST = 2
#: By the ``name_digest`` of a recording, the seconds from its start at which somebody has tapped.
Tapped = Mapping[str, Sequence[float]]


class Question(NamedTuple):
    recording: int  #: Its place among the predictions.
    start: float  #: Of the predicted bout, in whose middle it is.
    end: float
    activity: int  #: The likeliest there, or -1 for background.
    #: Its length in usual bouts, up to 1. A flicker of a few frames is a boundary, and hard to answer.
    worth: float

    @property
    def time(self) -> float:
        return (self.start + self.end) / 2


def _bouts(prediction: Prediction, usual: float) -> Iterator[tuple[int, int, int]]:
    """The first frame, the one after the last, and the class."""
    chances = np.nan_to_num(prediction.probabilities)
    likeliest = np.column_stack([1 - chances.sum(1), chances]).argmax(1) - 1
    for activity in np.unique(likeliest).tolist():
        for first, last in runs((likeliest == activity) & prediction.observed).tolist():
            pieces = max(1, round((last - first) / (_LONGEST * usual)))
            for edges in pairwise(np.linspace(first, last, pieces + 1).astype(int).tolist()):
                yield *edges, activity


def _candidates(place: int, prediction: Prediction, usual: float, answered: Array) -> Iterator[Question]:
    for first, last, activity in _bouts(prediction, usual):
        start, end = float(prediction.times[first]), float(prediction.times[last - 1] + prediction.step)
        if not np.diff(np.searchsorted(answered, [start, end]))[0]:
            yield Question(place, start, end, activity, min(1, (last - first) / usual))


def _answered(prediction: Prediction, tapped: Tapped) -> Array:
    recording = prediction.recording
    before = recording.times[0] + np.array(tapped.get(name_digest(recording.name), ()))
    return np.sort([*before, *(one.start for one in prediction.given if one.layout == "taps")])


def choose_questions(predictions: Sequence[Prediction], count: int, tapped: Tapped) -> list[Question]:
    """Bouts that have no tap, best first. Each one makes its class and its recording count for less."""
    lengths = np.sort([(one.end - one.start) / own.step for own in predictions for one in own.segments])
    # A quarter of the active time is in shorter ones. Their median would be that of the flickers.
    usual = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 4)] if len(lengths) else _UNKNOWN_BOUT
    candidates = [
        one
        for place, own in enumerate(predictions)
        for one in _candidates(place, own, max(usual, 1), _answered(own, tapped))
    ]
    if not candidates:
        return []
    recordings, _, _, activities, worth = (np.array(column) for column in zip(*candidates, strict=True))
    worth = worth * np.random.default_rng(0).random(len(worth))
    of_activity, of_recording, chosen = np.ones(len(worth)), np.ones(len(worth)), []
    for _ in range(min(count, len(candidates))):
        best = int((worth / (of_activity * np.sqrt(of_recording))).argmax())
        chosen.append(candidates[best])
        worth[best] = -np.inf
        of_activity += activities == activities[best]
        of_recording += recordings == recordings[best]
    return chosen


def question_table(predictions: Sequence[Prediction], count: int, tapped: Tapped) -> pl.DataFrame:
    """Taps with their labels left empty, in the order of time."""
    times = defaultdict(list)
    for question in sorted(choose_questions(predictions, count, tapped)):
        times[question.recording].append(question.time)
    return blank_taps(predictions, times)
