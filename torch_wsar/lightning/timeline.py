"""Learn one timeline of activities from any mixture of weak labels."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_wsar.lightning import teaching
from torch_wsar.lightning.batches import BatchForm, Key
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.learner import Batch, MakeOptimizer
from torch_wsar.lightning.module import Measurement, WeakModule, check_head
from torch_wsar.lightning.report_batches import check_rate
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.lightning.timeline_batches import check_timeline_batch, labels_for, timeline_keys
from torch_wsar.metrics import MeanF1
from torch_wsar.nn import TimelineHead, TimelineLabels

# Rare classes weigh more in the loss, by this power of their share, or a weak one would fade away.
_BALANCE = -0.25
# Targets that follow the encoder at every step, from a few sequences, soon lose an activity for good.
# So every class keeps a little belief, and hints remain this share of the targets to the end.
_FLOOR, _STILL_HINTED = 0.15, 0.5
# Unless it is given, a tap may miss by this share of a bout.
_TAP_ERROR = 0.05
# The thresholds follow about the last fifty batches.
_FADING = 0.02
# A sum over a whole sequence beside a mean over frames. They train different parameters, so this only
# keeps the first from swamping the clipping of gradients.
_STRUCTURE_WEIGHT = 0.01


class Track(NamedTuple):
    """One head, and its places among all activities and all scores."""

    head: TimelineHead
    activities: slice
    classes: slice


class TimelineModule(WeakModule):
    """Trains an encoder under a :class:`TimelineHead`. A batch has ``x`` and any mixture of labels.

    Args:
        head: One head; or several, for activities that can overlap. Activities are numbered through
            the heads in order.
        rate: The samples a second of ``x``.
        tap_error: The seconds by which a tap may miss its bout. By default a twentieth of the shortest.
        end_to_end: Train on log p(labels | x) alone. By default the encoder learns each frame's
            posterior, which covers whole bouts better, and the head's durations and reporters learn
            as in EM. Validation always uses the likelihood.
        **options: Those of every module; see docs/lightning.md.
    """

    #: ``[sources, classes]`` sums over the frames so far, of the hints and of how many there were.
    hint_sums: Tensor
    hint_counts: Tensor
    #: ``[classes]`` the same for the targets.
    target_sums: Tensor
    #: ``[2, activities]`` fading sums of the probabilities, and of their squares.
    belief_sums: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        head: TimelineHead | Sequence[TimelineHead] | nn.ModuleList,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float,
        tap_error: float | None = None,
        end_to_end: bool = False,
        **options: Any,
    ) -> None:
        heads: list[Any] = list(head) if isinstance(head, Sequence | nn.ModuleList) else [head]
        for one in heads:
            check_head("TimelineModule", one, TimelineHead)
        super().__init__(encoder, sum(one.activities for one in heads), optimizer, scheduler, **options)
        self.heads: Any = nn.ModuleList(heads)
        self.rate, self.end_to_end = check_rate(rate), end_to_end
        if tap_error is not None and not tap_error >= 0:
            raise ValueError(f"tap_error is {tap_error!r}, but must be seconds, and not negative.")
        self.tap_error = _TAP_ERROR * min(one.shortest for one in heads) if tap_error is None else tap_error
        self._remember(rate=self.rate, tap_error=tap_error, end_to_end=end_to_end)
        classes = self.activities + len(heads)
        self.register_buffer("hint_sums", torch.ones(teaching.SOURCES, classes))
        self.register_buffer("hint_counts", torch.ones(teaching.SOURCES, classes))
        self.register_buffer("target_sums", torch.ones(classes))
        self.register_buffer("belief_sums", torch.zeros(2, self.activities))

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

    def _hint_weights(self, track: Track, scores: Frames, labels: TimelineLabels) -> Tensor:
        blank, step = torch.zeros_like(scores.values[..., track.classes]), scores.stride / self.rate
        found = teaching.hints(track.head, labels, blank, scores.lengths, step)
        seen = found[:, scores.observed]
        self.hint_sums[:, track.classes] += seen.nansum(1)
        self.hint_counts[:, track.classes] += seen.isfinite().sum(1)
        weights = teaching.hint_weights(found, (self.hint_sums / self.hint_counts)[:, track.classes])
        return weights if labels.frames is None else weights * labels.frames.exp()

    def _at_their_word(self, track: Track, scores: Frames, batch: Batch) -> Tensor:
        """The targets of the two baselines."""
        if self.supervision == "full":
            flags = self._true_frames(scores, batch)
        elif "known" in batch:
            flags = on_frames(batch["known"], scores, batch["x"].shape[1])
        else:
            flags = batch["labels"][:, None].expand(-1, scores.values.shape[1], -1)
        return teaching.as_classes(flags[..., track.activities].float())

    def _balanced(self, track: Track, targets: Tensor, observed: Tensor) -> Tensor:
        if not self.training:
            return targets
        self.target_sums[track.classes] += targets[observed].sum(0)
        shares = self.target_sums[track.classes] / self.target_sums[track.classes].sum()
        return targets * shares**_BALANCE / (shares ** (1 + _BALANCE)).sum()

    @torch.no_grad()
    def _follow_beliefs(self, track: Track, scores: Frames) -> None:
        beliefs = scores.values[..., track.classes][scores.observed][:, 1:].sigmoid()
        sums = self.belief_sums[:, track.activities]
        sums += torch.stack([beliefs.sum(0), beliefs.square().sum(0)]) - _FADING * sums
        track.head.set_thresholds(*sums)

    def _track_value(self, track: Track, scores: Frames, batch: Batch) -> Tensor:
        head, logits, step = track.head, scores.values[..., track.classes], scores.stride / self.rate
        if self.training and not self.end_to_end:
            self._follow_beliefs(track, scores)
        if self.supervision != "weak":
            targets = self._balanced(track, self._at_their_word(track, scores, batch), scores.observed)
            return teaching.agreement(logits, targets, scores.observed)
        labels = self._labels(track, scores, batch)
        pool = teaching.pool_for(head, labels, logits.shape[1], step)
        if self.end_to_end or not self.training:
            return head.score_labels(logits, labels, scores.lengths, step=step, pool=pool)
        hinted = teaching.hinted_targets(logits, self._hint_weights(track, scores, labels), _FLOOR)
        if self.progress() < teaching.HINTED:
            return teaching.agreement(logits, self._balanced(track, hinted, scores.observed), scores.observed)
        given = head.structure(logits.detach(), labels, scores.lengths, step=step, pool=pool)
        with torch.no_grad():
            targets = self._balanced(track, given.marginals().lerp(hinted, _STILL_HINTED), scores.observed)
        # The gradient of the log-partition is EM's. Its value says nothing, so it is left out of the loss.
        fit = given.log_partition()
        taught = teaching.agreement(logits, targets, scores.observed)
        return torch.where(
            fit == -torch.inf, fit, taught + _STRUCTURE_WEIGHT * (fit - fit.detach()).nan_to_num()
        )

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        return torch.stack([self._track_value(track, scores, batch) for track in self._tracks()], 1)

    def _zero_gradients(self) -> Tensor:
        """Zero, in a way that tells DDP not to wait for the parameters that a step does not use."""
        return 0 * torch.stack([parameter.sum() for parameter in self.heads.parameters()]).sum()

    def log_prior(self) -> Tensor | float:
        prior = torch.stack([head.log_prior() for head in self.heads]).mean()
        if not self.end_to_end:
            prior = _STRUCTURE_WEIGHT * (prior - prior.detach())
        return prior + self._zero_gradients()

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
                scores[..., classes], lengths, step=step, pool=teaching.usual_pool(head, step)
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
