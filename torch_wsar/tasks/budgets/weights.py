"""How much each frame counts in a budget, so that a time of day that is often missing is not slighted."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.summary import DAY

# The day is cut into slots of a minute or more, in which a frame over or under hardly matters.
_SLOT_SECONDS, _SLOT_FRAMES = 60.0, 10


def _is_dated(prediction: Prediction) -> bool:
    return prediction.recording.clock.kind != "seconds"


def _slots(prediction: Prediction, slots: int) -> Array:
    """Each frame's part of the day on the wall clock; without dates, from time zero."""
    times = prediction.times + prediction.step / 2
    return np.asarray((times + prediction.recording.clock.offset_at(times)) % DAY * slots // DAY, int)


def _days(prediction: Prediction, slots: int) -> Array:
    """How many days' worth of data it has in each slot."""
    frames = np.bincount(_slots(prediction, slots)[prediction.observed], minlength=slots)
    return frames * prediction.step * slots / DAY


def frame_weights(
    predictions: Sequence[Prediction], group: Sequence[int]
) -> Iterator[tuple[Prediction, Array]]:
    """Those at the places ``group``, with the seconds that each frame stands for. These sum to all recorded.

    Each time of day that the group ever recorded counts alike, however many days have it. A recording with
    no dates is compared with its own days alone.
    """
    slots = max(1, math.floor(DAY / max(_SLOT_SECONDS, _SLOT_FRAMES * predictions[group[0]].step)))
    own = (predictions[place] for place in group)  # One at a time, since they may be on disk.
    dated = sum((_days(one, slots) for one in own if _is_dated(one)), np.zeros(slots))
    for prediction in (predictions[place] for place in group):
        days = dated if _is_dated(prediction) else _days(prediction, slots)
        repeats = np.where(days > 1 + 1 / _SLOT_FRAMES, days, 1.0)
        seconds = prediction.step * days.sum() / max((days / repeats).sum(), 1e-300)
        yield prediction, prediction.observed * seconds / repeats[_slots(prediction, slots)]
