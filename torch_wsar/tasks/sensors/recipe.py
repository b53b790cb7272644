"""HAR-MIL (Bagci Das and Birant 2023), and a discriminant: classify each window from a bag of its sensors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.estimators import ConcatenatedBags, MIWrapper, SensorDiscriminant, SimpleMI, make_learner
from torch_wsar.options.classical import DiscriminantOptions, WrapperOptions
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import EstimatorPredictor
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.scoring.cases import window_cases
from torch_wsar.tasks.scoring.pooling import MetricUpdate, cases_of, confusion_of, mean_of
from torch_wsar.tasks.sensors.faults import FAULTS
from torch_wsar.tasks.sensors.windows import as_windows, instances, labelled, sensor_bags, sensors_among
from torch_wsar.tasks.training.trainer import Training


class SensorClassifier(EstimatorPredictor):
    def _new_estimator(self, bags: int, seed: int) -> Any:
        settings = self.settings
        if isinstance(settings, DiscriminantOptions):
            return SensorDiscriminant(settings.shrinkage)
        learner = make_learner(bags=bags, seed=seed, **settings.learner or {"name": "forest"})
        if settings.method == "concatenate":
            return ConcatenatedBags(learner)
        return (
            SimpleMI(learner, settings.pooling)
            if settings.method == "simple_mi"
            else MIWrapper(learner, settings.pooling, seed)
        )

    def fit(self, corpus: Corpus, training: Training) -> None:
        bags, classes = labelled(self.settings, corpus, self.schema.labels)
        self.estimator = self._new_estimator(len(bags), training.seed).fit(bags, classes)

    def classify(self, bags: Array) -> Array:
        """``[bags, labels]`` probabilities, for bags that are not empty."""
        chances = np.zeros((len(bags), len(self.schema.labels)))
        chances[:, self.estimator.classes_] = self.estimator.predict_proba(bags)
        return chances

    def chances(self, bags: Array) -> Array:
        chances = np.full((len(bags), len(self.schema.labels)), np.nan, np.float32)
        usable = np.flatnonzero(np.isfinite(bags[..., 0]).any(1))
        for first in range(0, len(usable), 20_000):
            chances[usable[first : first + 20_000]] = self.classify(bags[usable[first : first + 20_000]])
        return chances

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        found = sensor_bags(self.settings, recording)
        if not len(found.starts):
            raise DataError(f"{recording.name}: it has no unbroken stretch of {self.settings.window:g} s.")
        step = max(1, int(found.size * (1 - self.settings.overlap)))
        chances = self.chances(instances(self.settings, found))
        # Each window speaks for the step at its middle. A gap gets a frame of NaN, which ends a segment.
        times = recording.times[found.starts] + (found.size - step) / 2 / self.schema.rate
        breaks = np.flatnonzero(np.diff(times) > 1.5 * step / self.schema.rate) + 1
        times = np.insert(times, breaks, times[breaks - 1] + step / self.schema.rate)
        chances = np.insert(chances, breaks, np.nan, 0)
        prediction = Prediction(recording, self.schema.labels, times, step / self.schema.rate, chances)
        best = np.nan_to_num(chances).argmax(1)
        for column in range(len(self.schema.labels)):
            prediction.add_runs(column, best == column)
        return prediction


def _score(
    model: SensorClassifier, corpus: Corpus, predictions: Sequence[Prediction]
) -> Iterator[MetricUpdate]:
    """The shuffled folds, which bring no predictions, are not scored with dead sensors."""
    sensors = model.settings.sensors if predictions and len(model.settings.sensors) > 1 else ()
    failures = [(sensor, fault) for sensor in sensors for fault in ("without", *FAULTS)]
    for dead in (None, *failures) if corpus.labels else ():
        bags, true = labelled(model.settings, corpus, model.schema.labels, dead)
        found = np.nan_to_num(model.chances(bags)).argmax(1)
        yield mean_of(f"accuracy_{dead[1]}_{dead[0]}" if dead else "accuracy", found == true)
        if not dead:
            yield confusion_of(found, true, len(model.schema.labels))
    for prediction in predictions:
        yield cases_of(window_cases(prediction, corpus.labels_of[prediction.recording.name]))


DISCRIMINANT = Recipe(
    ("sets", "bags"),
    DiscriminantOptions,
    SensorClassifier,
    score=_score,
    measure=lambda options, setup: replace(
        options, sensors=sensors_among(setup.schema.channels, options.sensors)
    ),
    adapt=as_windows,
    independent_labels=True,
)
WRAPPER = replace(
    DISCRIMINANT,
    settings=WrapperOptions,
    ignored=lambda options, *_: (
        {"pooling": "under model.method=concatenate"} if options.method == "concatenate" else {}
    ),
)
