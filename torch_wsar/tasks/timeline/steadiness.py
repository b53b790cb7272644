"""Find the parts of a bout that are unlike the rest of it, from the signal and not from the network.

What always comes with an activity, such as picking up the bar, is named by the same labels, and so a network
takes it for the activity. But within one bout the movement stays much the same, whoever does it and however.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torch_wsar.data.corpus import runs
from torch_wsar.fit.filters import moving_mean
from torch_wsar.kernels.jit import Array

# The signal is described over this many frames, which is what the encoder sees, if this share has data.
_WINDOW, _FILLED = 15, 0.2
# A frame is as like its bout as the likest within this many frames, or every true boundary would wear away.
_REACH = 3
# In a channel's standard deviations: the largest value that counts, and the least movement that does.
# With less, settling into a posture would not be part of it.
_CLIP, _NOISE = 6.0, 0.1
# Added to a bout's median deviations, so that a slight change in a very even bout is no change.
_LEAST_DEVIATION = 0.1
# Normal scatter has about this unlikeness. Beyond it a frame's cost rises so steeply, up to so many nats.
_USUAL, _SLOPE, _MOST_NATS = 0.35, 20.0, 4.0
# A pause has this many of its bout's deviations less movement.
_PAUSE = 1.0
# What merely comes with an activity takes up less than this share of its bouts.
_MOST_UNLIKE = 0.3


class Look(NamedTuple):
    """The signal around each frame; NaN where there is too little."""

    level: Tensor  #: [frames, channels]
    movement: Tensor  #: [frames, features] logs of the spread over the window, and within its frames.

    def part(self, frames: slice) -> "Look":
        return Look(self.level[frames], self.movement[frames])


def look_of(signal: Array, stride: int) -> Look:
    """From standardised ``[samples, channels]``, with ``stride`` samples to a frame."""
    frames = signal[: len(signal) // stride * stride].clip(-_CLIP, _CLIP).reshape(-1, stride, signal.shape[1])
    means, spreads = frames.mean(1), frames.std(1) + _NOISE
    filled = moving_mean(np.isfinite(means).astype(means.dtype), _WINDOW)
    filled[filled <= _FILLED] = np.nan

    def nearby(values: Array) -> Array:
        return np.asarray(moving_mean(np.nan_to_num(values), _WINDOW) / filled)

    level = nearby(means)
    variance = (nearby(means**2) - level**2).clip(0) + nearby(spreads**2)
    movement = [0.5 * np.log(variance)]
    if stride > 1:
        movement.append(np.log(nearby(spreads)))
    return Look(torch.from_numpy(level), torch.from_numpy(np.concatenate(movement, 1)))


def _deviations(features: Tensor) -> Tensor:
    offsets = features - features.nanmedian(0).values
    return offsets / (offsets.abs().nanmedian(0).values + _LEAST_DEVIATION)


def _bout_costs(bout: Look) -> tuple[Tensor, Tensor]:
    """Each frame's cost in nats, and whether it is in a pause."""
    level, movement = _deviations(bout.level), _deviations(bout.movement)
    # The surprise under a Student's t, so that no one feature decides.
    unlikeness = (torch.cat([level, movement], 1) / 2).square().log1p().nanmean(1).nan_to_num()
    least = -max_pool1d(-unlikeness[None], 2 * _REACH + 1, 1, _REACH)[0]
    return (_SLOPE * (least - _USUAL)).clamp(0, _MOST_NATS), movement.nanmean(1) < -_PAUSE


def _middle(costs: Tensor, open_start: bool, open_end: bool) -> slice:
    """From a bout's first steady stretch to its last. An open end is the window's, and not the bout's."""
    steady = [run for run in runs(costs.numpy() == 0).tolist() if run[1] - run[0] >= _WINDOW]
    if not steady:
        return slice(None)
    return slice(None if open_start else steady[0][0], None if open_end else steady[-1][1])


def unsteadiness(look: Look, active: Array, counted: bool) -> Tensor:
    """``[frames]`` the nats against one activity at each frame, given the frames where it is ``active``.

    An activity can have phases, as rest has changes of posture. So in the middle of a bout only a pause
    costs anything, unless the labels have ``counted`` the bouts, and so keep them from falling to pieces.
    """
    found = torch.zeros(len(active))
    for first, last in runs(active).tolist():
        costs, paused = _bout_costs(look.part(slice(first, last)))
        if not counted:
            middle = _middle(costs, first == 0, last == len(active))
            costs[middle] *= paused[middle]
        found[first:last] = costs
    return found


def has_phases(costs: Sequence[Tensor], active: Sequence[Array]) -> bool:
    """Whether so much of an activity is unlike the rest, over all windows, that it must be made of parts."""
    unlike = sum(int((own > _MOST_NATS / 2).sum()) for own in costs)
    return unlike > _MOST_UNLIKE * sum(int(own.sum()) for own in active)
