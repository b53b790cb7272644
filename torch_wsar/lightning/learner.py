"""Gradient training on a log-likelihood: the loss, the optimiser and its schedule."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import MeanMetric

from torch_wsar.lightning.batches import fit_for
from torch_wsar.lightning.flavours import LightningModule
from torch_wsar.lightning.optimiser import MuonAdamW, Optimisation, default_groups
from torch_wsar.lightning.schedules import MakeScheduler, build_schedule, warm_cosine

Batch = Mapping[str, Any]
MakeOptimizer = Callable[..., Optimizer]
log = logging.getLogger("torch_wsar")


class Learner(LightningModule):
    """Minimises the negative of ``log_likelihood`` and ``log_prior``, which a subclass supplies."""

    #: Why an example can have no possible labelling.
    why_impossible = "their labels contradict the model's constraints"

    def __init__(
        self,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        optimisation: Optimisation | None = None,
    ) -> None:
        super().__init__()
        for name, given in (("optimizer", optimizer), ("scheduler", scheduler)):
            if given is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a function that makes one, such as "
                    f"functools.partial({type(given).__name__}, ...), and not an instance."
                )
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        self.optimisation = optimisation or Optimisation()
        self.losses = nn.ModuleDict(
            {
                f"{stage}_loss": MeanMetric(nan_strategy="disable")
                for stage in ("training", "validation", "test")
            }
        )
        #: How many examples had no possible labelling, and were skipped.
        self.impossible = 0
        #: The prior is shared among this many examples; by default, those of one epoch.
        self.example_count: int | None = None

    def log_likelihood(self, batch: Batch) -> Tensor:
        """``[batch]`` or ``[batch, activities]``; ``-inf`` for an example that is impossible."""
        raise NotImplementedError

    def log_prior(self) -> Tensor | float:
        """On the scale of ``log_likelihood``, for all examples together."""
        return 0.0

    def output_layers(self) -> list[nn.Module]:
        """The modules that the default optimiser treats as heads."""
        return [child for name, child in self.named_children() if name in ("head", "heads")]

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        """Overriding a public hook would draw a warning from Lightning beside every data module."""
        batch = fit_for(batch, device or self.device)
        return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)

    def total_steps(self) -> int | None:
        """The optimiser's steps in the whole of training, if that has an end."""
        if self._trainer is not None:
            steps = self.trainer.estimated_stepping_batches
            if 0 < steps < math.inf:
                return int(steps)
        return self.optimisation.steps

    def progress(self) -> float:
        """The share of training that is done: 1 outside training, and if it has no known end."""
        total = self.total_steps() if self.training else None
        return 1.0 if total is None else min(1.0, self.global_step / total)

    def _count_impossible(self, examples: int) -> None:
        if examples and not self.impossible and self.global_rank == 0:
            log.warning(
                "Some examples are skipped, because %s. Training goes on with the rest.", self.why_impossible
            )
        self.impossible += examples

    def _loss(self, stage: str, values: Tensor, batch: Batch) -> Tensor:
        """The mean loss of the possible examples, which is also logged."""
        values = values.view(len(values), -1)
        possible = values != -math.inf
        self._count_impossible(int((~possible).any(1).sum()))
        losses = -torch.where(possible, values, 0.0).mean(1)
        weight = batch.get("weight", 1.0)
        metric: Any = self.losses[f"{stage}_loss"]
        metric.update(losses.detach(), weight)
        self.log(f"{stage}_loss", metric, on_step=False, on_epoch=True, prog_bar=True, batch_size=len(losses))
        return (losses * weight).mean()

    def _examples_in_epoch(self, batch_size: int) -> float:
        if self.example_count is not None:
            return self.example_count
        if self._trainer is None:
            return batch_size
        return batch_size * self.trainer.num_training_batches * self.trainer.world_size

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        values = self.log_likelihood(batch)
        return self._loss("training", values, batch) - self.log_prior() / self._examples_in_epoch(len(values))

    def _parameter_groups(self) -> list[dict[str, Any]]:
        if self.make_optimizer is None:
            return default_groups(self, self.output_layers(), self.optimisation)
        return [{"params": list(self.parameters())}]

    def configure_optimizers(self) -> Any:
        groups, total, make_scheduler = self._parameter_groups(), self.total_steps(), self.make_scheduler
        if self.make_optimizer is None:
            optimizer: Optimizer = MuonAdamW(
                groups, lr=self.optimisation.learning_rate, weight_decay=0.0, betas=(0.9, 0.98), foreach=True
            )
            if make_scheduler is None and total is not None:
                make_scheduler = warm_cosine
        else:
            optimizer = self.make_optimizer(groups)
        if make_scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": build_schedule(make_scheduler, optimizer, total)}
