"""The one control of each activity's share: the log-odds from which a frame speaks for it."""

import torch
from torch import Tensor

from torch_wsar.lightning.timeline.method import Method


def _supported(scores: Tensor, priors: Tensor, method: Method) -> Tensor:
    """``[classes]`` the log-odds down to which the frames have enough of the prior.

    The encoder was taught by earlier thresholds, so its own beliefs cannot show that an activity has spread
    into the background. The prior can: it is low on the frames that were swallowed.
    """
    (ordered, order), frames = scores.T.contiguous().sort(1, descending=True), len(scores)
    sums = priors.T.gather(1, order).cumsum(1)
    plainest = (torch.minimum(sums[:, -1:], scores.sigmoid().sum(0)[:, None]) / 2).long()
    top, usual = sums.gather(1, plainest) / (plainest + 1), sums[:, -1:] / frames
    enough = torch.minimum((usual * top).sqrt(), method.support * top)
    counts = torch.arange(1, frames + 1, device=sums.device)
    kept = (sums - enough * counts).argmax(1, keepdim=True)
    # Where the log-odds fall off a cliff, the last kept frame's would leave all the others no margin.
    means = ordered.cumsum(1) / counts
    lowest = (means.gather(1, kept) - method.margin).maximum(
        means.gather(1, (2 * kept + 1).clamp(max=frames - 1))
    )
    return ordered.gather(1, kept).minimum(lowest)[:, 0].clamp(max=method.highest_log_odds)


def thresholds(scores: Tensor, priors: Tensor | None, method: Method) -> Tensor:
    """``[activities]``, from ``[frames, classes]`` log-odds and the prior that the labels alone give."""
    beliefs = scores.sigmoid()
    found = torch.zeros_like(beliefs[0])
    if method.threshold is not None:
        where_seen = beliefs.square().sum(0) / beliefs.sum(0).clamp_min(1e-9)
        found = (method.threshold * where_seen).clamp_min(method.lowest_threshold).logit()
    if beliefs[:, 0].mean() < method.no_background:
        return found[1:] - method.no_background_nats
    if priors is not None:
        found = found.maximum(_supported(scores, priors, method))
    return found[1:]
