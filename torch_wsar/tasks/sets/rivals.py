"""The cyclic HMMs' rivals in chapter 7 of Lake's thesis: a forest, a perceptron, and the commonest class."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import periodicity_features
from torch_wsar.data.signals.windows import take_windows, window_starts
from torch_wsar.estimators import make_learner
from torch_wsar.fit import Perceptron, fit_perceptron
from torch_wsar.options.classical import CommonestOptions, ForestOptions, PerceptronOptions
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import EstimatorPredictor, Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.sets.classic import score, whole_recording
from torch_wsar.tasks.training.trainer import Training


def _window_rows(model: Predictor) -> int:
    return max(4, round(model.settings.window * model.schema.rate))


def _features(model: Predictor, recording: Recording) -> Array:
    size = _window_rows(model)
    if not len(starts := window_starts(recording, size, size // 4)):
        raise DataError(f"{recording.name}: it has no unbroken stretch as long as model.window.")
    return periodicity_features(
        take_windows(np.nan_to_num(model.schema.standardise(recording.values)), starts, size)
    )


def _classes(model: Predictor, corpus: Corpus) -> list[int]:
    return [model.schema.labels.index(label.names[0]) for label in corpus.labels]


class Forest(EstimatorPredictor):
    """On windows, averaged over the recording."""

    def fit(self, corpus: Corpus, training: Training) -> None:
        features = [_features(self, corpus.recordings[label.recording]) for label in corpus.labels]
        classes = np.repeat(_classes(self, corpus), list(map(len, features)))
        forest = make_learner("forest", len(classes), training.seed, min_samples_leaf=5)
        self.estimator = forest.fit(np.concatenate(features), classes)

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        chances = np.zeros(len(self.schema.labels))
        chances[self.estimator.classes_] = self.estimator.predict_proba(_features(self, recording)).mean(0)
        return whole_recording(recording, self.schema.labels, chances)


class VotingPerceptron(Predictor):
    """An averaged structured perceptron on the forest's windows, whose best path votes on the class."""

    scaling: Tensor
    weights: Tensor
    transitions: Tensor

    def __init__(self, settings: PerceptronOptions, schema: Schema) -> None:
        super().__init__(settings, schema)
        features = periodicity_features(np.zeros((1, len(schema.channels), _window_rows(self)))).shape[1]
        self.register_buffer("scaling", torch.ones(2, features))
        self.register_buffer("weights", torch.zeros(features + 1, len(schema.labels)))
        self.register_buffer("transitions", torch.zeros(len(schema.labels), len(schema.labels)))

    def _scaled(self, features: Array) -> Tensor:
        standardised = (torch.from_numpy(features).float() - self.scaling[0]) / self.scaling[1]
        return torch.nn.functional.pad(standardised, (0, 1), value=1.0)

    def fit(self, corpus: Corpus, training: Training) -> None:
        features = [_features(self, corpus.recordings[label.recording]) for label in corpus.labels]
        windows, classes = np.concatenate(features), len(self.schema.labels)
        self.scaling.copy_(torch.from_numpy(np.stack([windows.mean(0), windows.std(0).clip(1e-6)])))
        paths = [
            torch.full((len(own),), label)
            for own, label in zip(features, _classes(self, corpus), strict=True)
        ]
        self.weights, self.transitions = fit_perceptron(
            list(map(self._scaled, features)), paths, classes, epochs=self.settings.epochs, seed=training.seed
        )

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        path = Perceptron(self.weights, self.transitions).best_path(self._scaled(_features(self, recording)))
        votes = path.bincount(minlength=len(self.schema.labels)).numpy()
        return whole_recording(recording, self.schema.labels, votes / len(path))


class Commonest(Predictor):
    """Always answers with each class's share of the training sets."""

    shares: Tensor

    def __init__(self, settings: CommonestOptions, schema: Schema) -> None:
        super().__init__(settings, schema)
        self.register_buffer("shares", torch.zeros(len(schema.labels)))

    def fit(self, corpus: Corpus, training: Training) -> None:
        self.shares = torch.tensor(_classes(self, corpus)).bincount(minlength=len(self.shares)) / len(
            corpus.labels
        )

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        return whole_recording(recording, self.schema.labels, self.shares.numpy())


FOREST = Recipe(("sets",), ForestOptions, Forest, score=score)
PERCEPTRON = Recipe(("sets",), PerceptronOptions, VotingPerceptron, score=score)
COMMONEST = Recipe(("sets",), CommonestOptions, Commonest, score=score)
