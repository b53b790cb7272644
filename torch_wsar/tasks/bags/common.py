"""What every model of bags does alike: finding the bags, and being scored."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.tasks.core.examples import Example, bags_with_data
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.scoring.bags import FindBags, bag_updates
from torch_wsar.tasks.scoring.pooling import MetricUpdate


def sample_bags(labels: Array, most: int | None, rng: np.random.Generator) -> Array:
    """The places of up to ``most`` bags labelled 0 and as many labelled 1, chosen at random."""
    return np.concatenate([rng.permutation(np.flatnonzero(labels == side))[:most] for side in (0, 1)])


def sample_stretches(
    bags: Sequence[Example], rows: int, most: int, rng: np.random.Generator
) -> Iterator[tuple[Recording, list[Example]]]:
    """Up to ``most`` parts of the recordings, of about so many ``rows``, each with its bags."""
    groups = defaultdict[tuple[str, int], list[Example]](list)
    for bag in bags:
        groups[bag.recording.name, bag.first // rows].append(bag)
    listed = list(groups.values())
    for index in rng.permutation(len(listed))[:most]:
        own = listed[index]
        whole, first, last = own[0].recording, min(bag.first for bag in own), max(bag.last for bag in own)
        part = replace(whole, times=whole.times[first:last], values=whole.values[first:last])
        yield part, [Example(part, bag.first - first, bag.last - first, bag.target) for bag in own]


def usual_bag_seconds(corpus: Corpus) -> float:
    return float(np.median([label.end - label.start for label in corpus.labels]))


def bags_of(corpus: Corpus, find: FindBags = bags_with_data) -> list[Example]:
    return [bag for recording, labels in corpus.with_labels() for bag in find(recording, labels)]


def flags_of(label: Label, names: Sequence[str]) -> Array:
    return np.array([name in label.names for name in names], np.int64)


def over_one_half(prediction: Prediction) -> Prediction:
    for column, chances in enumerate(prediction.probabilities.T):
        prediction.add_runs(column, chances > 0.5)
    return prediction


def score(predictor: Any, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    """The predictor finds the ``bags`` that it can use, and gives their ``bag_logits``."""
    return bag_updates(corpus, predictions, predictor.bags, predictor.bag_logits)
