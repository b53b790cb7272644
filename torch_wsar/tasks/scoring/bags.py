"""Score a model of bags: on the bags' own labels, and on frames where there is truth."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np
from torchmetrics.classification import BinaryAUROC

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.tasks.core.examples import Example
from torch_wsar.tasks.core.predictions import Case, Prediction
from torch_wsar.tasks.scoring.frames import Compared, by_activity, compare, f1_updates, frame_updates
from torch_wsar.tasks.scoring.pooling import MetricUpdate, cases_of, score_recordings
from torch_wsar.tasks.scoring.yardstick import yardstick_of

FindBags = Callable[[Recording, Sequence[Label]], list[Example]]
#: Gives those of each activity's being named in each bag.
LogOdds = Callable[[Prediction, Sequence[Example]], Array]


def _recording_updates(
    find_bags: FindBags, log_odds: LogOdds, corpus: Corpus, prediction: Prediction
) -> Iterator[MetricUpdate]:
    name, activities = prediction.recording.name, prediction.labels
    bags = find_bags(prediction.recording, corpus.labels_of[name])
    if bags:
        logits = np.nan_to_num(log_odds(prediction, bags).astype(np.float64), posinf=1e9, neginf=-1e9)
        # Squashed gently and by hand: the metric's own sigmoid would tie all sure bags at 1.
        chances = 0.5 + np.arctan(logits) / np.pi
        named = np.array([[activity in bag.target.names for activity in activities] for bag in bags])
        yield from by_activity("bag_auc", BinaryAUROC, Compared(activities, chances, named))
        yield from f1_updates("bag_f1", Compared(activities, chances, named))
        yield cases_of(
            Case(name, "bag", label.start, label.end, label.names, tuple(compress(activities, found)))
            for label, found in zip((bag.target for bag in bags), chances > 0.5, strict=True)
        )
    if corpus.truth:
        compared = compare(prediction, corpus.truth[name], activities, yardstick_of(corpus).step)
        yield from frame_updates(compared, activities)


def bag_updates(
    corpus: Corpus, predictions: Sequence[Prediction], find_bags: FindBags, log_odds: LogOdds
) -> Iterator[MetricUpdate]:
    return score_recordings(partial(_recording_updates, find_bags, log_odds), corpus, predictions)
