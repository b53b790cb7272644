"""A front end that turns raw samples into frames of features, for any encoder."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import frame_mask

# A frame of more samples than this is given as its statistics alone, which bounds the features.
_MOST_STACKED = 12
# In standard deviations. A knock on the sensor would otherwise swamp the frames around it.
_CLIP = 6.0
# Spreads and changes below these, in standard deviations, are sensor noise and are not magnified.
_SPREAD_FLOOR, _CHANGE_FLOOR = 0.01, 0.02
# This share of an amount's mean is added to it, so that zero has a logarithm and noise is not magnified.
_AMOUNT_FLOOR = 0.1


def _magnified(small: Tensor) -> Tensor:
    """A signed square root: the sway of a posture and a stride differ a hundredfold."""
    return 2 * small * (small.abs() + _CHANGE_FLOOR).rsqrt()


class FrameFeatures(nn.Module):
    """``[batch, samples, in_channels]`` to ``[batch, samples // stride, out_channels]``.

    A frame holds each channel's mean, its log spread and the change of its mean; and its samples
    too, if there are at most 12. Give it standardised samples, with NaN where one is missing.
    It has no parameters.
    """

    #: Tells a Lightning module to leave missing samples as NaN.
    reads_missing = True

    def __init__(self, in_channels: int, stride: int) -> None:
        super().__init__()
        if stride < 1:
            raise ValueError(f"stride must be at least 1, not {stride}.")
        self.stride = stride
        if stride == 1:
            self.out_channels = in_channels
        elif stride <= _MOST_STACKED:
            self.out_channels = in_channels * (3 + stride)
        else:
            self.out_channels = in_channels * 3

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if lengths is not None:
            x = torch.where(frame_mask(lengths.to(x.device), x.shape[1])[..., None], x, torch.nan)
        x = x[:, : x.shape[1] // self.stride * self.stride].unflatten(1, (-1, self.stride))
        known = x.isfinite()
        x = x.nan_to_num(0.0).clamp(-_CLIP, _CLIP)
        if self.stride == 1:
            return x[:, :, 0]
        count = known.sum(2)
        filled = count > 0
        mean = x.sum(2) / count.clamp_min(1)
        ripple = (x - mean[:, :, None]) * known
        variance = ripple.square().sum(2) / count.clamp_min(1)
        spread = variance.clamp_min(1e-20).sqrt()  # The root has no gradient at zero.
        log_spread = torch.where(filled, 0.5 * (spread + _SPREAD_FLOOR).log() + 1, 0.0)
        change = torch.diff(mean, dim=1, prepend=mean[:, :1]) * (filled & filled.roll(1, 1))
        parts = [mean, log_spread, _magnified(change)]
        if self.stride <= _MOST_STACKED:
            parts.append(_magnified(ripple.flatten(2)))
        return torch.cat(parts, 2)


class Magnitudes(nn.Module):
    """Adds a channel for the length of each three-axis vector, which does not change as a device turns.

    A slight rise and fall, as of the wrist in a lunge, is plain in it and hidden in the axes. It
    takes standardised ``[batch, samples, channels]``, and the new channels are standardised too.

    Args:
        sensors: The three channels of each sensor.
        mean, std: Of each channel before it was standardised, and then of each sensor's length.
    """

    reads_missing = True
    sensors: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, sensors: Sequence[Sequence[int]], mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.out_channels = len(mean)
        self.register_buffer("sensors", torch.tensor(sensors), persistent=False)
        self.register_buffer("mean", torch.tensor(mean), persistent=False)
        self.register_buffer("std", torch.tensor(std), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        channels = x.shape[2]
        raw = x * self.std[:channels] + self.mean[:channels]
        squares = raw.square().flatten(0, 1)
        first, second, third = (squares.index_select(1, axis) for axis in self.sensors.T)
        sizes = (first + second + third).sqrt().view(*x.shape[:2], -1)
        return torch.cat([x, (sizes - self.mean[channels:]) / self.std[channels:]], 2)


class Logarithms(nn.Module):
    """Appends standardised logarithms to standardised ``[batch, samples, channels]``.

    In activity counts, sitting and standing differ by a few, and running by thousands. Standardised, the
    first two are one value. The channel itself is kept, as it tells the vigorous activities apart better.

    Args:
        columns: The channels that are amounts.
        variation: Each one's standard deviation over its mean.
        mean, std: Of each logarithm.
        gain, offset: Standard deviations of the log of a random gain, and of a shift, in training. They are
            applied here, since any change that came before the logarithm would drown the small amounts.
    """

    reads_missing = True
    variation: Tensor
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        in_channels: int,
        columns: Sequence[int],
        variation: Sequence[float],
        mean: Sequence[float],
        std: Sequence[float],
        gain: float = 0.0,
        offset: float = 0.0,
    ) -> None:
        super().__init__()
        self.columns, self.gain, self.offset = list(columns), gain, offset
        self.out_channels = in_channels + len(columns)
        self.register_buffer("variation", torch.tensor(variation), persistent=False)
        self.register_buffer("mean", torch.tensor(mean), persistent=False)
        self.register_buffer("std", torch.tensor(std), persistent=False)

    @staticmethod
    def logarithm(standardised: Tensor, variation: Tensor | float) -> Tensor:
        in_means = 1 + standardised * variation
        return (in_means.clamp_min(0) + _AMOUNT_FLOOR).log()

    def forward(self, x: Tensor) -> Tensor:
        logarithms = self.logarithm(x[..., self.columns], self.variation)
        x = torch.cat([x, (logarithms - self.mean) / self.std], 2)
        if not self.training:
            return x
        levels = x.nanmean(1, keepdim=True)
        gains = (self.gain * torch.randn_like(x[:, :1, :1])).exp()
        return levels + gains * (x - levels) + self.offset * torch.randn_like(levels)
