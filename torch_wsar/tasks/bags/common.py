"""What every task that learns from bags does alike: finding the bags, and being scored."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.tasks.core.bag_scoring import bag_updates, bags_with_data
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.task import Task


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


class LearnsFromBags(Task):
    kinds = ("bags",)
    #: The fewest rows in a bag that the model can use.
    shortest = 1

    def bags(self, recording: Recording, labels: Sequence[Label]) -> list[Example]:
        """Those that are long enough and have data. Each one's target is its label."""
        return bags_with_data(recording, labels, self.shortest)

    def examples(self, corpus: Corpus) -> list[Example]:
        return [
            bag
            for name, recording in corpus.recordings.items()
            for bag in self.bags(recording, corpus.labels_of[name])
        ]

    def flags(self, label: Label) -> Array:
        return np.array([name in label.names for name in self.schema.labels], np.int64)

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
        """``[bags, activities]`` log-odds of each label."""
        raise NotImplementedError

    def _predicted_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        """The same, for a task that can take them from what it has already worked out."""
        return self.bag_logits(prediction.recording, bags)

    def finish(self, recording: Recording, times: Array, step: float, probabilities: Array) -> Prediction:
        prediction = Prediction(recording, self.schema.labels, times, step, probabilities)
        for column, chances in enumerate(probabilities.T):
            prediction.add_runs(column, chances > 0.5)
        return prediction

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return bag_updates(corpus, predictions, self.bags, self._predicted_logits)
