"""Find the activities that bags have left out, as when someone forgets one or does not answer.

If bags name all that happened, those where the encoder sees an activity most plainly all name it. So the
share of them that do not is the share left out. Taken as fact, such bags would teach the activity as
background, and each would outweigh several that name it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_wsar.tasks.timeline.refreshing import Seen

# An activity is as plain in a bag as the encoder's mean belief in its likeliest part, of this size.
_PART = 1 / 8
# The encoder's own mistakes make up to this share of sound bags seem to leave something out. They are the
# bags that it has most to learn from, so below it none is doubted.
_MISTAKEN = 0.05
# The encoder has partly learned the omissions by heart, and so ranks them too low. So this many times as
# many are doubted as the share implies.
_GENEROSITY = 2.0
# Of the bags that rule an activity out, as without the rest it would swallow the background. But if more
# bags name it, then of those, since all of the others may be omissions.
_MOST_DOUBTED = 0.5
# What a bag leaves out must be believed this many times as much as what it names. Otherwise the encoder may
# be mixing the two up, and where they mostly come together, only such bags can part them.
_DISTINCT = 3.0


def plainest_part(beliefs: Tensor, rivals: Tensor) -> Tensor:
    """``[2, activities]`` how plain each is in one bag, and the ``[frames]`` rivals' mean at that part."""
    plainest, frames = beliefs.topk(max(1, int(_PART * len(beliefs))), 0)
    return torch.stack([plainest.mean(0), rivals[frames].mean(0)])


def _sightings(bag: Seen, named: Tensor) -> Tensor:
    """The rivals are the activities that the bag names."""
    beliefs = bag.scores[0, :, 1:].sigmoid() * bag.observed[:, None]
    return plainest_part(beliefs, beliefs[:, named == 1].sum(1))


def _ranks(plain: Tensor) -> Tensor:
    """``[bags, activities]`` from 0, for each activity's plainest bag."""
    return plain.argsort(dim=0, descending=True, stable=True).argsort(0)


def share_left_out(plain: Tensor, named: Tensor) -> float:
    """Among each activity's plainest bags, half as many as name it. Both are ``[bags, activities]``."""
    looked_at = ((named == 1).sum(0) + 1) // 2
    left_out = (_ranks(plain) < looked_at) & (named == 0)
    return int(left_out.sum()) / max(1, int(looked_at.sum()))


def plainest_ruled_out(plain: Tensor, named: Tensor, counts: Tensor) -> Tensor:
    """``[bags, activities]`` flags on the ``counts`` plainest of the bags that rule each activity out."""
    ruled_out = named == 0
    return ruled_out & (_ranks(plain.masked_fill(~ruled_out, -1)) < counts)


def _doubted(plain: Tensor, rivals: Tensor, named: Tensor, share: float) -> Tensor:
    """``named`` with -1, for unknown, where it seems to be wrong."""
    naming, ruling_out = (named == 1).sum(0), (named == 0).sum(0)
    wanted = (_GENEROSITY * share * naming).round()
    counts = torch.minimum(wanted, (_MOST_DOUBTED * torch.maximum(naming, ruling_out)).floor())
    return named.masked_fill(plainest_ruled_out(plain, named, counts) & (plain > _DISTINCT * rivals), -1)


def doubt_omissions(windows: Sequence[Seen], least: float = 0.0) -> tuple[list[Seen], float]:
    """The windows, whose bags no longer rule out what they seem to have left out; and the share left out.

    The share seems to fall as the encoder learns the omissions by heart, so give the last one as ``least``.
    """
    found = list(windows)
    flags = {i: one.labels.named[0] for i, one in enumerate(windows) if one.labels.named is not None}
    named = torch.stack(list(flags.values()))
    plain, rivals = torch.stack([_sightings(windows[i], own) for i, own in flags.items()], 1)
    share = max(least, share_left_out(plain, named))
    if share >= _MISTAKEN:
        for i, own in zip(flags, _doubted(plain, rivals, named, share), strict=True):
            found[i] = windows[i]._replace(labels=windows[i].labels._replace(named=own[None]))
    return found, share
