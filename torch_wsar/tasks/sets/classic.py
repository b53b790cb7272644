"""Lake's thesis: a cyclic HMM for each class names a set (chapter 7), and finds where it lies (chapter 8)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording, Span
from torch_wsar.fit import GaussianPrior, fit_gibbs, fit_hmm
from torch_wsar.fit.cycle_starts import start_cycle
from torch_wsar.nn import CyclicHMM, GaussianEmissions, RestCycleRest, Topology
from torch_wsar.options.classical import MixtureOptions, SegmentingOptions
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.scoring.pooling import MetricUpdate
from torch_wsar.tasks.scoring.sets import boundary_updates, set_updates
from torch_wsar.tasks.training.trainer import Training

# Of the sampler's search for a mode, and of the other methods from random starts.
_ROUNDS, _RESTARTS = 5, 5


def whole_recording(recording: Recording, labels: list[str], chances: Array) -> Prediction:
    """One verdict for all of a recording, as one frame and one segment."""
    start, best = float(recording.times[0]), int(chances.argmax())
    segment = Segment(start, recording.end, labels[best], float(chances[best]))
    chances = chances[None].astype(np.float32)
    return Prediction(recording, labels, np.array([start]), recording.end - start, chances, [segment])


def complete_rows(recording: Recording, schema: Schema) -> Tensor:
    x = schema.standardise(recording.values)
    if not np.isfinite(x).all(1).any():
        raise DataError(f"{recording.name}: every row has a missing value.")
    return torch.from_numpy(x[np.isfinite(x).all(1)])


def score(_: Predictor, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    return set_updates(corpus, predictions)


class Mixture(Predictor):
    def __init__(self, settings: MixtureOptions, schema: Schema) -> None:
        super().__init__(settings, schema)
        self.models: Any = nn.ModuleList(self._model() for _ in schema.labels)

    def _model(self) -> CyclicHMM:
        rests = getattr(self.settings, "rest_states", 0)
        emissions = GaussianEmissions(
            self.settings.states + 2 * rests, len(self.schema.channels), self.settings.covariance, 1.0
        )
        return RestCycleRest(emissions, rests) if rests else CyclicHMM(emissions)

    def fit(self, corpus: Corpus, training: Training) -> None:
        settings, seed, viterbi = self.settings, training.seed, self.settings.method == "viterbi"
        names = tqdm(self.schema.labels, "Classes", disable=not training.options.progress, leave=False)
        for name, model in zip(names, self.models, strict=True):
            sets = [
                complete_rows(corpus.recordings[one.recording], self.schema)
                for one in corpus.labels
                if one.names == (name,)
            ]
            if not sets:
                model.emissions.means.data.fill_(1e3)  # Never seen, so never predicted.
            elif settings.method == "gibbs":
                priors = (
                    Topology(model.prior, model.initial_prior),
                    GaussianPrior(len(self.schema.channels), settings.covariance, 0.1, 10.0),
                )
                sampler = fit_gibbs(sets, *priors, rounds=_ROUNDS, sweeps=settings.iterations, seed=seed)
                model.load_state_dict(sampler.models()[0].state_dict())
            else:
                start_cycle(model, sets, viterbi, _RESTARTS, seed)
                fit_hmm(model, sets, viterbi=viterbi, iterations=settings.iterations)

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        x = complete_rows(recording, self.schema)[None]
        return whole_recording(
            recording, self.schema.labels, torch.cat([model(x) for model in self.models]).softmax(0).numpy()
        )


class Segmenter(Mixture):
    """Its best path through rest, cycle and rest gives the set and its laps."""

    conditions = True

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        x, names, step = complete_rows(recording, self.schema)[None], self.schema.labels, 1 / self.schema.rate
        belief = torch.cat([model(x) for model in self.models]).softmax(0).numpy()
        if labels:
            belief = np.eye(len(names))[names.index(labels[0].names[0])]
        best, rows = int(belief.argmax()), np.flatnonzero(np.isfinite(recording.values).all(1))
        ((start, end, laps),) = self.models[best].repeats(x)
        chances = np.full((len(recording.times), len(names)), np.nan, np.float32)
        chances[rows], chances[rows[start:end]] = 0, belief
        prediction = Prediction(recording, names, recording.times, step, chances)

        def seconds(first: int, last: int) -> tuple[float, float]:
            return float(recording.times[rows[first]]), float(recording.times[rows[last - 1]] + step)

        if end > start:
            prediction.segments.append(
                Segment(*seconds(start, end), names[best], float(belief[best]), len(laps))
            )
            prediction.repetitions += [Span(*seconds(*lap), names[best]) for lap in laps]
        return prediction


def _score_segments(
    predictor: Segmenter, corpus: Corpus, predictions: Sequence[Prediction]
) -> Iterator[MetricUpdate]:
    yield from set_updates(corpus, predictions)
    yield from boundary_updates(corpus, (predictor.predict(*labelled) for labelled in corpus.with_labels()))


MIXTURE = Recipe(("sets",), MixtureOptions, Mixture, score=score)
SEGMENTER = Recipe(("sets",), SegmentingOptions, Segmenter, score=_score_segments)
