"""What the modules share: an encoder under a head, its loss and optimiser, metrics and prediction."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import MeanMetric, Metric

from torch_wsar.lightning.batches import Batch, BatchForm, Key, fit_for
from torch_wsar.lightning.decoding import Decoded, bouts_in
from torch_wsar.lightning.encoding import Frames, encode, evaluating, on_frames
from torch_wsar.lightning.flavours import LightningModule
from torch_wsar.lightning.optimiser import MuonAdamW, default_groups, set_apart
from torch_wsar.lightning.schedules import MakeScheduler, build_schedule, warm_cosine
from torch_wsar.metrics import MeanF1
from torch_wsar.options.checks import one_of
from torch_wsar.options.run import SUPERVISIONS, Optimisation

MakeOptimizer = Callable[..., Optimizer]
#: A metric's name, and the arguments of one update of it.
Measurement = tuple[str, tuple[Tensor, ...]]
log = logging.getLogger(__name__)


def check_head(owner: str, head: Any, *kinds: type) -> None:
    if not isinstance(getattr(head, "_orig_mod", head), kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{owner} needs a head of torch_wsar.nn, {wanted}, and not a {type(head).__name__}.")


class WeakModule(LightningModule):
    """An encoder under a head that learns from weak labels. docs/lightning.md explains the arguments."""

    #: Why an example can have no possible labelling.
    why_impossible = "their labels contradict the model's constraints"

    def __init__(
        self,
        encoder: nn.Module,
        activities: int,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float = 1.0,
        supervision: str = "weak",
        encoder_learning_rate: float | None = None,
        freeze_encoder: bool = False,
        window: int | None = None,
        optimisation: Optimisation | None = None,
    ) -> None:
        super().__init__()
        for name, given in (("optimizer", optimizer), ("scheduler", scheduler)):
            if given is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a function that makes one, such as "
                    f"functools.partial({type(given).__name__}, ...), and not an instance."
                )
        if not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be an instance of torch.nn.Module, not {encoder!r}.")
        one_of("supervision", supervision, SUPERVISIONS)
        if window is not None and not (isinstance(window, int) and window > 0):
            raise ValueError(f"window is {window!r}, but must be a whole number above zero.")
        if not float(rate) > 0:
            raise ValueError(f"rate must be the samples a second of x, not {rate!r}.")
        self.encoder, self.activities, self.supervision = encoder, activities, supervision
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        self.optimisation, self.rate, self.window = optimisation or Optimisation(), float(rate), window
        self.encoder_learning_rate, self.freeze_encoder = encoder_learning_rate, freeze_encoder
        if freeze_encoder:
            encoder.requires_grad_(False).eval()
        self.metrics = nn.ModuleDict(
            {
                f"{stage}_loss": MeanMetric(nan_strategy="disable")
                for stage in ("training", "validation", "test")
            }
        )
        for stage in ("validation", "test"):
            self.metrics.update({f"{stage}_{name}": metric for name, metric in self._make_metrics().items()})
        #: How many examples had no possible labelling, and were skipped.
        self.impossible = 0
        #: The prior is shared among this many examples; by default, those of one epoch.
        self.example_count: int | None = None
        self._remember("rate", "supervision", "encoder_learning_rate", "freeze_encoder", "window")

    def _remember(self, *attributes: str, **options: Any) -> None:
        """Keep plain options in checkpoints, so that ``load_from_checkpoint`` needs only the modules."""
        self.save_hyperparameters({name: getattr(self, name) for name in attributes} | options)

    def _label_keys(self) -> dict[str, Key]:
        raise NotImplementedError

    def _needs_frames(self) -> bool:
        return self.supervision == "full"

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        """Refuse weak labels that have the right shape and the wrong content."""

    def _head_scores(self, features: Frames) -> Tensor:
        raise NotImplementedError

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        raise NotImplementedError

    def _probabilities(self, scores: Frames, given: Batch | None = None) -> Tensor:
        """``given`` is a batch whose weak labels are to be conditioned on."""
        raise NotImplementedError

    def _decoded(self, scores: Frames, given: Batch | None) -> list[Decoded]:
        chances = self._probabilities(scores, given)
        return [
            Decoded(own[:length], bouts_in(self._going_on(own[:length]), scores.stride / self.rate), [])
            for own, length in zip(chances, scores.lengths.tolist(), strict=True)
        ]

    def _going_on(self, chances: Tensor) -> Tensor:
        return chances > 0.5

    def log_prior(self) -> Tensor | float:
        """On the scale of ``log_likelihood``, for all examples together."""
        return 0.0

    def figures(self) -> dict[str, float]:
        """What training has found out about the labels."""
        return {"impossible_examples": self.impossible} if self.impossible else {}

    def _make_metrics(self) -> dict[str, Metric]:
        return {"frame_f1": MeanF1(self.activities)}

    def _measure(self, scores: Frames, batch: Batch) -> Iterator[Measurement]:
        if "frames" in batch:
            yield "frame_f1", (self._probabilities(scores), self._true_frames(scores, batch))

    def _form(self) -> BatchForm:
        truth = "1 where an activity is truly going on, 0 where not, -1 if unknown; by sample or by frame"
        keys = {
            "x": Key(("samples", "channels"), "the signal, NaN where missing", needed=True),
            "lengths": Key((), "the samples in each sequence"),
            "margin": Key((), "the samples at each end that only the encoder sees; the same for all"),
            **self._label_keys(),
            "frames": Key(("time", self.activities), truth, needed=self._needs_frames()),
            "weight": Key((), "of each example in the loss"),
        }
        return BatchForm(type(self).__name__, keys)

    def _checked(self, batch: Any, labelled: bool = True) -> Batch:
        form = self._form()
        form.check(batch, labelled)
        if labelled:
            self._check_labels(batch, form)
        return batch

    def _scores(self, batch: Batch) -> Frames:
        features = encode(self.encoder, batch["x"], batch.get("lengths"), self.window)
        if "margin" in batch:
            features = features.without(round(int(batch["margin"][0]) / features.stride))
        try:
            return features._replace(values=self._head_scores(features))
        except RuntimeError as error:
            if "shapes cannot be multiplied" not in str(error):
                raise
            raise ValueError(
                f"The encoder gives [batch, frames, features] = {list(features.values.shape)}, but the "
                "head was built for another number of features. Are they on the last axis?"
            ) from error

    def _true_frames(self, scores: Frames, batch: Batch) -> Tensor:
        """``[batch, frames, activities]``, with -1 in the padding and where there is no data."""
        true = on_frames(batch["frames"], scores)
        return torch.where(scores.observed[..., None], true.float(), -1.0)

    def log_likelihood(self, batch: Batch) -> Tensor:
        """``[batch]`` or ``[batch, activities]``; ``-inf`` for an example that is impossible."""
        batch = self._checked(batch)
        return self._log_likelihood(self._scores(batch), batch)

    def forward(self, x: Tensor | Batch, lengths: Tensor | None = None) -> Tensor:
        """``[batch, frames, activities]`` probabilities, zero in the padding, from a signal or a batch."""
        batch = x
        if isinstance(x, Tensor):
            batch = {"x": x} if lengths is None else {"x": x, "lengths": lengths}
        return self._probabilities(self._scores(self._checked(batch, labelled=False)))

    @torch.no_grad()
    def decode(self, batch: Batch, given_labels: bool = False) -> list[Decoded]:
        """Each sequence's probabilities, segments, and events or repetitions, in evaluation mode.

        They are from the signal alone, or ``given_labels``: the weak labels in the batch.
        """
        with evaluating(self):
            scores = self._scores(self._checked(batch, labelled=given_labels))
            return self._decoded(scores, batch if given_labels else None)

    def total_steps(self) -> int | None:
        """The optimiser's steps in the whole of training, if that has an end."""
        steps = math.inf if self._trainer is None else self.trainer.estimated_stepping_batches
        return int(steps) if 0 < steps < math.inf else None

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
        metric: Any = self.metrics[f"{stage}_loss"]
        metric.update(losses.detach(), weight)
        self.log(f"{stage}_loss", metric, on_step=False, on_epoch=True, prog_bar=True, batch_size=len(losses))
        return (losses * weight).mean()

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        values = self.log_likelihood(batch)
        batches = self.trainer.num_training_batches * self.trainer.world_size if self._trainer else 1
        return self._loss("training", values, batch) - self.log_prior() / (
            self.example_count or len(values) * batches
        )

    def _evaluate(self, stage: str, batch: Batch) -> None:
        batch = self._checked(batch)
        scores = self._scores(batch)
        self._loss(stage, self._log_likelihood(scores, batch), batch)
        for name, values in self._measure(scores, batch):
            metric: Any = self.metrics[f"{stage}_{name}"]
            metric.update(*values)
            self.log(f"{stage}_{name}", metric, batch_size=len(batch["x"]))

    def validation_step(self, batch: Batch, index: int) -> None:
        self._evaluate("validation", batch)

    def test_step(self, batch: Batch, index: int) -> None:
        self._evaluate("test", batch)

    def predict_step(self, batch: Tensor | Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Weak labels in the batch are not used."""
        return self(batch)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.freeze_encoder:
            self.encoder.eval()
        return self

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        """Overriding a public hook would draw a warning from Lightning beside every data module."""
        return super()._apply_batch_transfer_handler(
            fit_for(batch, device or self.device), device, dataloader_idx
        )

    def configure_optimizers(self) -> Any:
        settings, total, make_scheduler = self.optimisation, self.total_steps(), self.make_scheduler
        groups: list[dict[str, Any]] = [{"params": list(self.parameters())}]
        if self.make_optimizer is None:
            heads = [child for name, child in self.named_children() if name in ("head", "heads")]
            groups = default_groups(self, heads, settings)
            if make_scheduler is None and total is not None:
                make_scheduler = warm_cosine
        if self.encoder_learning_rate is not None:
            groups = set_apart(groups, self.encoder, self.encoder_learning_rate)
        usual = partial(
            MuonAdamW, lr=settings.learning_rate, weight_decay=0.0, betas=(0.9, 0.98), foreach=True
        )
        optimizer = (self.make_optimizer or usual)(groups)
        if make_scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": build_schedule(make_scheduler, optimizer, total)}
