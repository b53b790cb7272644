"""What each frame should learn from one head: the labels' prior at first, and then EM's posterior."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_wsar.fit.timeline_em import TimelineEM
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.timeline.batches import RULED_OUT
from torch_wsar.lightning.timeline.constraints import Constrain
from torch_wsar.lightning.timeline.method import Method
from torch_wsar.lightning.timeline.thresholds import thresholds
from torch_wsar.lightning.timeline.ticks import pool_for
from torch_wsar.nn import Timeline, TimelineHead, TimelineLabels


class Seen(NamedTuple):
    """One batch, as one head now sees it."""

    scores: Frames
    labels: TimelineLabels
    step: float  #: The seconds in a frame.
    rhythm: Tensor | float  #: Like the scores; 0 without a log that has counts.
    constrain: Constrain

    @property
    def observed(self) -> Tensor:
        return self.scores.observed[..., None]

    @property
    def listed(self) -> Tensor:
        rows = range(len(self.observed))
        return self.observed.new_tensor([self.labels.has_log(b) or self.labels.has_reports(b) for b in rows])

    @property
    def logged(self) -> bool:
        return all(map(self.labels.has_log, range(len(self.observed))))

    @property
    def tapped(self) -> bool:
        """Whether every bout has a tap."""
        log, times = self.labels.log, self.labels.log_times
        return (
            self.logged and log is not None and times is not None and bool(times[log >= 0].isfinite().all())
        )

    @property
    def has_entries(self) -> bool:
        return self.labels.log is not None and bool((self.labels.log >= 0).any())

    def neutral(self, head: TimelineHead) -> Tensor:
        """Scores that speak for no class."""
        return pad(head.thresholds, (1, 0)).to(self.scores.values) * self.observed

    def timeline(self, head: TimelineHead, scores: Tensor, labels: TimelineLabels) -> Timeline:
        pool = pool_for(head, labels, scores.shape[1], self.step)
        make = partial(head.structure, scores, lengths=self.scores.lengths, step=self.step, pool=pool)
        return make(self.constrain(labels, make, scores, self.step))


def priors(head: TimelineHead, seen: Sequence[Seen], method: Method) -> list[Tensor]:
    """``[batch, frames, classes]`` for each: what the labels say without the encoder."""
    found = []
    for one in seen:
        labels = one.labels._replace(brevity=method.narrowing if one.tapped else 1.0)
        found.append(one.timeline(head, one.neutral(head) + one.rhythm, labels).marginals() * one.observed)
    return found


def certainty_gained(given: Tensor, free: Tensor) -> Tensor:
    """The most that any class's prior has gone of its way from ``free`` to 1."""
    return ((given - free) / (1 - free).clamp_min(1e-6)).amax(-1).clamp(0, 1)


def bearing(head: TimelineHead, one: Seen) -> Tensor:
    """``[batch, frames]`` how far the labels move the prior towards certainty: 1 at a tap, and 0 far off.

    It is 1 throughout a sequence that has a label of its whole, or no label at all.
    """
    labels, scattered = one.labels, torch.zeros_like(one.listed)
    if labels.taps is not None:
        scattered |= labels.taps.isfinite().any(1)
    if labels.frames is not None:
        scattered |= labels.frames.flatten(1).any(1)
    scattered &= ~one.listed if labels.named is None else ~one.listed & (labels.named < 0).all(1)
    if not scattered.any():
        return torch.ones_like(one.scores.values[..., 0])
    given = one.timeline(head, one.neutral(head), labels).marginals()
    free = head.structure(one.neutral(head), None, one.scores.lengths, step=one.step).marginals()
    return torch.where(scattered[:, None], certainty_gained(given, free), 1.0)


def lifts(seen: Sequence[Seen], found: Sequence[Tensor]) -> list[Tensor]:
    """How many times likelier than usual the priors make each class.

    Under a log or a diary the prior counts the bouts. Elsewhere it guesses, so it has its own mean.
    """
    groups = [one.listed.long() for one in seen]
    totals = found[0].new_zeros(2, found[0].shape[2])
    totals.index_add_(0, torch.cat(groups), torch.cat([own.sum(1) for own in found]))
    means = (totals / totals.sum(1, keepdim=True)).nan_to_num().clamp_min(1e-6)
    return [own / means[group, None] for own, group in zip(found, groups, strict=True)]


def lifted(scores: Tensor, lift: Tensor) -> Tensor:
    """Each frame's own posterior. Learning it has the gradient of the lift's log-likelihood."""
    return (logsigmoid(scores.detach()) + lift.log()).softmax(-1).nan_to_num()


def _expect(em: TimelineEM, one: Seen, method: Method) -> Tensor:
    """The posterior, without the bouts that the labels seem to have missed: taught, those would breed."""
    scores = one.scores.values + method.rhythm * one.rhythm
    with torch.enable_grad():
        timeline = one.timeline(em.head, scores.requires_grad_(), one.labels)
        posterior = em.expect(timeline)
    return (posterior - timeline.missed_marginals()).clamp_min(0)


def _set_thresholds(
    head: TimelineHead, seen: Sequence[Seen], found: Sequence[Tensor] | None, method: Method
) -> None:
    def observed(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([own[one.scores.observed] for own, one in zip(parts, seen, strict=True)])

    if len(scores := observed(one.scores.values for one in seen)):
        head.thresholds.copy_(thresholds(scores, None if found is None else observed(found), method))


def posteriors(em: TimelineEM, seen: Sequence[Seen], method: Method) -> list[Tensor]:
    """The targets after the warm-up. On the way, the head takes one step of EM."""
    seen = [one._replace(labels=one.labels._replace(doubt=method.doubt)) for one in seen]
    # A log leaves no room for further bouts, and without times its prior is too vague to hold on to.
    logged, placed = (
        all(one.logged for one in seen),
        any(not one.logged or (one.tapped and one.has_entries) for one in seen),
    )
    found = priors(em.head, seen, method) if placed else None
    _set_thresholds(em.head, seen, found if method.support and not logged else None, method)
    taught = [_expect(em, one, method) * one.observed for one in seen]
    em.maximise()
    if found is None:
        return taught
    anchors = (lifted(one.scores.values, lift) for one, lift in zip(seen, lifts(seen, found), strict=True))
    return [own.lerp(anchor, method.anchor) for own, anchor in zip(taught, anchors, strict=True)]


def shares(flags: Tensor) -> Tensor:
    """``[..., activities]`` flags as equal shares of ``[..., 1 + activities]``; zero if one is negative."""
    on = (flags > 0.5).float()
    found = torch.cat([1 - on.amax(-1, keepdim=True), on], -1)
    return found / found.sum(-1, keepdim=True) * (flags >= 0).all(-1, keepdim=True)


def at_their_word(
    em: TimelineEM, seen: Sequence[Seen], flags: Sequence[Tensor], method: Method
) -> list[Tensor]:
    """The baselines' targets. The head is fitted to them as to any others."""
    taught = [shares(own).to(one.scores.values) * one.observed for one, own in zip(seen, flags, strict=True)]
    _set_thresholds(em.head, seen, None, method)
    for one, own in zip(seen, taught, strict=True):
        known = TimelineLabels(frames=RULED_OUT * ((own == 0) & own.any(2, keepdim=True)))
        _expect(em, one._replace(labels=known), method)
    em.maximise()
    return taught
