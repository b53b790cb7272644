"""An encoder under timeline heads: its batches, their likelihood, its predictions and its metrics."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid
from torchmetrics import Metric

from torch_wsar.lightning.batches import BatchForm, Key
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.learner import Batch, MakeOptimizer
from torch_wsar.lightning.losses import frame_log_likelihood
from torch_wsar.lightning.module import Measurement, WeakModule, check_head
from torch_wsar.lightning.report_batches import check_rate
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.lightning.timeline.batches import check_timeline_batch, labels_for, timeline_keys
from torch_wsar.lightning.timeline.targets import shares
from torch_wsar.lightning.timeline.ticks import pool_for
from torch_wsar.metrics import MeanF1
from torch_wsar.nn import TimelineHead, TimelineLabels

# Unless it is given, a tap may miss by this share of the shortest bout.
_TAP_ERROR = 0.05


class Track(NamedTuple):
    """One head, and its places among all activities and all scores."""

    head: TimelineHead
    activities: slice
    classes: slice


class TimelineLikelihood(WeakModule):
    """What :class:`TimelineModule` is with ``end_to_end=True``."""

    def __init__(
        self,
        encoder: nn.Module,
        head: TimelineHead | Sequence[TimelineHead] | nn.ModuleList,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float,
        tap_error: float | None = None,
        **options: Any,
    ) -> None:
        heads: list[Any] = list(head) if isinstance(head, Sequence | nn.ModuleList) else [head]
        for one in heads:
            check_head("TimelineModule", one, TimelineHead)
        super().__init__(encoder, sum(one.activities for one in heads), optimizer, scheduler, **options)
        self.heads: Any = nn.ModuleList(heads)
        self.rate = check_rate(rate)
        if tap_error is not None and not tap_error >= 0:
            raise ValueError(f"tap_error is {tap_error!r}, but must be seconds, and not negative.")
        self.tap_error = _TAP_ERROR * min(one.shortest for one in heads) if tap_error is None else tap_error
        self._remember(rate=self.rate, tap_error=tap_error)

    @property
    def head(self) -> Any:
        """The only head, or the list of them."""
        return self.heads[0] if len(self.heads) == 1 else self.heads

    def _tracks(self) -> Iterator[Track]:
        first = 0
        for i, head in enumerate(self.heads):
            last = first + head.activities
            yield Track(head, slice(first, last), slice(first + i, last + i + 1))
            first = last

    def _label_keys(self) -> dict[str, Key]:
        return timeline_keys(self.activities, list(self.heads[0].reporters))

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        kinds = [list(head.reporters) for head in self.heads for _ in range(head.activities)]
        check_timeline_batch(batch, form, kinds, self.rate, self.supervision)

    def _labels(self, track: Track, scores: Frames, batch: Batch) -> TimelineLabels:
        if "known" in batch:
            batch = {**batch, "known": on_frames(batch["known"], scores, batch["x"].shape[1])}
        return labels_for(track.activities, batch, self.tap_error)

    def _head_scores(self, features: Frames) -> Tensor:
        scores = torch.cat([head.scores(features.values) for head in self.heads], 2)
        return torch.where(features.observed[..., None], scores, 0.0)

    def _flags(self, scores: Frames, batch: Batch) -> Tensor:
        """``[batch, frames, activities]`` what a baseline takes as true."""
        if self.supervision == "full":
            return self._true_frames(scores, batch)
        if "known" in batch:
            return on_frames(batch["known"], scores, batch["x"].shape[1])
        return batch["labels"][:, None].expand(-1, scores.values.shape[1], -1)

    def _track_value(self, track: Track, scores: Frames, batch: Batch) -> Tensor:
        logits, step = scores.values[..., track.classes], scores.stride / self.rate
        if self.supervision != "weak":
            taught = shares(self._flags(scores, batch)[..., track.activities])
            return frame_log_likelihood(logsigmoid(logits), taught, scores.observed & taught.any(2))
        labels = self._labels(track, scores, batch)
        pool = pool_for(track.head, labels, logits.shape[1], step)
        return track.head.score_labels(logits, labels, scores.lengths, step=step, pool=pool)

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        return torch.stack([self._track_value(track, scores, batch) for track in self._tracks()], 1)

    def _zero_gradients(self) -> Tensor:
        """Zero, in a way that tells DDP not to wait for the parameters that a step does not use."""
        return 0 * torch.stack([parameter.sum() for parameter in self.heads.parameters()]).sum()

    def log_prior(self) -> Tensor | float:
        return torch.stack([head.log_prior() for head in self.heads]).mean() + self._zero_gradients()

    def _probabilities(self, scores: Frames) -> Tensor:
        step = scores.stride / self.rate
        chances = [
            head.frame_probabilities(scores.values[..., classes], None, scores.lengths, step=step)
            for head, _, classes in self._tracks()
        ]
        return torch.cat(chances, 2)

    def _presence_logits(self, scores: Tensor, lengths: Tensor | None, step: float) -> Tensor:
        logits = [
            head.presence_logits(
                scores[..., classes], lengths, step=step, pool=pool_for(head, None, scores.shape[1], step)
            )
            for head, _, classes in self._tracks()
        ]
        return torch.cat(logits, 1)

    def _make_metrics(self) -> dict[str, Metric]:
        return super()._make_metrics() | {"bag_f1": MeanF1(self.activities)}

    def _measure(self, scores: Frames, batch: Batch) -> Iterator[Measurement]:
        yield from super()._measure(scores, batch)
        if "labels" in batch:
            logits = self._presence_logits(scores.values, scores.lengths, scores.stride / self.rate)
            yield "bag_f1", (logits.sigmoid(), batch["labels"].long())
