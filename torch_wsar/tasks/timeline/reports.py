"""The care that reports need in training.

Some bouts go unreported. Where the activities fill most of the time, those are much of what lies between
the reports, and an encoder soon learns them by heart as background. Where the activities are rare, anything
that looks like one can pass for an unreported bout, and each that is taught makes the next likelier.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.data.corpus import runs
from torch_wsar.lightning.teaching import WHOLE
from torch_wsar.nn import TimelineHead, TimelineLabels

# A report may be of a bout if it lies within this share of a usual one, or so many scales of its noise.
_OF_A_BOUT, _SCALES = 0.5, 2.0
# Allowance is made for this share of the bouts to be unreported, but never for all of the time between
# reports to be active. It is generous, since too little teaches whole bouts as background.
_UNREPORTED, _MOST_HIDDEN = 0.4, 0.9


def _times(labels: TimelineLabels) -> dict[int, Tensor]:
    """For each class that somebody was reporting, the seconds of its starts and ends."""
    if not labels.has_reports(0):
        return {}
    by_class = enumerate(labels.reports or (), 1)
    return {c: torch.cat([own[0] for own in kinds.values()]) for c, kinds in by_class if kinds}


def near_reports(
    head: TimelineHead, scores: Tensor, observed: Tensor, labels: TimelineLabels, step: float, faint: Tensor
) -> Tensor:
    """Scores in which nothing speaks for a ``faint`` activity further than a usual bout from its reports.

    What it shares with others, such as lifting the bar, would pass for many unreported bouts of it.
    """
    scores, durations = scores.clone(), head.rules().durations
    times = step * torch.arange(scores.shape[1], device=scores.device)
    for c, reported in _times(labels).items():
        if faint[c - 1]:
            near = ((times[:, None] - reported).abs() <= durations[c]).any(1)
            far = observed & ~near
            scores[0, far, c] = scores[0, far, c].clamp(max=head.thresholds[c - 1])
    return scores


def _may_miss(head: TimelineHead, labels: TimelineLabels) -> bool:
    fallible = any(reporter.prob < 1 for reporter in head.rules().reporters.values())
    return fallible and bool(_times(labels)) and not labels.has_log(0)


def _hidden(reported: Tensor) -> Tensor:
    """``[classes]`` the share of the time between reports that each activity's unreported bouts may fill.

    ``reported`` is ``[classes]`` frames: those between the reports, and those of each activity's reports.
    """
    shares = _UNREPORTED / (1 - _UNREPORTED) * reported[1:] / reported[0].clamp_min(1)
    return pad(shares / (shares.sum() / _MOST_HIDDEN).clamp_min(1), (1, 0))


def with_hidden(head: TimelineHead, windows: Sequence[tuple[Tensor, Tensor, TimelineLabels]]) -> list[Tensor]:
    """Given each window's hints, frames with data and labels: the hints, allowing for unreported bouts.

    The chain alone allows for far too few, since it takes a start and its end to be missed separately.
    """
    found = [hints for hints, _, _ in windows]
    chosen = [w for w, (_, _, labels) in enumerate(windows) if _may_miss(head, labels)]
    if not chosen:
        return found
    hidden = _hidden(torch.cat([found[w][WHOLE, 0, windows[w][1]] for w in chosen]).sum(0))
    for w in chosen:
        labels, found[w] = windows[w][2], found[w].clone()
        hints = found[w][WHOLE, 0]
        moved = hints[:, :1] * hidden
        if labels.frames is not None:
            moved = moved * (labels.frames[0] == 0)
        hints += moved
        hints[:, 0] -= moved.sum(1)
    return found


def _unvouched(head: TimelineHead, posterior: Tensor, labels: TimelineLabels, step: float) -> Tensor:
    """``[frames]`` whether each lies in a bout that no label tells of."""
    unvouched, rules = torch.zeros_like(posterior[:, 0], dtype=torch.bool), head.rules()
    noise = max(reporter.noise.scale.item() for reporter in rules.reporters.values())
    for c, times in _times(labels).items():
        reach = max(_OF_A_BOUT * rules.durations[c].item(), _SCALES * noise)
        if labels.taps is not None and labels.tap_labels is not None:
            times = torch.cat([times, labels.taps[0, labels.tap_labels[0] == c - 1]])
        for first, last in runs(posterior[:, c].numpy(force=True) > 0.5).tolist():
            told = ((times > first * step - reach) & (times < last * step + reach)).any()
            known = labels.frames is not None and (labels.frames[0, first:last, 0] < 0).any()
            unvouched[first:last] = not told and not known
    return unvouched


def doubt_unreported(
    head: TimelineHead, windows: Sequence[tuple[Tensor, Tensor, TimelineLabels]], step: float
) -> None:
    """Given each window's posterior, frames with data and labels, scale down its unreported bouts in place.

    They count only as much as the time between reports is likely to be active.
    """
    chosen = [window for window in windows if _may_miss(head, window[2])]
    if not chosen:
        return
    unvouched = [_unvouched(head, posterior, labels, step) for posterior, _, labels in chosen]
    frames = torch.cat(
        [own[observed & ~out] for (own, observed, _), out in zip(chosen, unvouched, strict=True)]
    )
    reported = frames.sum(0)
    reported[0] = sum(observed.sum() for _, observed, _ in chosen) - reported[1:].sum()
    weight = _hidden(reported).sum()
    for (posterior, _, _), out in zip(chosen, unvouched, strict=True):
        posterior[out] *= weight
