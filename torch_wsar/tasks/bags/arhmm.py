"""ARHMM-MIL and MARMIL as a task: one model for each activity, and one EM iteration an epoch."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording
from torch_wsar.fit.bag_em import BagEM
from torch_wsar.fit.bag_labels import fit_bag_labels
from torch_wsar.fit.batches import padded_batches, summed
from torch_wsar.lightning.learner import Batch
from torch_wsar.nn import ARHMMMIL
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.bags.common import LearnsFromBags, sample_bags
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.neural import pieces
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema

_DEFAULT = shipped_defaults("model/arhmm")
# Restarts are compared on a sample of this many bags, since each is a run of EM.
_RESTART_BAGS = 150


class ARHMMTask(LearnsFromBags):
    """The options are those of :class:`ARHMMMIL` and :func:`fit_bags`.

    Args:
        max_bags: Each activity learns from at most this many of its positive bags, and as many
            negative ones, chosen at random. None uses all.
        discriminative_steps: Of :func:`fit_bag_labels` after EM, on all the bags.
        members: So many models are fitted for each activity, from their own starts and samples of
            bags, and their probabilities are averaged.
    """

    whole_passes = True

    def __init__(
        self,
        schema: Schema,
        states: int = _DEFAULT["states"],
        order: int = _DEFAULT["order"],
        independent: bool = _DEFAULT["independent"],
        blur: float = _DEFAULT["blur"],
        iterations: int = _DEFAULT["iterations"],
        restarts: int = _DEFAULT["restarts"],
        beta: float = _DEFAULT["beta"],
        zeta: float = _DEFAULT["zeta"],
        max_bags: int | None = _DEFAULT["max_bags"],
        level: float = _DEFAULT["level"],
        evidence: float = _DEFAULT["evidence"],
        discriminative_steps: int = _DEFAULT["discriminative_steps"],
        members: int = _DEFAULT["members"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        if not (isinstance(members, int) and members >= 1):
            raise ValueError(f"model.members is {members!r}, but must be a whole number above zero.")
        self.automatic_optimization = False
        self.members = members
        self.iterations = iterations
        self.restarts = restarts
        self.max_bags = max_bags
        self.discriminative_steps = discriminative_steps
        #: Every usable bag that has been seen, by recording; once training begins, only the training ones.
        self._all_bags: dict[str, list[Example]] = {}
        self.shortest = order + 1
        self.em, self._totals = BagEM(beta, zeta), dict[int, list[Tensor]]()
        #: The first member's model of each activity, then the second's, and so on.
        self.models: Any = nn.ModuleList(
            ARHMMMIL(
                len(schema.channels),
                states,
                order,
                independent=independent,
                blur=blur,
                level=level,
                evidence=evidence,
            )
            for _ in range(members * len(schema.labels))
        )

    def _model_flags(self, label: Label) -> Array:
        return np.tile(self.flags(label), self.members)

    def _by_member(self, values: list[Tensor]) -> Tensor:
        """``[n, members, activities]`` from each model's ``[n]``."""
        return torch.stack(values, 1).unflatten(1, (self.members, -1))

    def _rows(self, recording: Recording, first: int, last: int) -> Tensor:
        return torch.from_numpy(np.nan_to_num(self.schema.standardise(recording.values[first:last])))

    def examples(self, corpus: Corpus) -> list[Example]:
        """A bag's target is its labels, with -1 for each model that does not learn from it."""
        bags = [
            bag
            for bag in super().examples(corpus)
            if np.isfinite(bag.recording.values[bag.first : bag.last]).all()
        ]
        if self.discriminative_steps:
            by_recording = groupby(bags, lambda bag: bag.recording.name)
            self._all_bags |= {name: list(own) for name, own in by_recording}
        flags = np.array([self._model_flags(bag.target) for bag in bags]).reshape(len(bags), len(self.models))
        rng, targets = np.random.default_rng(self.optimisation.seed), np.full_like(flags, -1)
        for column in range(len(self.models)):
            chosen = sample_bags(flags[:, column], self.max_bags or None, rng)
            targets[chosen, column] = flags[chosen, column]
        return [
            bag._replace(target=target)
            for bag, target in zip(bags, targets, strict=True)
            if target.max() >= 0
        ]

    def begin(self, examples: Sequence[Example]) -> None:
        rng, training = (
            np.random.default_rng(self.optimisation.seed),
            {bag.recording.name for bag in examples},
        )
        self._all_bags = {name: own for name, own in self._all_bags.items() if name in training}
        for column, model in enumerate(self.models):
            flags = np.array([bag.target[column] for bag in examples])
            chosen = [examples[i] for i in sample_bags(flags, _RESTART_BAGS // 2, rng)]
            labels = torch.tensor([bag.target[column] for bag in chosen])
            self.em.restart(
                model,
                [self._rows(*bag[:3]) for bag in chosen],
                labels,
                max(1, self.restarts),
                1,
                self.optimisation.seed + column,
            )

    def end(self) -> None:
        bags, self._all_bags = [bag for own in self._all_bags.values() for bag in own], {}
        if not bags:
            return
        rows = [self._rows(*bag[:3]) for bag in bags]
        flags = torch.from_numpy(np.stack([self._model_flags(bag.target) for bag in bags]))
        for column, model in enumerate(self.models):
            seed = self.optimisation.seed + column // len(self.schema.labels)
            fit_bag_labels(model, rows, flags[:, column], steps=self.discriminative_steps, seed=seed)

    def frames_in(self, example: Example) -> float:
        return super().frames_in(example) / 20  # Batches only bound the memory here, so they can be large.

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        return {
            "x": self._rows(*example[:3]).numpy(),
            "length": np.array(example.last - example.first),
            "labels": example.target,
        }

    def log_likelihood(self, batch: Batch) -> Tensor:
        """Of the labels given the signal, which is what validation should judge."""
        logits = torch.stack([model.bag_logits(batch["x"], batch["length"]) for model in self.models], 1)
        return logsigmoid(torch.where(batch["labels"] == 1, logits, -logits)) * (batch["labels"] >= 0)

    def training_step(self, batch: Batch, index: int) -> None:
        for column, model in enumerate(self.models):
            used = (batch["labels"][:, column] >= 0) & (batch["weight"] > 0)
            own = self.em.expect(
                model, batch["x"][used], batch["labels"][used, column], batch["length"][used]
            )
            self._totals[column] = (
                summed(iter([own, self._totals[column]])) if column in self._totals else own
            )

    def on_train_epoch_end(self) -> None:
        objective = 0.0
        for column, model in enumerate(self.models):
            value, *statistics = (
                self.trainer.strategy.reduce(part, reduce_op="sum") for part in self._totals.pop(column)
            )
            objective += float(value + self.em.log_prior(model))
            self.em.maximise(model, statistics)
        self.history.setdefault("log_posterior", []).append(objective)
        super().on_train_epoch_end()

    def configure_optimizers(self) -> None:
        return None

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
        logits = np.empty((len(bags), len(self.schema.labels)))
        for own, x, lengths in padded_batches([self._rows(*bag[:3]) for bag in bags]):
            each = self._by_member([model.bag_logits(x, lengths) for model in self.models])
            logits[own] = logsigmoid(each).logsumexp(1) - logsigmoid(-each).logsumexp(1)
        return logits

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        if len(recording.times) < self.shortest:
            raise DataError(f"{recording.name}: the model needs at least {self.shortest} rows.")
        chances = np.empty((len(recording.times), len(self.schema.labels)), np.float32)
        for low, first, last, high in pieces(len(chances), 200_000, 1000, f"Decoding {recording.name}"):
            x = self._rows(recording, low, high)[None]
            each = [model.instance_probabilities(x)[0, first - low : last - low] for model in self.models]
            chances[first:last] = self._by_member(each).mean(1)
        for bag in self.bags(recording, labels):
            x, flags = self._rows(*bag[:3])[None], torch.from_numpy(self._model_flags(bag.target))
            each = [
                model.instance_probabilities(x, flag[None])[0]
                for model, flag in zip(self.models, flags, strict=True)
            ]
            chances[bag.first : bag.last] = self._by_member(each).mean(1)
        chances[np.isnan(recording.values).all(1)] = np.nan
        return self.finish(recording, recording.times, 1 / self.schema.rate, chances)
