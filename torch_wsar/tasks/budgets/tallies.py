"""One pass over the predictions: each group's time, and the model's word at its spot checks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import DataError, Span
from torch_wsar.tasks.budgets.estimation import Checks
from torch_wsar.tasks.budgets.spot_checks import Answers
from torch_wsar.tasks.budgets.weights import frame_weights
from torch_wsar.tasks.core.novelty import doubt
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.scoring.frames import flags_at


class Tally(NamedTuple):
    seconds: float
    segmented: Array  #: ``[activities]`` the seconds in segments,
    expected: Array  #: and by the probabilities.
    doubt: Array  #: The first two moments of the model's doubt, times the seconds.
    checks: Checks
    found: Array  #: ``[checks, activities]`` whether each lies in a segment.


def joined(tallies: Sequence[Tally]) -> Tally:
    seconds, segmented, expected, doubts, checks, found = zip(*tallies, strict=True)
    together = Checks(*map(np.concatenate, zip(*checks, strict=True)))
    return Tally(
        sum(seconds),
        np.sum(segmented, 0),
        np.sum(expected, 0),
        np.sum(doubts, 0),
        together,
        np.concatenate(found),
    )


def _tally(prediction: Prediction, weights: Array, answers: Mapping[float, set[str] | None]) -> Tally:
    chances, names = np.nan_to_num(prediction.probabilities).astype(float), prediction.labels
    spans = [Span(*one[:3]) for one in prediction.segments]
    found = flags_at(spans, names, prediction.times + prediction.step / 2)
    frames = np.searchsorted(prediction.times, np.array([*answers]) + 1e-3, "right") - 1
    for time, frame in zip(answers, frames, strict=True):
        if frame < 0 or not weights[frame] or time > prediction.times[frame] + prediction.step:
            raise DataError(
                f"The spot check at {prediction.recording.clock.show(time)} is where "
                f"{prediction.recording.name!r} has no data. Have its time, or the reading options, changed "
                "since it was drawn?"
            )
    said = np.array([[name in (own or ()) for name in names] for own in answers.values()], float)
    told = np.array([own is not None for own in answers.values()], bool)
    checks = Checks(said.reshape(-1, len(names)), chances[frames], told, weights[frames] / prediction.step)
    doubts = doubt(chances)
    moments = np.array([weights @ doubts, weights @ doubts**2])
    return Tally(weights.sum(), weights @ found, weights @ chances, moments, checks, found[frames])


def tally_groups(
    predictions: Sequence[Prediction], groups: Mapping[str, str], answers: Answers
) -> dict[str, Tally]:
    """Those with no data are left out."""
    places, tallies = defaultdict(list), {}
    for place, prediction in enumerate(predictions):
        places[groups[prediction.recording.name]].append(place)
    for group, own in places.items():
        tallies[group] = joined(
            [
                _tally(one, weights, answers.get(one.recording.name, {}))
                for one, weights in frame_weights(predictions, own)
            ]
        )
    return {group: tally for group, tally in tallies.items() if tally.seconds}
