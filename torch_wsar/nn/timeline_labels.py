"""The weak labels that a timeline takes, and their form on its ticks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torch_wsar.functional.devices import as_seconds
from torch_wsar.functional.logspace import NEVER, clear_padding, frame_mask

# What a tap costs a timeline that defies it. Finite, so that two taps at odds spoil nothing else.
_DEFIED = -100.0
# Of ticks that suit a tap equally, the nearest is pinned: this is the cost of one at the edge of its reach.
_FURTHEST = 0.1


class TimelineLabels(NamedTuple):
    """Any mixture of weak labels, for each sequence of a batch.

    Activities are numbered from 0, and times are seconds from the start of the first frame.
    """

    #: ``[batch, activities]``: 1 if it occurs somewhere in the sequence, 0 if nowhere, -1 if unknown.
    named: Tensor | None = None
    #: ``[batch]`` about what share of the frames the named activities fill together; NaN if unknown.
    share: Tensor | None = None
    #: For each activity, ``"start"`` and ``"end"`` as ``[batch, reports]`` times, padded with NaN.
    reports: Sequence[Mapping[str, Tensor]] | None = None
    #: ``[batch]`` false for a sequence in which nobody was reporting; true by default.
    reported: Tensor | None = None
    #: ``[batch, time, 1 + activities]`` log-weights on each frame's class, background first.
    frames: Tensor | None = None
    #: ``[batch, items]`` the activity of every bout, in order. Entries of -1 are skipped.
    log: Tensor | None = None
    #: ``[batch, items]`` a time during each bout, as when every one is tapped; NaN for none.
    log_times: Tensor | None = None
    #: ``[batch]`` false for a sequence that has no log; true by default.
    logged: Tensor | None = None
    #: ``[batch, taps]`` times, padded with NaN, which say nothing of any other time.
    taps: Tensor | None = None
    #: ``[batch, taps]`` the activity that was going on at each, or -1 for none.
    tap_labels: Tensor | None = None
    #: The seconds by which a time in ``taps`` or ``log_times`` may miss its bout.
    tap_error: float = 0.0
    #: The weight of a bout that has no tap where every one should, and of one that its bag does not name.
    untapped: float = 0.0
    unnamed: float = 0.0
    #: Those, and the chance that a bout went unreported, are raised to this power.
    doubt: float = 1.0
    #: The bouts are this many times as long as the head's.
    brevity: float = 1.0

    def has_reports(self, b: int) -> bool:
        return self.reports is not None and (self.reported is None or bool(self.reported[b]))

    def has_log(self, b: int) -> bool:
        return self.log is not None and (self.logged is None or bool(self.logged[b]))

    def has_share(self, b: int) -> bool:
        return self.share is not None and not self.share[b].isnan()


def tick_weights(
    labels: TimelineLabels, emissions: Tensor, lengths: Tensor, pool: int, tick: float
) -> Tensor:
    """What frame weights and taps add to ``[batch, ticks, classes]`` emissions.

    A tick may be whatever one of its frames may be. A tap pins the tick in its reach that suits it best.
    """
    weights, (_, ticks, classes) = torch.zeros_like(emissions), emissions.shape
    if labels.frames is not None:
        inside = frame_mask(lengths, labels.frames.shape[1])[..., None]
        pooled = max_pool1d(
            torch.where(inside, labels.frames.to(emissions), NEVER).mT, pool, ceil_mode=True
        ).mT
        weights = clear_padding(pad(pooled, (0, 0, 0, ticks - pooled.shape[1])), -(-lengths // pool))
    if labels.taps is None:
        return weights
    if labels.tap_labels is None or labels.tap_labels.shape != labels.taps.shape:
        raise ValueError(f"taps has shape {list(labels.taps.shape)}, and needs tap_labels of the same shape.")
    kept = ~labels.taps.isnan()
    times, tapped, rows = (
        as_seconds(labels.taps[kept])[:, None],
        1 + labels.tap_labels[kept].long(),
        kept.nonzero()[:, :1],
    )
    first, last = (
        torch.minimum(((times + error) / tick).floor().long().clamp_min(0), (lengths[rows] - 1) // pool)
        for error in (-labels.tap_error, labels.tap_error)
    )
    options = torch.minimum(
        first + torch.arange(2 + int(2 * labels.tap_error / tick), device=first.device), last
    )
    suits = (emissions + weights).detach().log_softmax(2)[rows, options, tapped[:, None]]
    distance = ((options + 0.5) * tick - times).abs() / (labels.tap_error + tick)
    pinned = options.gather(1, (suits - _FURTHEST * distance).argmax(1, keepdim=True))[:, 0]
    others = tapped[:, None] != torch.arange(classes, device=tapped.device)
    return (
        weights.flatten(0, 1)
        .index_add(0, rows[:, 0] * ticks + pinned, _DEFIED * others.to(weights))
        .view_as(weights)
    )
