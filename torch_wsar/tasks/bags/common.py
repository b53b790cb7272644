"""What every task that learns from bags does alike: finding the bags, and being scored."""

from collections.abc import Iterator, Sequence

import numpy as np
from torchmetrics.classification import BinaryAUROC

from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.scoring import Evidence, frame_evidence
from torch_wsar.tasks.core.task import Example, Task


class BagTask(Task):
    kinds = ("bags",)
    #: The fewest rows in a bag that the model can use.
    shortest = 1

    def bags(self, recording: Recording, labels: Sequence[Label]) -> list[Example]:
        """Those that are long enough and have data. Each one's target is its label."""
        found = (
            Example(recording, recording.index(label.start), recording.index(label.end), label)
            for label in labels
        )
        return [
            bag
            for bag in found
            if bag.last - bag.first >= self.shortest
            and np.isfinite(recording.values[bag.first : bag.last]).any()
        ]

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

    def finish(self, recording: Recording, times: Array, step: float, probabilities: Array) -> Prediction:
        prediction = Prediction(recording, self.schema.labels, times, step, probabilities)
        for column, own in enumerate(probabilities.T):
            prediction.add_runs(column, own > 0.5)
        return prediction

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[Evidence]:
        for prediction in predictions:
            name = prediction.recording.name
            bags = self.bags(prediction.recording, corpus.labels_of[name])
            if bags:
                # Squashed gently and by hand: the metric's own sigmoid would tie all sure bags at 1.
                logits = np.nan_to_num(
                    self.bag_logits(prediction.recording, bags).astype(np.float64), posinf=1e9, neginf=-1e9
                )
                chances = 0.5 + np.arctan(logits) / np.pi
                true = np.stack([self.flags(bag.target) for bag in bags])
                for column, label in enumerate(self.schema.labels):
                    yield Evidence(f"bag_auc/{label}", BinaryAUROC, (chances[:, column], true[:, column]))
            if corpus.truth:
                yield from frame_evidence(
                    prediction, corpus.truth.get(name, []), range(len(self.schema.labels))
                )
