"""The care that a tap on every bout needs in training."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.nn import TimelineLabels
from torch_wsar.nn.timeline import favour

# Until this share of training, an activity's log-odds are lowered until those of its belief at its taps are
# no more than this, but by at most so many nats.
_CAUTIOUS_UNTIL, _PLAIN, _MOST_CAUTION = 0.6, 2.2, 4.0


def all_tapped(labels: TimelineLabels) -> bool:
    times = labels.log_times
    return labels.has_log(0) and times is not None and times.numel() > 0 and bool(times.isfinite().all())


def mostly_active(posteriors: Sequence[Tensor]) -> bool:
    """If not, a long background is ordinary, and without it the activities would spread over everything."""
    return sum(float(own[:, 0].sum()) for own in posteriors) < sum(map(len, posteriors)) / 2


def beliefs(windows: Sequence[tuple[Tensor, Tensor, TimelineLabels]], step: float) -> Tensor:
    """``[activities]`` the encoder's mean belief at each one's taps, or zero if it has none.

    It takes each window's scores, frames with data and labels. A mean over all frames would be watered down
    by a slight belief in hours of background.
    """
    first_scores = windows[0][0][0, 0, 1:]
    sums, counts = torch.zeros_like(first_scores), torch.zeros_like(first_scores)
    for scores, observed, labels in windows:
        if labels.log is not None and labels.log_times is not None and all_tapped(labels):
            frames = (labels.log_times[0] / step).long().clamp(0, len(observed) - 1)
            kept = (labels.log[0] >= 0) & observed[frames]
            activities = labels.log[0, kept]
            sums.index_add_(0, activities, scores[0, frames[kept], 1 + activities].sigmoid())
            counts += activities.bincount(minlength=len(counts))
    return sums / counts.clamp_min(1)


def cautious(scores: Tensor, labels: TimelineLabels, at_taps: Tensor, progress: float) -> Tensor:
    """Early scores, less sure of the activities that are plain at their taps.

    Hints leave the encoder half believing in what lies beside such an activity and looks like it. Nobody
    tapped there, but once that is taught as part of the bout it stays so.
    """
    if progress >= _CAUTIOUS_UNTIL or not all_tapped(labels):
        return scores
    nats = (at_taps.logit() - _PLAIN).clamp(0, _MOST_CAUTION)
    return favour(scores, -pad(nats, (1, 0)))
