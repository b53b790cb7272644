"""Scores for how long a segment lasts, and the grid that keeps them true to the clock."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_wsar.functional.devices import precise_device
from torch_wsar.functional.logspace import frame_mask
from torch_wsar.functional.validate import check_lengths


class Durations(nn.Module):
    """Calling it gives ``[longest]`` scores, for 1 to ``longest`` frames: a weighted sum of curves."""

    basis: Tensor

    def __init__(self, basis: Tensor) -> None:
        super().__init__()
        self.register_buffer("basis", basis, persistent=False)
        self.longest, self.weights = len(basis), nn.Parameter(torch.zeros(basis.shape[1]))

    def forward(self) -> Tensor:
        return (self.basis * self.weights).sum(1)


class QuadraticDurations(Durations):
    """The paper's linear and quadratic terms, which act like a normal distribution."""

    def __init__(self, longest: int) -> None:
        share = 4 * torch.arange(1, longest + 1) / longest
        super().__init__(torch.stack([share, share**2], 1))


class FreeDurations(Durations):
    """Straight lines between ``knots`` that are evenly spaced in log duration; None frees every length."""

    def __init__(self, longest: int, knots: int | None = 12) -> None:
        if knots is None or knots >= longest:
            super().__init__(torch.eye(longest))
        else:
            place = torch.arange(1, longest + 1).log()
            super().__init__(
                (1 - (place[:, None] / place[-1] * (knots - 1) - torch.arange(knots)).abs()).clamp_min(0)
            )


class Grid(NamedTuple):
    features: Tensor  #: [batch, ticks, features]; zero where there is no frame.
    times: Tensor  #: [batch, ticks] in float64, and so on the CPU if the device has none.
    lengths: Tensor
    observed: Tensor  #: [batch, ticks] true where there is a frame.
    ticks: Tensor  #: [batch, time] the tick of each frame.


def on_grid(features: Tensor, frame_times: Tensor, step: float, lengths: Tensor | None = None) -> Grid:
    """Place unevenly spaced frames on ticks ``step`` apart, so that a duration in ticks is a time.

    Give a head ``observed`` so that empty ticks score nothing. Give it as ``allowed`` too if
    boundaries can fall only on frames, and not in gaps.
    """
    inside = frame_mask(check_lengths(lengths, features), features.shape[1])
    frame_times = frame_times.to(precise_device(features.device)).double()
    steps = ((frame_times - frame_times[:, :1]) / step).round().long()
    index = torch.where(inside, steps.to(features.device), 0)
    if bool(((index.diff() <= 0) & inside[:, 1:]).any()):
        raise ValueError(
            f"frame_times must increase by about step ({step:g}) or more from each frame to the next."
        )
    ticks = index.amax(1) + 1
    size, place = int(ticks.max()), (inside.nonzero()[:, 0], index[inside])
    times = frame_times[:, :1] + step * torch.arange(size, device=frame_times.device, dtype=torch.float64)
    rows, columns = (part.to(times.device) for part in place)
    return Grid(
        features.new_zeros(len(features), size, features.shape[2]).index_put(place, features[inside]),
        times.index_put((rows, columns), frame_times[inside.to(times.device)]),
        ticks,
        inside.new_zeros(len(features), size).index_put(place, inside[inside]),
        index,
    )
