"""What weak labels teach a timeline's frames, before the encoder knows anything and after.

Training on the likelihood alone is content with a few frames of each activity. So the encoder
learns frame by frame instead, in two stages. At first a label is a hint: it makes some classes
likelier at a frame than they are on average. That loss has one optimum, and needs no guess at
the background's share. Then the encoder learns the posterior given the labels, as in EM.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_wsar.lightning.losses import frame_log_likelihood
from torch_wsar.nn import TimelineHead, TimelineLabels

#: The share of training that learns from hints.
HINTED = 0.25
#: The log-weight of a class that a known frame is not. Finite, as a bout may be too short for its stages.
RULED_OUT = -20.0
# A tick of the timeline is at most this many frames, this share of a bout, and this share of the noise.
_MOST_POOLED, _OF_A_BOUT, _OF_THE_NOISE = 4, 1 / 12, 1 / 2
# The count program is quadratic, so a share is laid on at most this many ticks.
_MOST_COUNTED = 128


def usual_pool(head: TimelineHead, step: float) -> int:
    """The frames in a tick that is still fine beside the bouts and the reports' errors."""
    longest = _OF_A_BOUT * head.shortest
    for reporter in head.rules().reporters.values():
        longest = min(longest, _OF_THE_NOISE * float(reporter.noise.scale.detach()))
    return max(1, min(_MOST_POOLED, int(longest / step + 1e-6)))


def pool_for(head: TimelineHead, labels: TimelineLabels, frames: int, step: float) -> int:
    """The usual pool, or a coarser one if frames must be counted."""
    if labels.share is None or labels.share.isnan().all():
        return usual_pool(head, step)
    return max(usual_pool(head, step), -(-frames // _MOST_COUNTED))


@torch.no_grad()
def hints(
    head: TimelineHead, labels: TimelineLabels, like: Tensor, lengths: Tensor | None, step: float
) -> Tensor:
    """``[2, batch, time, classes]``: what the bags say of each frame, and the reports; NaN if nothing."""
    from_bags, from_reports = torch.full((2, *like.shape), torch.nan, dtype=like.dtype, device=like.device)
    if labels.named is not None:
        from_bags[:] = pad(torch.where(labels.named < 0, torch.nan, labels.named), (1, 0), value=1.0)[:, None]
    if labels.reports is not None:
        reports = TimelineLabels(reports=labels.reports, reported=labels.reported)
        blind = head.structure(
            torch.zeros_like(like), reports, lengths, step=step, pool=usual_pool(head, step)
        )
        from_reports[:] = blind.marginals()
        if labels.reported is not None:
            from_reports[~labels.reported] = torch.nan
    return torch.stack([from_bags, from_reports])


def hint_weights(found: Tensor, means: Tensor) -> Tensor:
    """How many times likelier than usual the labels make each class, given ``[2, classes]`` mean hints."""
    return (found / means[:, None, None].clamp_min(1e-6)).nan_to_num(1.0).prod(0)


def hinted_targets(scores: Tensor, weights: Tensor, floor: float = 0.0) -> Tensor:
    """Each frame's own posterior. Learning it has the gradient of the hints' log-likelihood.

    ``floor`` is a probability shared among the classes, so that none is ruled out by the encoder alone.
    """
    beliefs = logsigmoid(scores.detach())
    if floor:
        beliefs = (beliefs.exp() + floor / scores.shape[-1]).log()
    return (beliefs + weights.log()).softmax(-1).nan_to_num()


def agreement(scores: Tensor, targets: Tensor, observed: Tensor) -> Tensor:
    """``[batch]`` the mean log-likelihood of the targets, over the frames that have data and a target."""
    return frame_log_likelihood(logsigmoid(scores), targets, observed & (targets.sum(-1) > 0))


def as_classes(flags: Tensor) -> Tensor:
    """``[..., activities]`` flags as equal shares of ``[..., 1 + activities]``; zero if one is negative."""
    on = (flags > 0.5).float()
    shares = torch.cat([1 - on.amax(-1, keepdim=True), on], -1)
    return shares / shares.sum(-1, keepdim=True) * (flags >= 0).all(-1, keepdim=True)
