"""The bag paper's rivals: one estimator for each activity, on features of short windows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import spectral_features
from torch_wsar.data.signals.windows import take_windows
from torch_wsar.estimators import DPMIL, MiGraph, MiSVM
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.bags.common import LearnsFromBags, sample_bags, usual_bag_seconds
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.neural import pieces
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate

_SVM, _DPMIL = shipped_defaults("model/mi_svm"), shipped_defaults("model/dpmil")
# A ratio of densities can be hundreds of nats, and float32 would tie all such frames at 0 or 1.
_DENSITY_SCALE = 20.0


class _WindowTask(LearnsFromBags, EstimatorTask):
    """Windows are ``window`` seconds long and do not overlap. ``max_bags`` is as in :class:`ARHMMTask`."""

    def __init__(self, schema: Schema, window: float, max_bags: int | None, **base: Any) -> None:
        super().__init__(schema, **base)
        self.stride = self.shortest = max(2, round(window * schema.rate))
        self.max_bags = max_bags

    def _make_estimator(self) -> Any:
        raise NotImplementedError

    def _chances(self, estimator: Any, instances: Array) -> Array:
        """For consecutive windows, of which some are not missing."""
        return np.asarray(expit(estimator.instance_decisions(instances[None])[0]))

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
        for name in tqdm(self.schema.labels, "Activities", disable=not progress, leave=False):
            flags = np.array([name in bag.target.names for bag in examples])
            if flags.all() or not flags.any():
                raise DataError(f"This model needs training bags both with and without {name!r}.")
            chosen = sample_bags(flags, self.max_bags, rng)
            self.estimator.append(self._make_estimator().fit([bags[i] for i in chosen], flags[chosen]))

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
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
        return self.finish(
            recording, recording.times[:: self.stride][:count], self.stride / self.schema.rate, chances
        )


class MiSVMTask(_WindowTask):
    """A :class:`MiSVM` for each activity, on windows of ``window`` seconds."""

    def __init__(
        self,
        schema: Schema,
        window: float = _SVM["window"],
        C: float = _SVM["C"],
        gamma: float | str = _SVM["gamma"],
        max_bags: int | None = _SVM["max_bags"],
        **base: Any,
    ) -> None:
        super().__init__(schema, window, max_bags, **base)
        self.options = C, gamma

    def _make_estimator(self) -> Any:
        return MiSVM(*self.options)


class MiGraphTask(MiSVMTask):
    """A :class:`MiGraph` for each activity. It judges stretches as long as the usual bag, and no frames."""

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"bag_seconds": usual_bag_seconds(corpus)}

    def _make_estimator(self) -> Any:
        return MiGraph(*self.options)

    def _chances(self, estimator: Any, instances: Array) -> Array:
        size = max(1, round(self.schema.settings["bag_seconds"] * self.schema.rate / self.stride))
        bags = np.split(instances, range(size, len(instances), size))
        usable = [i for i, bag in enumerate(bags) if np.isfinite(bag).any()]
        chances = np.zeros(len(bags))
        chances[usable] = expit(estimator.decision_function([bags[i] for i in usable]))
        return chances.repeat(size)[: len(instances)]

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return super().evidence(corpus.without_truth(), predictions)


class DPMILTask(_WindowTask):
    """A :class:`DPMIL` for each activity, on windows of ``window`` seconds."""

    def __init__(
        self,
        schema: Schema,
        window: float = _DPMIL["window"],
        components: int = _DPMIL["components"],
        max_bags: int | None = _DPMIL["max_bags"],
        **base: Any,
    ) -> None:
        super().__init__(schema, window, max_bags, **base)
        self.components = components

    def _make_estimator(self) -> Any:
        return DPMIL(self.components, random_state=self.optimisation.seed)

    def _chances(self, estimator: Any, instances: Array) -> Array:
        return np.asarray(expit(estimator.instance_decisions(instances[None])[0] / _DENSITY_SCALE))
