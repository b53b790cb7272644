"""Encoders that see far at little cost, through moving means over windows of 3, 9, 27, ... frames.

A mean is of the frames that a sequence has, so it keeps its scale near the ends.
"""

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import clear_padding
from torch_wsar.nn.encoders import ConvEncoder

_WINDOWS_KEPT, _LOCAL_LEVELS = 3, 2
# A variance below this, in standardised features, is not magnified by its logarithm.
_VARIANCE_FLOOR = 1e-3


def _moving_means(x: Tensor, lengths: Tensor | None, levels: int) -> list[Tensor]:
    """Over the widest few of the windows, each of which is three of the one before."""
    sums, means = clear_padding(torch.cat([x, torch.ones_like(x[..., :1])], 2), lengths), []
    margin = (3**levels - 1) // 2
    sums = nn.functional.pad(sums, (0, 0, margin, margin))
    for level in range(levels):
        apart = 3**level
        sums, margin = sums[:, : -2 * apart] + sums[:, apart:-apart] + sums[:, 2 * apart :], margin - apart
        if level >= levels - _WINDOWS_KEPT:
            own = sums[:, margin : -margin or None]
            means.append(own[..., :-1] / own[..., -1:].clamp_min(1))
    return means


class StatisticsEncoder(nn.Module):
    """A small perceptron on each input's mean and log variance in up to three windows.

    Args:
        levels: The widest window has ``3 ** levels`` frames.
    """

    def __init__(self, in_channels: int, width: int = 64, levels: int = 4, dropout: float = 0.1) -> None:
        super().__init__()
        self.out_channels, self.levels, self.reach = width, levels, (3**levels - 1) // 2
        self.arguments = {"width": width, "levels": levels, "dropout": dropout}
        self.layers = nn.Sequential(
            nn.Linear(2 * in_channels * min(levels, _WINDOWS_KEPT), width),
            nn.LayerNorm(width),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.LayerNorm(width),
        )

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x, statistics = clear_padding(x, lengths), []
        for moments in _moving_means(torch.cat([x, x.square()], 2), lengths, self.levels):
            mean, square = moments.chunk(2, 2)
            variance = (square - mean.square()).clamp_min(0)
            statistics += [mean, (variance + _VARIANCE_FLOOR).log() / 4 + 0.5]
        return clear_padding(self.layers(torch.cat(statistics, 2)), lengths)


class PyramidEncoder(nn.Module):
    """Two temporal convolutions, and then the means of what they find in up to three windows.

    Args:
        levels: The widest window has ``3 ** levels`` frames.
    """

    def __init__(self, in_channels: int, width: int = 48, levels: int = 4, dropout: float = 0.1) -> None:
        super().__init__()
        self.local = ConvEncoder(in_channels, width, _LOCAL_LEVELS, dropout=dropout)
        self.out_channels, self.levels, self.reach = width, levels, self.local.reach + (3**levels - 1) // 2
        self.arguments = {"width": width, "levels": levels, "dropout": dropout}
        self.mix, self.norm = nn.Linear(width * min(levels, _WINDOWS_KEPT), width), nn.LayerNorm(width)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        local = self.local(x, lengths)
        around = self.mix(torch.cat(_moving_means(local, lengths, self.levels), 2))
        return clear_padding(self.norm(local + around.relu()), lengths)
