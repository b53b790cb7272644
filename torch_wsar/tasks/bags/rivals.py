"""The bag paper's rivals: one estimator for each activity, on features of short, separate windows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit
from tqdm import tqdm

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import spectral_features
from torch_wsar.data.signals.windows import take_windows
from torch_wsar.estimators import DPMIL, MiGraph, MiSVM
from torch_wsar.options.classical import DPMILOptions, MiGraphOptions, MiSVMOptions
from torch_wsar.tasks.bags.common import bags_of, over_one_half, sample_bags, score, usual_bag_seconds
from torch_wsar.tasks.core.examples import Example, bags_with_data
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import EstimatorPredictor
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.training.trainer import Training

# A ratio of densities can be hundreds of nats, and float32 would tie all such frames at 0 or 1.
_DENSITY_SCALE = 20.0


class Rival(EstimatorPredictor):
    @property
    def stride(self) -> int:
        return max(2, round(self.settings.window * self.schema.rate))

    def _new_estimator(self, seed: int) -> Any:
        if self.settings.kind == "dpmil":
            return DPMIL(self.settings.components, random_state=seed)
        return (MiGraph if self.settings.kind == "mi_graph" else MiSVM)(self.settings.C, self.settings.gamma)

    def _chances(self, estimator: Any, instances: Array) -> Array:
        """For consecutive windows, of which some are not missing. miGraph judges whole stretches of them."""
        if not isinstance(estimator, MiGraph):
            scale = _DENSITY_SCALE if isinstance(estimator, DPMIL) else 1.0
            return np.asarray(expit(estimator.instance_decisions(instances[None])[0] / scale))
        size = max(1, round(self.settings.stretch * self.schema.rate / self.stride))
        bags = np.split(instances, range(size, len(instances), size))
        usable = [i for i, bag in enumerate(bags) if np.isfinite(bag).any()]
        chances = np.zeros(len(bags))
        chances[usable] = expit(estimator.decision_function([bags[i] for i in usable]))
        return chances.repeat(size)[: len(instances)]

    def _instances(self, recording: Recording, first: int, last: int) -> Array:
        """NaN for a window with anything missing."""
        rows = self.schema.standardise(recording.values[first:last])
        windows = take_windows(rows, np.arange(0, len(rows) - self.stride + 1, self.stride), self.stride)
        return np.where(
            np.isfinite(windows.sum((1, 2))[:, None]), spectral_features(np.nan_to_num(windows)), np.nan
        )

    def bags(self, recording: Recording, labels: Sequence[Label]) -> list[Example]:
        return [
            bag
            for bag in bags_with_data(recording, labels, self.stride)
            if np.isfinite(self._instances(*bag[:3])).any()
        ]

    def fit(self, corpus: Corpus, training: Training) -> None:
        examples, rng, self.estimator = bags_of(corpus, self.bags), np.random.default_rng(training.seed), []
        bags = [self._instances(*bag[:3]) for bag in examples]
        for name in tqdm(
            self.schema.labels, "Activities", disable=not training.options.progress, leave=False
        ):
            flags = np.array([name in bag.target.names for bag in examples])
            if flags.all() or not flags.any():
                raise DataError(f"This model needs training bags both with and without {name!r}.")
            chosen = sample_bags(flags, self.settings.max_bags, rng)
            self.estimator.append(
                self._new_estimator(training.seed).fit([bags[i] for i in chosen], flags[chosen])
            )

    def bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        instances = [self._instances(*bag[:3]) for bag in bags]
        return np.stack([machine.decision_function(instances) for machine in self.estimator], 1)

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        count = len(recording.times) // self.stride
        chances = np.full((count, len(self.estimator)), np.nan, np.float32)
        for _, first, last, _ in pieces(count, 10_000, 0, f"Decoding {recording.name}"):
            instances = self._instances(recording, first * self.stride, last * self.stride)
            present = np.isfinite(instances[:, :1])
            if present.any():
                found = np.stack([self._chances(machine, instances) for machine in self.estimator], 1)
                chances[first:last] = np.where(present, found, np.nan)
        times, step = recording.times[:: self.stride][:count], self.stride / self.schema.rate
        return over_one_half(Prediction(recording, self.schema.labels, times, step, chances))


MI_SVM = Recipe(("bags",), MiSVMOptions, Rival, score=score)
DP_MIL = replace(MI_SVM, settings=DPMILOptions)
MI_GRAPH = replace(
    MI_SVM,
    settings=MiGraphOptions,
    measure=lambda options, setup: replace(
        options, stretch=options.stretch or usual_bag_seconds(setup.corpus)
    ),
    score=lambda predictor, corpus, predictions: score(predictor, corpus.without_truth(), predictions),
)
