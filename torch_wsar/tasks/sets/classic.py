"""Segmented classification as in chapter 7 of Lake's thesis: a mixture of cyclic HMMs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.fit import GaussianPrior, fit_gibbs, fit_hmm
from torch_wsar.fit.cycle_starts import start_cycle
from torch_wsar.nn import CyclicHMM, GaussianEmissions, Topology
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.sets.scoring import set_evidence

_MIXTURE = shipped_defaults("model/mixture")
# Of the sampler's search for a mode, and of the other methods from random starts.
_ROUNDS, _RESTARTS = 5, 5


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
        self.models: Any = nn.ModuleList(self._model(states, covariance) for _ in schema.labels)

    def _model(self, states: int, covariance: str) -> CyclicHMM:
        return CyclicHMM(GaussianEmissions(states, len(self.schema.channels), covariance, 1.0))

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
            self._fit(model, own)

    def _fit(self, model: CyclicHMM, sequences: list[Tensor]) -> None:
        seed, viterbi = self.optimisation.seed, self.method == "viterbi"
        if self.method == "gibbs":
            topology = Topology(model.prior, model.initial_prior)
            sampler = fit_gibbs(
                sequences, topology, self.prior, rounds=_ROUNDS, sweeps=self.passes, seed=seed
            )
            model.load_state_dict(sampler.models()[0].state_dict())
        else:
            start_cycle(model, sequences, viterbi, _RESTARTS, seed)
            fit_hmm(model, sequences, viterbi=viterbi, iterations=self.passes)

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        x = complete_rows(recording, self.schema)[None]
        return whole_recording(
            recording, self.schema.labels, torch.cat([model(x) for model in self.models]).softmax(0).numpy()
        )

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        return set_evidence(corpus, predictions)
