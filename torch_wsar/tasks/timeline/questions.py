"""The moments at which a tap would teach a timeline most."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from torch_wsar.tasks.core.novelty import doubt
from torch_wsar.tasks.core.predictions import Prediction, blank_taps

# Doubt is averaged over this share of the usual bout, since a tap teaches a whole bout, and one at a
# boundary would be hard to answer. Questions are at least a bout apart.
_AVERAGED = 0.5
# Where nothing was predicted, a bout is taken to be this many frames.
_UNKNOWN_BOUT = 100


class Question(NamedTuple):
    recording: int  #: Its place among the predictions.
    time: float
    activity: int  #: The likeliest there, background aside.
    doubt: float


def _candidates(index: int, prediction: Prediction, bout: float) -> Iterator[Question]:
    chances = np.nan_to_num(prediction.probabilities)
    width = max(1, round(_AVERAGED * bout))
    doubts = uniform_filter1d(doubt(chances), width) * prediction.observed
    likeliest = uniform_filter1d(chances, width, 0).argmax(1)
    for frame in find_peaks(np.pad(doubts, 1), distance=max(1.0, bout))[0] - 1:
        time = float(prediction.times[frame] + prediction.step / 2)
        yield Question(index, time, int(likeliest[frame]), float(doubts[frame]))


def choose_questions(predictions: Sequence[Prediction], count: int) -> list[Question]:
    """The most doubtful moments, best first. Each one chosen makes its activity and recording count less."""
    lengths = [(one.end - one.start) / own.step for own in predictions for one in own.segments]
    bout = float(np.median(lengths)) if lengths else _UNKNOWN_BOUT
    candidates = [one for i, own in enumerate(predictions) for one in _candidates(i, own, bout)]
    if not candidates:
        return []
    recordings, _, activities, doubts = (np.array(column) for column in zip(*candidates, strict=True))
    of_activity, of_recording, chosen = np.ones(len(doubts)), np.ones(len(doubts)), []
    for _ in range(min(count, len(candidates))):
        best = int((doubts / np.sqrt(of_activity * of_recording)).argmax())
        chosen.append(candidates[best])
        doubts[best] = -np.inf
        of_activity += activities == activities[best]
        of_recording += recordings == recordings[best]
    return chosen


def question_table(predictions: Sequence[Prediction], count: int) -> pl.DataFrame:
    """Taps with their labels left empty, in the order of time."""
    times = defaultdict(list)
    for question in sorted(choose_questions(predictions, count)):
        times[question.recording].append(question.time)
    return blank_taps(predictions, times)
