"""The mi-SVM baseline: one machine for each activity, on features of short windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit
from tqdm import tqdm

from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import spectral_features
from torch_wsar.data.signals.windows import take_windows
from torch_wsar.estimators import MiSVM
from torch_wsar.kernels.jit import Array
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.bags.common import LearnsFromBags, sample_bags
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.neural import pieces
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema

_DEFAULT = shipped_defaults("model/mi_svm")


class MiSVMTask(LearnsFromBags, EstimatorTask):
    """Windows are ``window`` seconds long and do not overlap. ``max_bags`` is as in :class:`ARHMMTask`."""

    def __init__(
        self,
        schema: Schema,
        window: float = _DEFAULT["window"],
        C: float = _DEFAULT["C"],
        gamma: float | str = _DEFAULT["gamma"],
        max_bags: int | None = _DEFAULT["max_bags"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        self.stride = self.shortest = max(2, round(window * schema.rate))
        self.options, self.max_bags = (C, gamma), max_bags

    def _instances(self, recording: Recording, first: int, last: int) -> Array:
        """NaN for a window with anything missing."""
        rows = self.schema.standardise(recording.values[first:last])
        windows = take_windows(rows, np.arange(0, len(rows) - self.stride + 1, self.stride), self.stride)
        return np.where(
            np.isfinite(windows.sum((1, 2))[:, None]), spectral_features(np.nan_to_num(windows)), np.nan
        )

    def bags(self, recording: Recording, labels: Sequence[Label]) -> list[Example]:
        return [
            bag for bag in super().bags(recording, labels) if np.isfinite(self._instances(*bag[:3])).any()
        ]

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        examples = self.examples(corpus)
        rng = np.random.default_rng(self.optimisation.seed)
        self.estimator = []
        bags = [self._instances(*bag[:3]) for bag in examples]
        for name in tqdm(self.schema.labels, "mi-SVM", disable=not progress, leave=False):
            flags = np.array([name in bag.target.names for bag in examples])
            if flags.all() or not flags.any():
                raise DataError(f"mi-SVM needs training bags both with and without {name!r}.")
            chosen = sample_bags(flags, self.max_bags, rng)
            self.estimator.append(MiSVM(*self.options).fit([bags[i] for i in chosen], flags[chosen]))

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
        instances = [self._instances(*bag[:3]) for bag in bags]
        return np.stack([machine.decision_function(instances) for machine in self.estimator], 1)

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        count = len(recording.times) // self.stride
        chances = np.full((count, len(self.estimator)), np.nan, np.float32)
        for _, first, last, _ in pieces(count, 10_000, 0, f"Decoding {recording.name}"):
            instances = self._instances(recording, first * self.stride, last * self.stride)
            if np.isfinite(instances).any():
                decisions = np.stack(
                    [machine.instance_decisions(instances[None])[0] for machine in self.estimator], 1
                )
                chances[first:last] = np.where(np.isfinite(decisions), expit(decisions), np.nan)
        return self.finish(
            recording, recording.times[:: self.stride][:count], self.stride / self.schema.rate, chances
        )
