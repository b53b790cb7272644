"""An encoder under timeline heads: its batches, their likelihood, its predictions and its metrics."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid
from torchmetrics import Metric

from torch_wsar.lightning.batches import Batch, BatchForm, Key
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.losses import frame_log_likelihood
from torch_wsar.lightning.module import MakeOptimizer, Measurement, WeakModule, check_head
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.lightning.timeline.batches import check_timeline_batch, labels_for, timeline_keys
from torch_wsar.lightning.timeline.constraints import Constrain, Constraint, constrained
from torch_wsar.lightning.timeline.targets import Seen, shares
from torch_wsar.lightning.timeline.ticks import pool_for
from torch_wsar.metrics import MeanF1
from torch_wsar.nn import TimelineHead, TimelineLabels

# Unless it is given, a tap may miss by this share of the shortest bout.
TAP_ERROR = 0.05


class Track(NamedTuple):
    """One head, and its places among all activities and all scores."""

    head: TimelineHead
    activities: slice
    classes: slice


def tracks_of(heads: Any) -> Iterator[Track]:
    first = 0
    for i, head in enumerate(heads):
        last = first + head.activities
        yield Track(head, slice(first, last), slice(first + i, last + i + 1))
        first = last


def presence_logits(heads: Any, scores: Tensor, lengths: Tensor | None, step: float) -> Tensor:
    """``[batch, activities]`` log-odds that each occurs, from all the heads' scores."""
    logits = [
        head.presence_logits(
            scores[..., classes], lengths, step=step, pool=pool_for(head, None, scores.shape[1], step)
        )
        for head, _, classes in tracks_of(heads)
    ]
    return torch.cat(logits, 1)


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
        constraints: Sequence[Constraint] = (),
        **options: Any,
    ) -> None:
        heads: list[Any] = list(head) if isinstance(head, Sequence | nn.ModuleList) else [head]
        for one in heads:
            check_head("TimelineModule", one, TimelineHead)
        super().__init__(
            encoder, sum(one.activities for one in heads), optimizer, scheduler, rate=rate, **options
        )
        self.heads: Any = nn.ModuleList(heads)
        self.constraints = list(constraints)
        if tap_error is not None and not tap_error >= 0:
            raise ValueError(f"tap_error is {tap_error!r}, but must be seconds, and not negative.")
        self.tap_error = TAP_ERROR * min(one.shortest for one in heads) if tap_error is None else tap_error
        self._remember(tap_error=tap_error)

    @property
    def head(self) -> Any:
        """The only head, or the list of them."""
        return self.heads[0] if len(self.heads) == 1 else self.heads

    def _label_keys(self) -> dict[str, Key]:
        return timeline_keys(self.activities, list(self.heads[0].reporters))

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        kinds = [list(head.reporters) for head in self.heads for _ in range(head.activities)]
        check_timeline_batch(batch, form, kinds, self.rate, self.supervision, bool(self.constraints))

    def _labels(self, track: Track, scores: Frames, batch: Batch) -> TimelineLabels:
        if "known" in batch:
            batch = {**batch, "known": on_frames(batch["known"], scores)}
        return labels_for(track.activities, batch, self.tap_error)

    def _head_scores(self, features: Frames) -> Tensor:
        scores = torch.cat([head.scores(features.values) for head in self.heads], 2)
        return torch.where(features.observed[..., None], scores, 0.0)

    def _flags(self, scores: Frames, batch: Batch) -> Tensor:
        """``[batch, frames, activities]`` what a baseline takes as true."""
        if self.supervision == "full":
            return self._true_frames(scores, batch)
        if "known" in batch:
            return on_frames(batch["known"], scores)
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
        return torch.stack([self._track_value(track, scores, batch) for track in tracks_of(self.heads)], 1)

    def _zero_gradients(self) -> Tensor:
        """Zero, in a way that tells DDP not to wait for the parameters that a step does not use."""
        return 0 * torch.stack([parameter.sum() for parameter in self.heads.parameters()]).sum()

    def log_prior(self) -> Tensor | float:
        return torch.stack([head.log_prior() for head in self.heads]).mean() + self._zero_gradients()

    def _weights(self, track: Track, batch: Batch) -> Constrain:
        return partial(constrained, self.constraints, batch, track.activities, self.activities)

    def _probabilities(self, scores: Frames, given: Batch | None = None) -> Tensor:
        step, chances = scores.stride / self.rate, []
        for track in tracks_of(self.heads):
            own = scores._replace(values=scores.values[..., track.classes])
            if given is None:
                chances.append(track.head.frame_probabilities(own.values, None, own.lengths, step=step))
            else:
                seen = Seen(own, self._labels(track, scores, given), step, 0.0, self._weights(track, given))
                chances.append(seen.timeline(track.head, own.values, seen.labels).marginals()[..., 1:])
        return torch.cat(chances, 2)

    def _going_on(self, chances: Tensor) -> Tensor:
        """For each head, each frame's likeliest class."""
        parts = [chances[:, track.activities] for track in tracks_of(self.heads)]
        return torch.cat([(own == own.amax(1, True)) & (own > 1 - own.sum(1, True)) for own in parts], 1)

    def _make_metrics(self) -> dict[str, Metric]:
        return super()._make_metrics() | {"bag_f1": MeanF1(self.activities)}

    def _measure(self, scores: Frames, batch: Batch) -> Iterator[Measurement]:
        yield from super()._measure(scores, batch)
        if "labels" in batch:
            logits = presence_logits(self.heads, scores.values, scores.lengths, scores.stride / self.rate)
            yield "bag_f1", (logits.sigmoid(), batch["labels"].long())
