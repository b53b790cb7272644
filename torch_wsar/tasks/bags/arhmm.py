"""ARHMM-MIL and MARMIL of Guan, Raich and Wong: one model for each activity, fitted by EM."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid
from tqdm import tqdm

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.fit.bag_em import BagEM
from torch_wsar.fit.bag_labels import fit_bag_labels
from torch_wsar.fit.batches import padded_batches
from torch_wsar.nn import ARHMMMIL
from torch_wsar.options.classical import ARHMMOptions
from torch_wsar.tasks.bags.common import bags_of, flags_of, over_one_half, sample_bags, score
from torch_wsar.tasks.core.examples import Example, bags_with_data
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.training.trainer import Training

# Restarts are compared on a sample of this many bags, since each is a run of EM.
_RESTART_BAGS = 150


class ARHMMs(Predictor):
    conditions = True

    def __init__(self, settings: ARHMMOptions, schema: Schema) -> None:
        super().__init__(settings, schema)
        sizes = len(schema.channels), settings.states, settings.order
        options = {key: getattr(settings, key) for key in ("independent", "blur", "level", "evidence")}
        #: The first member's model of each activity, then the second's, and so on.
        self.models: Any = nn.ModuleList(
            ARHMMMIL(*sizes, **options) for _ in range(settings.members * len(schema.labels))
        )

    def _flags(self, label: Label) -> Array:
        return np.tile(flags_of(label, self.schema.labels), self.settings.members)

    def _by_member(self, values: list[Tensor]) -> Tensor:
        """``[n, members, activities]`` from each model's ``[n]``."""
        return torch.stack(values, 1).unflatten(1, (self.settings.members, -1))

    def _rows(self, recording: Recording, first: int, last: int) -> Tensor:
        return torch.from_numpy(np.nan_to_num(self.schema.standardise(recording.values[first:last])))

    def bags(self, recording: Recording, labels: Sequence[Label]) -> list[Example]:
        return bags_with_data(recording, labels, self.settings.order + 1)

    def fit(self, corpus: Corpus, training: Training) -> None:
        settings, seed, history = self.settings, training.seed, []
        bags = [
            bag
            for bag in bags_of(corpus, self.bags)
            if np.isfinite(bag.recording.values[bag.first : bag.last]).all()
        ]
        if not bags:
            raise DataError("There is nothing to train on: every bag is too short, or has a missing value.")
        flags, em = np.stack([self._flags(bag.target) for bag in bags]), BagEM(settings.beta, settings.zeta)
        for_em, for_starts = np.random.default_rng(seed), np.random.default_rng(seed)
        for column, model in enumerate(
            tqdm(self.models, "EM", disable=not training.options.progress, leave=False)
        ):
            chosen = np.sort(sample_bags(flags[:, column], settings.max_bags or None, for_em))
            rows, labels = [self._rows(*bags[i][:3]) for i in chosen], torch.from_numpy(flags[chosen, column])
            few = sample_bags(labels.numpy(), _RESTART_BAGS // 2, for_starts)
            em.restart(
                model, [rows[i] for i in few], labels[few], max(1, settings.restarts), 1, seed + column
            )
            history.append(em.run(model, rows, labels, settings.iterations))
            if steps := settings.discriminative_steps:
                rows, member = [self._rows(*bag[:3]) for bag in bags], column // len(self.schema.labels)
                fit_bag_labels(
                    model, rows, torch.from_numpy(flags[:, column]), steps=steps, seed=seed + member
                )
        self.history = {"log_posterior": np.sum(history, 0).tolist()}

    def bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        logits = np.empty((len(bags), len(self.schema.labels)))
        for own, x, lengths in padded_batches([self._rows(*bag[:3]) for bag in bags]):
            each = self._by_member([model.bag_logits(x, lengths) for model in self.models])
            logits[own] = logsigmoid(each).logsumexp(1) - logsigmoid(-each).logsumexp(1)
        return logits

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        if len(recording.times) <= self.settings.order:
            raise DataError(f"{recording.name}: the model needs more than {self.settings.order} rows.")
        chances = np.empty((len(recording.times), len(self.schema.labels)), np.float32)
        for low, first, last, high in pieces(len(chances), 200_000, 1000, f"Decoding {recording.name}"):
            x = self._rows(recording, low, high)[None]
            each = [model.instance_probabilities(x)[0, first - low : last - low] for model in self.models]
            chances[first:last] = self._by_member(each).mean(1)
        for bag in self.bags(recording, labels):
            x, flags = self._rows(*bag[:3])[None], torch.from_numpy(self._flags(bag.target))
            each = [
                model.instance_probabilities(x, flag[None])[0]
                for model, flag in zip(self.models, flags, strict=True)
            ]
            chances[bag.first : bag.last] = self._by_member(each).mean(1)
        chances[np.isnan(recording.values).all(1)] = np.nan
        return over_one_half(
            Prediction(recording, self.schema.labels, recording.times, 1 / self.schema.rate, chances)
        )


ARHMM = Recipe(("bags",), ARHMMOptions, ARHMMs, score=score)
