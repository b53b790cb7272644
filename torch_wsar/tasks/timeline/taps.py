"""The care that a tap on every bout needs in training."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_wsar.nn import TimelineLabels


def all_tapped(labels: TimelineLabels) -> bool:
    times = labels.log_times
    return labels.has_log(0) and times is not None and times.numel() > 0 and bool(times.isfinite().all())


def mostly_active(posteriors: Sequence[Tensor]) -> bool:
    """If not, a long background is ordinary, and without it the activities would spread over everything."""
    return sum(float(own[:, 0].sum()) for own in posteriors) < sum(map(len, posteriors)) / 2


def thresholds(windows: Sequence[tuple[Tensor, Tensor, TimelineLabels]], step: float) -> Tensor:
    """``[activities]`` the least that each should be, from each window's scores, frames with data and labels.

    That is half of the encoder's mean belief at the activity's taps, or zero if it has none. A mean over
    all frames would be watered down by a slight belief in hours of background.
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
    return sums / counts.clamp_min(1) / 2
