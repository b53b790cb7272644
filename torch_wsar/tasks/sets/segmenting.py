"""Find where a set lies, with no boundaries to learn from: chapter 8 of Lake's thesis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.nn import CyclicHMM, GaussianEmissions, RestCycleRest
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.sets.classic import MixtureTask, complete_rows
from torch_wsar.tasks.sets.scoring import boundary_evidence, set_evidence

_DEFAULT = shipped_defaults("model/rest_cycle_rest")


class SegmentingTask(MixtureTask):
    """A :class:`MixtureTask` of :class:`RestCycleRest` models, whose best path gives the set and its laps."""

    conditions = True

    def __init__(
        self,
        schema: Schema,
        rest_states: int = _DEFAULT["rest_states"],
        **options: Any,
    ) -> None:
        if rest_states < 1:
            raise ValueError(f"model.rest_states must be at least 1, not {rest_states}.")
        self.rest_states = rest_states
        super().__init__(schema, **options)

    def _model(self, states: int, covariance: str) -> CyclicHMM:
        emissions = GaussianEmissions(
            states + 2 * self.rest_states, len(self.schema.channels), covariance, 1.0
        )
        return RestCycleRest(emissions, self.rest_states)

    @on_host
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

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        yield from set_evidence(corpus, predictions)
        yield from boundary_evidence(corpus, (self.predict(*labelled) for labelled in corpus.with_labels()))
