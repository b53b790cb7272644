"""Logs of a single activity, with no times or counts.

They say as much of the time between the bouts as of the bouts, so nothing tells the network which is which.
Nor does anything stop it from calling one whole recording active, and another idle.
"""

import torch
from torch import Tensor

from torch_wsar.lightning.teaching import RULED_OUT
from torch_wsar.nn import TimelineLabels
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.timeline import logs

# So many frames at each end of a recording are taken for background.
_IDLE_FRAMES = 8
_SPLITTING_STEPS = 10
# A recording's log-odds are stretched to at least this deviation, but never by more than this factor.
_LEAST_DEVIATION, _MOST_STRETCH = 2.0, 40.0


def is_bare(window: Example) -> bool:
    """Whether its only label is a log with no times or counts."""
    labels = window.target.labels
    anchored = "taps" in labels or "known" in labels or window.target.counted is not None
    return logs.is_untimed(labels) and not anchored


def with_idle_ends(labels: TimelineLabels, scores: Tensor, observed: Tensor) -> TimelineLabels:
    """For want of any other label: a recording usually starts before the activity, and stops after it."""
    with_data, weights = observed.nonzero()[:, 0], torch.zeros_like(scores)
    weights[0, with_data[:_IDLE_FRAMES], 1] = RULED_OUT
    weights[0, with_data[-_IDLE_FRAMES:], 1] = RULED_OUT
    return labels._replace(frames=weights)


def _split(values: Tensor) -> Tensor:
    """The value halfway between two clusters' means."""
    cut = values.mean()
    for _ in range(_SPLITTING_STEPS):
        above = values > cut
        if above.all() or not above.any():
            break
        cut = (values[above].mean() + values[~above].mean()) / 2
    return cut


def contrasted(scores: Tensor, observed: Tensor) -> Tensor:
    """``[1, frames, 2]`` scores that set each frame against the rest of its own recording."""
    seen = scores[0, observed, 1]
    if len(seen) < 2:
        return scores
    stretch = (_LEAST_DEVIATION / seen.std()).clamp(1, _MOST_STRETCH)
    active = stretch * (scores[..., 1] - _split(seen))
    return torch.stack([-active, active], 2) * observed[:, None]
