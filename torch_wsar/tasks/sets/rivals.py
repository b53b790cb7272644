"""The cyclic HMMs' rivals in chapter 7 of Lake's thesis: a forest, a perceptron, and the commonest class."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import periodicity_features
from torch_wsar.data.signals.windows import take_windows, window_starts
from torch_wsar.estimators import make_learner
from torch_wsar.fit import Perceptron, fit_perceptron
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.sets.classic import whole_recording
from torch_wsar.tasks.sets.scoring import set_evidence

_FOREST, _PERCEPTRON = shipped_defaults("model/forest"), shipped_defaults("model/perceptron")


def _window_rows(window: float, schema: Schema) -> int:
    return max(4, round(window * schema.rate))


def _features(recording: Recording, schema: Schema, size: int) -> Array:
    starts = window_starts(recording, size, size // 4)
    if not len(starts):
        raise DataError(f"{recording.name}: it has no unbroken stretch as long as model.window.")
    return periodicity_features(
        take_windows(np.nan_to_num(schema.standardise(recording.values)), starts, size)
    )


class _NamingTask(Task):
    """Gives one verdict for a whole recording."""

    kinds = ("sets",)
    stepwise = conditions = False

    def _classes(self, corpus: Corpus) -> list[int]:
        return [self.schema.labels.index(label.names[0]) for label in corpus.labels]

    def _chances(self, recording: Recording) -> Array:
        raise NotImplementedError

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        return whole_recording(recording, self.schema.labels, self._chances(recording))

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return set_evidence(corpus, predictions)


class ForestTask(_NamingTask, EstimatorTask):
    """The thesis's baseline: a forest on windows of ``window`` seconds, averaged over the recording."""

    def __init__(self, schema: Schema, window: float = _FOREST["window"], **base: Any) -> None:
        super().__init__(schema, **base)
        self.size = _window_rows(window, schema)

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        features = [
            _features(corpus.recordings[one.recording], self.schema, self.size) for one in corpus.labels
        ]
        classes = np.repeat(self._classes(corpus), list(map(len, features)))
        self.estimator = make_learner("forest", len(classes), self.optimisation.seed, min_samples_leaf=5).fit(
            np.concatenate(features), classes
        )

    def _chances(self, recording: Recording) -> Array:
        chances, features = np.zeros(len(self.schema.labels)), _features(recording, self.schema, self.size)
        chances[self.estimator.classes_] = self.estimator.predict_proba(features).mean(0)
        return chances


class PerceptronTask(_NamingTask):
    """An averaged structured perceptron on the forest's windows, whose best path votes on the class."""

    scaling: Tensor
    weights: Tensor
    transitions: Tensor

    def __init__(
        self,
        schema: Schema,
        window: float = _PERCEPTRON["window"],
        epochs: int = _PERCEPTRON["epochs"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        self.size, self.epochs, classes = _window_rows(window, schema), epochs, len(schema.labels)
        features = periodicity_features(np.zeros((1, len(schema.channels), self.size))).shape[1]
        self.register_buffer("scaling", torch.ones(2, features))
        self.register_buffer("weights", torch.zeros(features + 1, classes))
        self.register_buffer("transitions", torch.zeros(classes, classes))

    def _scaled(self, features: Array) -> Tensor:
        standardised = (torch.from_numpy(features).float() - self.scaling[0]) / self.scaling[1]
        return torch.nn.functional.pad(standardised, (0, 1), value=1.0)

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        features = [
            _features(corpus.recordings[one.recording], self.schema, self.size) for one in corpus.labels
        ]
        windows = np.concatenate(features)
        self.scaling.copy_(torch.from_numpy(np.stack([windows.mean(0), windows.std(0).clip(1e-6)])))
        paths = [
            torch.full((len(own),), label) for own, label in zip(features, self._classes(corpus), strict=True)
        ]
        sequences, seed = [self._scaled(own) for own in features], self.optimisation.seed
        self.weights, self.transitions = fit_perceptron(
            sequences, paths, len(self.schema.labels), epochs=self.epochs, seed=seed
        )

    def _chances(self, recording: Recording) -> Array:
        x = self._scaled(_features(recording, self.schema, self.size))
        path = Perceptron(self.weights, self.transitions).best_path(x)
        return path.bincount(minlength=len(self.schema.labels)).numpy() / len(path)


class CommonestTask(_NamingTask):
    """Always answers with each class's share of the training sets."""

    shares: Tensor

    def __init__(self, schema: Schema, **base: Any) -> None:
        super().__init__(schema, **base)
        self.register_buffer("shares", torch.zeros(len(schema.labels)))

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        self.shares = torch.tensor(self._classes(corpus)).bincount(minlength=len(self.shares)) / len(
            corpus.labels
        )

    def _chances(self, recording: Recording) -> Array:
        return self.shares.numpy()
