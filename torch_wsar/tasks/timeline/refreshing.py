"""Work out one head's targets over whole windows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.fit.timeline_em import TimelineEM
from torch_wsar.lightning import teaching
from torch_wsar.nn import TimelineHead, TimelineLabels


class Seen(NamedTuple):
    """One window, as one head now sees it."""

    scores: Tensor  #: [1, frames, classes]
    observed: Tensor  #: [frames]
    labels: TimelineLabels
    fixed: Tensor | None  #: [frames, classes] the targets of a baseline.


class Targets(NamedTuple):
    """Both are ``[frames, classes]``, and zero where there is nothing to learn."""

    taught: Tensor
    believed: Tensor


def from_hints(windows: Sequence[Seen], found: Sequence[Tensor]) -> list[Targets]:
    """Given each window's hints. What is taught is the weight that the labels give each class."""
    seen = [hints[:, 0, window.observed] for hints, window in zip(found, windows, strict=True)]
    means, targets = torch.cat(seen, 1).nanmean(1), []
    for hints, window in zip(found, windows, strict=True):
        weights = teaching.hint_weights(hints, means)[0] * window.observed[:, None]
        targets.append(Targets(weights, teaching.hinted_targets(window.scores[0], weights)))
    return targets


def from_posteriors(head: TimelineHead, windows: Sequence[Seen], step: float) -> tuple[list[Targets], int]:
    """Also takes one EM step on the head, and counts the windows whose labels are impossible."""
    beliefs = torch.cat([window.scores[0, window.observed, 1:] for window in windows]).sigmoid()
    head.set_thresholds(beliefs.sum(0), beliefs.square().sum(0))
    em, targets, impossible = TimelineEM(head, step), [], 0
    for scores, observed, labels, fixed in windows:
        if fixed is not None:
            barred = (fixed == 0) & fixed.any(1, keepdim=True)
            labels = TimelineLabels(frames=teaching.RULED_OUT * barred[None])
        posterior = em.expect(scores, labels, teaching.pool_for(head, labels, len(observed), step))
        if posterior is None:
            posterior, impossible = torch.zeros_like(scores[0]), impossible + 1
        taught = (posterior if fixed is None else fixed) * observed[:, None]
        targets.append(Targets(taught, taught))
    # Reports state durations outright. Learned beside the encoder, a faint activity's would shrink away.
    em.maximise(durations_known={"start", "end"} <= set(em.reports))
    return targets, impossible
