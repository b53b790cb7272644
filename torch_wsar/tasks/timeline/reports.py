"""The care that reports need in training.

Some bouts go unreported, so anything that looks like an activity can pass for one of those. Each that is
taught makes the next likelier, and the share of reports that are missed seems to grow.
"""

import torch
from torch import Tensor

from torch_wsar.data.corpus import runs
from torch_wsar.nn import TimelineHead, TimelineLabels

# A report may be of a bout if it lies within this share of a usual one, or so many scales of its noise.
_OF_A_BOUT, _SCALES = 0.5, 2.0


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


def vouched(head: TimelineHead, posterior: Tensor, labels: TimelineLabels, step: float) -> Tensor:
    """``[frames, classes]`` the posterior, but zero in the bouts that nobody reported: they teach nothing."""
    reported = _times(labels)
    if not reported or labels.has_log(0):
        return posterior
    taught, rules = posterior.clone(), head.rules()
    noise = max(reporter.noise.scale.item() for reporter in rules.reporters.values())
    for c, times in reported.items():
        reach = max(_OF_A_BOUT * rules.durations[c].item(), _SCALES * noise)
        if labels.taps is not None and labels.tap_labels is not None:
            times = torch.cat([times, labels.taps[0, labels.tap_labels[0] == c - 1]])
        for first, last in runs(posterior[:, c].numpy(force=True) > 0.5).tolist():
            told = ((times > first * step - reach) & (times < last * step + reach)).any()
            known = labels.frames is not None and (labels.frames[0, first:last, 0] < 0).any()
            if not told and not known:
                taught[first:last] = 0
    return taught
