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
#: Hints come from bags, from labels that tell of a whole sequence, and from those that tell of parts.
#: Each is set against its own mean.
SOURCES = 3
BAGS, WHOLE, PARTS = range(SOURCES)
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


def _pool_for_logs(head: TimelineHead, labels: TimelineLabels, frames: int, step: float) -> int:
    """The longest tick that leaves every bout room for its stages and some background."""
    if labels.log is None or not labels.log.numel():
        return _MOST_POOLED
    room = frames / max(1, 2 * int((labels.log >= 0).sum(1).max()))
    if labels.log_times is not None:
        waits = labels.log_times.diff(dim=1)
        if waits.isfinite().any():
            room = min(room, (float(waits[waits.isfinite()].min()) + 2 * labels.tap_error) / step)
    return max(1, int(room / (head.stages + 1)))


def pool_for(head: TimelineHead, labels: TimelineLabels, frames: int, step: float) -> int:
    """The usual pool; a finer one for a crowded log, or a coarser one if frames must be counted."""
    pool = min(usual_pool(head, step), _pool_for_logs(head, labels, frames, step))
    if labels.share is None or labels.share.isnan().all():
        return pool
    return max(pool, -(-frames // _MOST_COUNTED))


def _source(labels: TimelineLabels, b: int, frames: int) -> int | None:
    """Which hint sequence ``b``'s times give: that of labels that tell of all of it, or of parts."""
    if labels.has_reports(b) or labels.has_log(b):
        return WHOLE
    allowed = None if labels.frames is None else labels.frames[b, :frames] == 0
    if allowed is not None and (allowed.sum(1) <= 1).all():
        return WHOLE
    tapped = labels.taps is not None and bool(labels.taps[b].isfinite().any())
    return PARTS if tapped or (allowed is not None and not allowed.all()) else None


@torch.no_grad()
def hints(
    head: TimelineHead, labels: TimelineLabels, scores: Tensor, lengths: Tensor | None, step: float
) -> Tensor:
    """``[SOURCES, batch, time, classes]``: what each source of hints says of each frame; NaN if nothing.

    ``scores`` are what is known of the frames without the encoder, which is usually zero.
    """
    batch, frames, _ = scores.shape
    found = scores.new_full((SOURCES, *scores.shape), torch.nan)
    if labels.named is not None:
        named = pad(torch.where(labels.named < 0, torch.nan, labels.named), (1, 0), value=1.0)
        found[BAGS] = named[:, None]
    sources = [_source(labels, b, frames if lengths is None else int(lengths[b])) for b in range(batch)]
    if any(source is not None for source in sources):
        timed = labels._replace(named=None, share=None)
        pool = pool_for(head, timed, frames, step)
        placed = head.structure(scores, timed, lengths, step=step, pool=pool).marginals()
        for b, source in enumerate(sources):
            if source is not None:
                found[source, b] = placed[b]
    return found


def hint_weights(found: Tensor, means: Tensor) -> Tensor:
    """How many times likelier than usual the labels make each class, given ``[SOURCES, classes]`` means."""
    return (found / means[:, None, None].clamp_min(1e-6)).nan_to_num(1.0).prod(0)


def hinted_targets(
    scores: Tensor, weights: Tensor, floor: float = 0.0, sharpness: Tensor | float = 1.0
) -> Tensor:
    """Each frame's own posterior. Learning it has the gradient of the hints' log-likelihood.

    ``floor`` is a probability shared among the classes, so that none is ruled out by the encoder alone.
    The encoder's belief counts to the power ``sharpness``.
    """
    beliefs = logsigmoid(scores.detach())
    if floor:
        beliefs = (beliefs.exp() + floor / scores.shape[-1]).log()
    return (sharpness * beliefs + weights.log()).softmax(-1).nan_to_num()


def agreement(scores: Tensor, targets: Tensor, observed: Tensor) -> Tensor:
    """``[batch]`` the mean log-likelihood of the targets, over the frames that have data and a target."""
    return frame_log_likelihood(logsigmoid(scores), targets, observed & (targets.sum(-1) > 0))


def as_classes(flags: Tensor) -> Tensor:
    """``[..., activities]`` flags as equal shares of ``[..., 1 + activities]``; zero if one is negative."""
    on = (flags > 0.5).float()
    shares = torch.cat([1 - on.amax(-1, keepdim=True), on], -1)
    return shares / shares.sum(-1, keepdim=True) * (flags >= 0).all(-1, keepdim=True)
