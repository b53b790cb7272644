"""Segmented classification as in chapter 7 of Lake's thesis: a mixture of cyclic HMMs, and a forest."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.data.signals.features import periodicity_features
from torch_wsar.data.signals.windows import take_windows, window_starts
from torch_wsar.estimators import make_learner
from torch_wsar.fit import GaussianPrior, fit_gibbs, fit_hmm
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import CyclicHMM, GaussianEmissions, cyclic_topology
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.sets.scoring import set_evidence

_FOREST = shipped_defaults("model/forest")
_MIXTURE = shipped_defaults("model/mixture")


def whole_recording(recording: Recording, labels: list[str], chances: Array) -> Prediction:
    """One verdict for all of a recording, as one frame and one segment."""
    start, best = float(recording.times[0]), int(chances.argmax())
    segment = Segment(start, recording.end, labels[best], float(chances[best]))
    return Prediction(
        recording,
        labels,
        np.array([start]),
        recording.end - start,
        chances[None].astype(np.float32),
        [segment],
    )


def complete_rows(recording: Recording, schema: Schema) -> Tensor:
    x = schema.standardise(recording.values)
    if not np.isfinite(x).all(1).any():
        raise DataError(f"{recording.name}: every row has a missing value.")
    return torch.from_numpy(x[np.isfinite(x).all(1)])


class MixtureTask(Task):
    """A generative cyclic HMM for each class, fitted by ``method``: viterbi, baum_welch or gibbs."""

    kinds = ("sets",)
    stepwise = conditions = False

    def __init__(
        self,
        schema: Schema,
        method: str = _MIXTURE["method"],
        states: int = _MIXTURE["states"],
        covariance: str = _MIXTURE["covariance"],
        iterations: int = _MIXTURE["iterations"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        if method not in ("viterbi", "baum_welch", "gibbs"):
            raise ValueError(f"model.method must be viterbi, baum_welch or gibbs, not {method!r}.")
        self.method = method
        self.passes = iterations
        self.prior = GaussianPrior(len(schema.channels), covariance, 0.1, 10.0)
        self.models: Any = nn.ModuleList(
            CyclicHMM(GaussianEmissions(states, len(schema.channels), covariance, 1.0)) for _ in schema.labels
        )

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        for name, model in zip(
            tqdm(self.schema.labels, "Classes", disable=not progress, leave=False), self.models, strict=True
        ):
            own = [
                complete_rows(corpus.recordings[label.recording], self.schema)
                for label in corpus.labels
                if label.names == (name,)
            ]
            if not own:
                model.emissions.means.data.fill_(1e3)  # Never seen, so never predicted.
                continue
            # All three methods start from the sampler's search, which finds the period.
            sweeps = self.passes * (self.method == "gibbs")
            sampler = fit_gibbs(
                own,
                cyclic_topology(model.cycle_states),
                self.prior,
                rounds=5,
                sweeps=sweeps,
                seed=self.optimisation.seed,
            )
            model.load_state_dict(sampler.models()[0].state_dict())
            if self.method != "gibbs":
                fit_hmm(model, own, viterbi=self.method == "viterbi", iterations=self.passes)

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        x = complete_rows(recording, self.schema)[None]
        return whole_recording(
            recording, self.schema.labels, torch.cat([model(x) for model in self.models]).softmax(0).numpy()
        )

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return set_evidence(corpus, predictions)


class ForestTask(EstimatorTask):
    """The thesis's baseline: a forest on windows of ``window`` seconds, averaged over the recording."""

    kinds = ("sets",)

    def __init__(self, schema: Schema, window: float = _FOREST["window"], **base: Any) -> None:
        super().__init__(schema, **base)
        self.size = max(4, round(window * schema.rate))

    def _features(self, recording: Recording) -> Array:
        starts = window_starts(recording, self.size, self.size // 4)
        if not len(starts):
            raise DataError(f"{recording.name}: it has no unbroken stretch as long as model.window.")
        return periodicity_features(
            take_windows(np.nan_to_num(self.schema.standardise(recording.values)), starts, self.size)
        )

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        features = [self._features(corpus.recordings[label.recording]) for label in corpus.labels]
        classes = np.repeat(
            [self.schema.labels.index(label.names[0]) for label in corpus.labels], list(map(len, features))
        )
        self.estimator = make_learner("forest", len(classes), self.optimisation.seed, min_samples_leaf=5).fit(
            np.concatenate(features), classes
        )

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        chances = np.zeros(len(self.schema.labels))
        chances[self.estimator.classes_] = self.estimator.predict_proba(self._features(recording)).mean(0)
        return whole_recording(recording, self.schema.labels, chances)

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return set_evidence(corpus, predictions)
