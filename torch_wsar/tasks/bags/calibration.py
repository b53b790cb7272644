"""Make frames as sure as the labels of majority bags bear out.

A chain that was trained on bags gathers more evidence along a whole recording, and so is too sure there.
Each activity's log-odds are multiplied by one number, which changes no decision and no ranking.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_expit, logit
from torch import Tensor

from torch_wsar.data import Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.roles import Example

# At most this many stretches of about this many frames are looked at, however large the study.
_STRETCHES, _FRAMES = 200, 2000
# A frame counts as no surer than this, so that float32's zeros and ones have log-odds.
_SUREST = 1e-6
# A network can learn few bags by heart, so its training bags may not make it any surer.
_LEAST_SLOPE, _MOST_SLOPE = 0.05, 1.0


def stretches(
    bags: Sequence[Example], stride: int, rng: np.random.Generator
) -> Iterator[tuple[Recording, list[Example]]]:
    """A sample of parts of the recordings, each with its bags."""
    groups = defaultdict[tuple[str, int], list[Example]](list)
    for bag in bags:
        groups[bag.recording.name, bag.first // (_FRAMES * stride)].append(bag)
    listed = list(groups.values())
    for index in rng.permutation(len(listed))[:_STRETCHES]:
        own = listed[index]
        whole, first, last = own[0].recording, min(bag.first for bag in own), max(bag.last for bag in own)
        part = replace(whole, times=whole.times[first:last], values=whole.values[first:last])
        yield part, [Example(part, bag.first - first, bag.last - first, bag.target) for bag in own]


def fit_slope(chances: Array, labels: Array) -> float:
    """The factor on the log-odds that makes the frames' 0 or 1 labels likeliest. NaN chances are left out."""
    known = np.isfinite(chances)
    if len(np.unique(labels[known])) < 2:
        return 1.0
    log_odds = logit(chances[known].astype(np.float64).clip(_SUREST, 1 - _SUREST))
    agreeing = np.where(labels[known], log_odds, -log_odds)
    best = minimize_scalar(
        lambda slope: -log_expit(slope * agreeing).mean(), bounds=(_LEAST_SLOPE, _MOST_SLOPE)
    )
    return float(best.x)


def tempered(chances: Tensor, slopes: Tensor) -> Tensor:
    """``[..., activities]`` chances with their log-odds multiplied. Zero and one stay as they are."""
    return (slopes * chances.clamp(0, 1).logit()).sigmoid()
