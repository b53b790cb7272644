"""Learn frame labels from bag labels, with a chain for each activity."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_wsar.functional.logspace import clear_padding
from torch_wsar.lightning.batches import Batch, BatchForm, Key
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.losses import binary_frame_log_likelihood
from torch_wsar.lightning.module import MakeOptimizer, Measurement, WeakModule, check_head
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.metrics import MeanF1
from torch_wsar.nn import AttentionBagHead, BagHead

#: The log-odds of a frame without data: it is all but ruled out, yet leaves a bag's label possible.
UNSEEN = -20.0
# The count program is quadratic, so in a longer bag a proportion is laid on pooled frames.
_MOST_COUNTED = 512


def _pooled(scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, int]:
    """Mean scores of few enough pools of frames to count, their lengths, and the frames in a pool."""
    size = -(-scores.shape[1] // _MOST_COUNTED)
    pooled = nn.functional.avg_pool1d(scores.float().transpose(1, 2), size, ceil_mode=True)
    return pooled.transpose(1, 2), -(-lengths // size), size


def given_labels(head: BagHead | AttentionBagHead, scores: Tensor, lengths: Tensor, labels: Batch) -> Tensor:
    """``[batch, frames, activities]`` probabilities that obey the bags' ``labels`` and ``proportions``."""
    obeying, shares = copy.copy(head), labels.get("proportions")
    if isinstance(obeying, BagHead) and obeying.rule == "softmax" and obeying.omega > 0:
        obeying.rule = "presence"  # The soft rule would let a sure signal outvote the user.
    chances = obeying.frame_probabilities(scores, labels["labels"], lengths)
    if shares is None or not shares.isfinite().any():
        return chances
    pooled, sizes, size = _pooled(scores, lengths)
    counted = head.frame_probabilities(pooled, labels["labels"], sizes, shares.nan_to_num())
    return torch.where(
        shares[:, None].isfinite(), counted.repeat_interleave(size, 1)[:, : chances.shape[1]], chances
    )


class BagsModule(WeakModule):
    """Trains an encoder under a :class:`BagHead` on log p(bag labels | x). Each sequence is one bag.

    A batch has ``x``, ``labels`` and perhaps ``proportions``. Validation and testing log ``bag_f1``.

    Args:
        first_omega: If given, ω starts here and reaches the head's own as training ends. A low ω
            asks for most of a positive bag, which finds the activity; a high one then lets go of
            what merely comes with it.
        sparsity: The cost in training of claiming all of a bag's frames, which does the same.
        **options: Those of every module; see docs/lightning.md.
    """

    def __init__(
        self,
        encoder: nn.Module,
        head: BagHead | AttentionBagHead,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        first_omega: float | None = None,
        sparsity: float = 0.0,
        **options: Any,
    ) -> None:
        check_head("BagsModule", head, BagHead, AttentionBagHead)
        super().__init__(encoder, head.activities, optimizer, scheduler, **options)
        self.head, self.first_omega, self.sparsity = head, first_omega, sparsity
        self._remember("first_omega", "sparsity")

    def _label_keys(self) -> dict[str, Key]:
        return {
            "labels": Key(
                (self.activities,), "1 for each activity that occurs in the bag, else 0", needed=True
            ),
            "proportions": Key((self.activities,), "the share of the bag that each fills, NaN if unknown"),
        }

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        form.check_whole("labels", batch["labels"], 0, 1)
        form.check_shares(batch)

    def _head_scores(self, features: Frames) -> Tensor:
        return torch.where(features.observed[..., None], self.head.scores(features.values), UNSEEN)

    def _omega(self, final: float) -> float:
        if self.first_omega is None or self.first_omega > final:
            return final
        return final + (1 - self.progress()) * (self.first_omega - final)

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        logits, lengths, labels = scores.values, scores.lengths, batch["labels"]
        if self.supervision != "weak":
            wanted = (
                self._true_frames(scores, batch) if self.supervision == "full" else labels[:, None].float()
            )
            return binary_frame_log_likelihood(
                logits[..., : self.activities], wanted, scores.observed[..., None]
            )
        if isinstance(self.head, AttentionBagHead):
            return self.head.score_labels(logits, labels, lengths)
        values = self.head.score_labels(logits, labels, lengths, omega=self._omega(self.head.omega))
        shares = batch.get("proportions")
        if shares is not None and shares.isfinite().any():
            pooled, sizes, _ = _pooled(logits, lengths)
            given_shares = self.head.score_labels(pooled, labels, sizes, shares.nan_to_num())
            values = torch.where(shares.isfinite(), given_shares, values)
        if self.training and self.sparsity:
            # Doubled log-odds stand in for the chain, which sharpens each frame's verdict.
            claimed = clear_padding((2 * logits).sigmoid(), lengths).sum(1) / lengths[:, None]
            values = values - self.sparsity * claimed
        return values

    def _probabilities(self, scores: Frames, given: Batch | None = None) -> Tensor:
        if given is None:
            return clear_padding(
                self.head.frame_probabilities(scores.values, None, scores.lengths), scores.lengths
            )
        return clear_padding(given_labels(self.head, scores.values, scores.lengths, given), scores.lengths)

    def _make_metrics(self) -> dict[str, Metric]:
        return super()._make_metrics() | {"bag_f1": MeanF1(self.activities)}

    def _measure(self, scores: Frames, batch: Batch) -> Iterator[Measurement]:
        yield from super()._measure(scores, batch)
        positive = self.head.score_labels(scores.values, torch.ones_like(batch["labels"]), scores.lengths)
        yield "bag_f1", (positive.exp(), batch["labels"].long())
