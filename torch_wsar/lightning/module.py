"""What the modules share: an encoder under a head, checked batches, metrics and prediction."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_wsar.lightning.batches import BatchForm, Key
from torch_wsar.lightning.encoding import Frames, encode, on_frames
from torch_wsar.lightning.learner import Batch, Learner, MakeOptimizer
from torch_wsar.lightning.optimiser import Optimisation, set_apart
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.metrics import MeanF1

#: A metric's name, and the arguments of one update of it.
Measurement = tuple[str, tuple[Tensor, ...]]
SUPERVISIONS = ("weak", "naive", "full")


def check_head(owner: str, head: Any, *kinds: type) -> None:
    if not isinstance(getattr(head, "_orig_mod", head), kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{owner} needs a head of torch_wsar.nn, {wanted}, and not a {type(head).__name__}.")


class WeakModule(Learner):
    """An encoder under a head that learns from weak labels.

    Args:
        encoder: Any module from ``[batch, samples, channels]`` to ``[batch, frames, features]``.
            It may downsample. It is given ``lengths``, in samples, if it has an argument of that name.
        optimizer: Makes the optimiser from parameter groups, as ``partial(Adam, lr=1e-3)`` does.
            The default is AdamW with Muon steps, which warms up and then falls along a cosine.
        scheduler: Makes a scheduler from the optimiser. Its ``total_steps``, ``T_max`` or
            ``total_iters``, if left open, is the Trainer's number of steps.
        supervision: ``"naive"`` takes the weak labels at their word, and ``"full"`` learns from
            ``frames``. Both are baselines.
        encoder_learning_rate: A rate of its own for a pretrained encoder.
        freeze_encoder: Leave the encoder as it is, its running statistics too.
        window: For an encoder that takes just this many inputs, such as a Transformer. Longer sequences
            are run in overlapping pieces.
    """

    def __init__(
        self,
        encoder: nn.Module,
        activities: int,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        supervision: str = "weak",
        encoder_learning_rate: float | None = None,
        freeze_encoder: bool = False,
        window: int | None = None,
        optimisation: Optimisation | None = None,
    ) -> None:
        super().__init__(optimizer, scheduler, optimisation)
        if not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be an instance of torch.nn.Module, not {encoder!r}.")
        if supervision not in SUPERVISIONS:
            raise ValueError(f"supervision is {supervision!r}, but must be {' or '.join(SUPERVISIONS)}.")
        if window is not None and not (isinstance(window, int) and window > 0):
            raise ValueError(f"window is {window!r}, but must be a whole number above zero.")
        self.window = window
        self.encoder, self.activities, self.supervision = encoder, activities, supervision
        self.encoder_learning_rate, self.freeze_encoder = encoder_learning_rate, freeze_encoder
        if freeze_encoder:
            encoder.requires_grad_(False).eval()
        self.metrics = nn.ModuleDict(
            {
                f"{stage}_{name}": metric
                for stage in ("validation", "test")
                for name, metric in self._make_metrics().items()
            }
        )
        self._remember(
            supervision=supervision,
            encoder_learning_rate=encoder_learning_rate,
            freeze_encoder=freeze_encoder,
            window=window,
        )

    def _remember(self, **options: Any) -> None:
        """Keep plain options in checkpoints, so that ``load_from_checkpoint`` needs only the modules."""
        self.hparams.update(options)
        self._hparams_initial = dict(self.hparams)
        self._log_hyperparams = True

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

    def _probabilities(self, scores: Frames) -> Tensor:
        raise NotImplementedError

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

    def _encode(self, batch: Batch) -> Frames:
        return encode(self.encoder, batch["x"], batch.get("lengths"), self.window)

    def _samples_at_once(self) -> int | None:
        return self.window

    def _scores(self, batch: Batch) -> Frames:
        features = self._encode(batch)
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
        true = on_frames(batch["frames"], scores, batch["x"].shape[1])
        return torch.where(scores.observed[..., None], true.float(), -1.0)

    def log_likelihood(self, batch: Batch) -> Tensor:
        batch = self._checked(batch)
        return self._log_likelihood(self._scores(batch), batch)

    def forward(self, x: Tensor | Batch, lengths: Tensor | None = None) -> Tensor:
        """``[batch, frames, activities]`` probabilities, zero in the padding, from a signal or a batch."""
        batch = x
        if isinstance(x, Tensor):
            batch = {"x": x} if lengths is None else {"x": x, "lengths": lengths}
        return self._probabilities(self._scores(self._checked(batch, labelled=False)))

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

    def _parameter_groups(self) -> list[dict[str, Any]]:
        groups = super()._parameter_groups()
        if self.encoder_learning_rate is None:
            return groups
        return set_apart(groups, self.encoder, self.encoder_learning_rate)
