"""The weak labels that a timeline takes, and their form on its ticks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torch_wsar.functional.devices import as_seconds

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

    def has_reports(self, b: int) -> bool:
        return self.reports is not None and (self.reported is None or bool(self.reported[b]))

    def has_log(self, b: int) -> bool:
        return self.log is not None and (self.logged is None or bool(self.logged[b]))

    def has_share(self, b: int) -> bool:
        return self.share is not None and not self.share[b].isnan()


def _reach(times: Tensor, error: float, tick: float, ticks: int) -> Tensor:
    """``[times, 2]`` the first and the last tick within the error of each; all ticks for NaN."""
    ends = torch.stack([(times - error).nan_to_num(0.0), (times + error).nan_to_num(ticks * tick)], 1)
    return (ends / tick).floor().long().clamp(0, ticks - 1)


def log_items(labels: TimelineLabels, b: int, tick: float, ticks: int) -> tuple[Tensor, Tensor | None]:
    """Sequence ``b``'s ``[1, items]`` classes, and any ``[1, items, 2]`` windows of ticks."""
    assert labels.log is not None
    kept = labels.log[b] >= 0
    items = 1 + labels.log[b][kept].long()[None]
    if labels.log_times is None:
        return items, None
    return items, _reach(as_seconds(labels.log_times[b][kept]), labels.tap_error, tick, ticks)[None]


def tick_weights(
    labels: TimelineLabels, b: int, emissions: Tensor, frames: int, pool: int, tick: float
) -> Tensor:
    """What sequence ``b``'s frame weights and taps add to its ``[ticks, classes]`` emissions.

    A tick may be whatever one of its frames may be. A tap pins the tick in its reach that suits it best.
    """
    weights, (ticks, classes) = torch.zeros_like(emissions), emissions.shape
    if labels.frames is not None:
        weights = max_pool1d(labels.frames[b, :frames].to(emissions).T, pool, ceil_mode=True).T
    if labels.taps is None:
        return weights
    if labels.tap_labels is None or labels.tap_labels.shape != labels.taps.shape:
        raise ValueError(f"taps has shape {list(labels.taps.shape)}, and needs tap_labels of the same shape.")
    kept = ~labels.taps[b].isnan()
    times, tapped = as_seconds(labels.taps[b][kept]), 1 + labels.tap_labels[b][kept].long()
    first, last = _reach(times, labels.tap_error, tick, ticks).unbind(1)
    steps = torch.arange(2 + int(2 * labels.tap_error / tick), device=first.device)
    options = torch.minimum(first[:, None] + steps, last[:, None])
    suits = (emissions + weights).detach().log_softmax(1)[options, tapped[:, None]]
    distance = ((options + 0.5) * tick - times[:, None]).abs() / (labels.tap_error + tick)
    pinned = options.gather(1, (suits - _FURTHEST * distance).argmax(1, keepdim=True))[:, 0]
    others = tapped[:, None] != torch.arange(classes, device=tapped.device)
    return weights.index_add(0, pinned, _DEFIED * others.to(weights))
