"""Make frames as sure as the weak labels bear out.

A chain or a segment gathers evidence from frames that are far from independent, and so is too sure.
Each activity's log-odds are multiplied by one number, which changes no decision and no ranking.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import log_expit, logit
from torch import Tensor

from torch_wsar.arrays import Array

#: However large the study, about this many frames are looked at.
MOST_FRAMES = 400_000
# A frame counts as no surer than this, so that float32's zeros and ones have log-odds.
_SUREST = 1e-6
# Labels that a model has learned, or has helped to place, agree with it too well to make it any surer.
_LEAST_SLOPE, _MOST_SLOPE = 0.05, 1.0


class Check(NamedTuple):
    """Each is ``[frames, activities]``."""

    chances: Array  #: From the signal alone.
    targets: Array  #: What the labels say of those frames, from 0 to 1.


def fit_slope(chances: Array, targets: Array) -> float:
    """The factor on the log-odds that best predicts the frames' targets. NaNs are left out."""
    known = np.isfinite(chances) & np.isfinite(targets)
    chances, targets = chances[known].astype(np.float64), targets[known]
    if len(np.unique(targets > 0.5)) < 2:
        return 1.0
    log_odds = logit(chances.clip(_SUREST, 1 - _SUREST))

    def loss(slope: float) -> float:
        return float(-np.mean(log_expit(slope * log_odds) - (1 - targets) * slope * log_odds))

    return float(minimize_scalar(loss, bounds=(_LEAST_SLOPE, _MOST_SLOPE)).x)


def tempered(chances: Tensor, slopes: Tensor) -> Tensor:
    """``[..., activities]`` chances with their log-odds multiplied. Zero and one stay as they are."""
    return (slopes.to(chances) * chances.clamp(0, 1).logit()).sigmoid()


def fit_slopes(checks: Iterable[Check]) -> Tensor:
    chances, targets = map(np.concatenate, zip(*checks, strict=True))
    return torch.tensor([fit_slope(*own) for own in zip(chances.T, targets.T, strict=True)])
