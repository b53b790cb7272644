"""Help the encoder to find an activity that a bag names, where it sees next to none.

A few frames satisfy a bag. So once the encoder takes one person's night for background, the posterior
agrees but for those frames, and teaches it so for good. Its ranking of the frames is usually still right, and
only its level is wrong.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_wsar.nn.timeline import favour
from torch_wsar.tasks.timeline.refreshing import Seen

# A named activity is believed at least this share as much as in the median bag that names it. With more,
# a bag that only clips a bout would teach whatever else is in it.
_OF_THE_USUAL = 0.5
_SCALING_STEPS, _LEAST_BELIEF = 5, 1e-6


def _lifted(bag: Seen, least: Tensor) -> Seen:
    """With logits raised until the mean beliefs are about the ``[activities]`` least that they may be."""
    logits = logsigmoid(bag.scores[0, bag.observed])
    nats = torch.zeros_like(bag.scores[0, 0])
    for _ in range(_SCALING_STEPS):
        shares = (logits + nats).softmax(1).mean(0)[1:].clamp_min(_LEAST_BELIEF)
        nats += pad((least / shares).clamp_min(1).log(), (1, 0))
    return bag._replace(scores=favour(bag.scores, nats)) if nats.any() else bag


def _floors(bags: Sequence[Seen], named: Tensor) -> Tensor:
    """``[bags, activities]`` the least mean beliefs. A longer bag than usual is owed no more frames."""
    frames = torch.stack([bag.observed.sum() for bag in bags])[:, None]
    amounts = torch.stack([bag.scores[0, bag.observed, 1:].sigmoid().sum(0) for bag in bags])
    amounts = amounts.masked_fill(~named, torch.nan)
    usual_share, usual_amount = (amounts / frames).nanmedian(0).values, amounts.nanmedian(0).values
    return torch.where(named, _OF_THE_USUAL * torch.minimum(usual_share, usual_amount / frames), 0.0)


def lift_overlooked(windows: Sequence[Seen]) -> list[Seen]:
    """A bag with a proportion says itself how much there is, and is left alone."""
    found, named = list(windows), {}
    for i, (_, observed, labels, *_) in enumerate(windows):
        if labels.named is not None and not labels.has_share(0) and observed.any():
            named[i] = labels.named[0] == 1
    if named:
        floors = _floors([windows[i] for i in named], torch.stack(list(named.values())))
        for i, least in zip(named, floors, strict=True):
            found[i] = _lifted(windows[i], least)
    return found
