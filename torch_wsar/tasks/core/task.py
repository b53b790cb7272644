"""The base of every task."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics import MeanMetric

from torch_wsar.data import Corpus, Label, Problem, Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.lightning.optimiser import MuonAdamW
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import Evidence

Batch = Mapping[str, Tensor]
log = logging.getLogger("torch_wsar")


@dataclass(frozen=True)
class Optimisation:
    """The keys of the ``trainer`` config that a task itself uses."""

    learning_rate: float = 2e-2
    structure_learning_rate: float = 3e-2  #: For transitions, durations and noise, which are few and slow.
    weight_decay: float = 0.05
    steps: int = 1000
    seed: int = 0


class Example(NamedTuple):
    """Rows ``first`` to ``last`` of a recording, and what is known about them."""

    recording: Recording
    first: int
    last: int
    target: Any


class Curves(NamedTuple):
    """A small plot for the report."""

    title: str
    x_label: str
    lines: dict[str, tuple[Sequence[float], Sequence[float]]]


class Task(pl.LightningModule):
    """A model with its way of learning from weak labels, predicting, and being scored.

    A task that trains in steps supplies ``examples``, ``draw`` and ``log_likelihood``. One that
    does not sets ``stepwise`` off and supplies ``fit_directly``.
    """

    #: The layouts of labels that it learns from, and the values of ``supervision`` that it knows.
    kinds: ClassVar[tuple[str, ...]]
    supervisions: ClassVar[tuple[str, ...]] = ("weak",)
    stepwise: ClassVar[bool] = True
    #: Whether an epoch is one pass over every example, as EM needs, and not a number of random steps.
    whole_passes: ClassVar[bool] = False
    #: Whether it learns without labels, and so can be scored on the recordings that it saw.
    unsupervised: ClassVar[bool] = False
    #: Whether each label is one window, classified alone. Only then can labels be shuffled into folds.
    independent_labels: ClassVar[bool] = False
    #: Whether ``predict`` makes use of weak labels.
    conditions: ClassVar[bool] = True
    #: Why an example can have no possible labelling.
    why_impossible = "their labels contradict the model's constraints"
    #: The samples in one frame.
    stride = 1

    def __init__(
        self, schema: Schema, supervision: str = "weak", optimisation: Optimisation | None = None
    ) -> None:
        super().__init__()
        if supervision not in self.supervisions:
            raise ValueError(
                f"supervision is {supervision!r}, but {type(self).__name__} takes "
                f"{' or '.join(self.supervisions)}."
            )
        self.schema, self.supervision, self.optimisation = schema, supervision, optimisation or Optimisation()
        self.losses = torch.nn.ModuleDict(
            {name: MeanMetric(nan_strategy="disable") for name in ("training_loss", "validation_loss")}
        )
        #: Each epoch's losses, and how many examples were impossible.
        self.history: dict[str, list[float]] = {}
        self.impossible, self.example_count = 0, 1

    @classmethod
    def adapt(cls, corpus: Corpus, options: Mapping[str, Any]) -> Corpus:
        """The whole corpus in the form that this task splits and learns from."""
        return corpus

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        """What is wrong with the labels under these options."""
        return []

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        """``schema.settings``, from the training data's weak labels."""
        return {}

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        """What is wrong with labels that are given at prediction."""
        return []

    def examples(self, corpus: Corpus) -> list[Example]:
        raise NotImplementedError

    def frames_in(self, example: Example) -> float:
        """How many frames a draw of this example has, which sets the size of a batch."""
        return (example.last - example.first) / self.stride

    def begin(self, examples: Sequence[Example]) -> None:
        """Set starting values from the training examples."""

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        """Arrays to batch, padded on their first axis; ``rng`` is None unless training."""
        raise NotImplementedError

    def log_likelihood(self, batch: Batch) -> Tensor:
        """``[batch]`` or ``[batch, activities]``, at about the scale of one observation."""
        raise NotImplementedError

    def log_prior(self) -> Tensor | float:
        """On the scale of ``log_likelihood``, for one example."""
        return 0.0

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        raise NotImplementedError

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        """For a recording with the schema's channels and rate, given any weak labels."""
        raise NotImplementedError

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[Evidence]:
        """Compare predictions, made without labels, with a test corpus."""
        raise NotImplementedError

    def learned(self) -> list[Curves]:
        return []

    def _step(self, name: str, batch: Batch) -> Tensor:
        values = self.log_likelihood(batch).view(len(batch["length"]), -1)
        possible = values != -math.inf
        if not possible.all():
            if not self.impossible and self.global_rank == 0:
                log.warning(
                    "Some examples are skipped, because %s. Training goes on with the rest.",
                    self.why_impossible,
                )
            self.impossible += int((~possible).any(1).sum())
        losses = -torch.where(possible, values, 0.0).mean(1)
        metric: Any = self.losses[name]
        metric.update(losses.detach(), batch.get("weight", 1.0))
        self.log(name, metric, on_step=False, on_epoch=True, prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        # Dropout then depends on the step alone, so that a resumed run ends as an unbroken one does.
        torch.default_generator.manual_seed(
            hash((self.optimisation.seed, self.global_step, self.global_rank)) % 2**63
        )
        return self._step("training_loss", batch) - self.log_prior() / self.example_count

    def validation_step(self, batch: Batch, index: int) -> None:
        self._step("validation_loss", batch)

    def on_train_epoch_end(self) -> None:
        for name, value in self.trainer.callback_metrics.items():
            self.history.setdefault(name, []).append(float(value))

    def configure_optimizers(self) -> Any:
        settings, groups = self.optimisation, defaultdict(list)
        for name, parameter in self.named_parameters():
            weight = parameter.dim() > 1 and "weight" in name
            last = name.startswith("head") or "classify" in name
            structural = name.startswith("head") and not name.endswith("bias")
            groups[
                ("output" if last else "hidden") if weight else "structure" if structural else "other"
            ].append(parameter)
        extras: dict[str, dict[str, Any]] = {
            "hidden": {"weight_decay": settings.weight_decay, "orthogonal": True},
            "output": {"weight_decay": settings.weight_decay},
            "structure": {"lr": settings.structure_learning_rate},
            "other": {},
        }
        optimiser = MuonAdamW(
            [{"params": groups[name], **own} for name, own in extras.items()],
            lr=settings.learning_rate,
            weight_decay=0.0,
            betas=(0.9, 0.98),
            foreach=True,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser,
            lambda step: (
                min(1, (step + 1) / (0.05 * settings.steps))
                * (1 + math.cos(math.pi * min(1, step / settings.steps)))
                / 2
            ),
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "history": {name: list(values) for name, values in self.history.items()},
            "impossible": self.impossible,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.history, self.impossible = state["history"], state["impossible"]
