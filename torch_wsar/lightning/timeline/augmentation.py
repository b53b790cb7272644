"""Random changes to a signal that leave its labels true."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A level is the mean of about this many samples.
_SAMPLED = 32


@dataclass(frozen=True)
class Augmentation:
    """Call it on ``[..., samples, channels]``, in your loader; or give it to a ``TimelineModule``.

    The module changes each crop anew, and works out its targets from the signal as it is. The first
    four numbers are standard deviations.
    """

    rotation: float = 10.0  #: Degrees about each axis, as if the device sat differently.
    gain: float = 0.1  #: Of the log of the movement's size.
    offset: float = 0.0  #: Of each channel's level.
    stretch: float = 0.1  #: Of the log of the speed. It would move the labels, so only the module applies it.
    sensors: Sequence[Sequence[int]] = ()  #: The three channels of each sensor. They all turn together.
    mirror: Sequence[int] = ()  #: Channels that change sign together when the device is on the other side.
    #: Each channel's, if the signal was standardised: a turn is about the sensor's own zero.
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None

    def __call__(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        def normal(size: int) -> Tensor:
            return torch.randn(*x.shape[:-2], 1, size, generator=generator, dtype=torch.float32).to(x)

        channels, gain = x.shape[-1], (self.gain * normal(1)).exp()
        levels = x[..., :: 1 + x.shape[-2] // _SAMPLED, :].nanmean(-2, keepdim=True).nan_to_num()
        x = torch.addcmul((1 - gain) * levels, gain, x)
        if self.mirror or (self.rotation and self.sensors):
            zero = x.new_zeros(channels) if self.mean is None else -x.new_tensor(self.mean)
            std = x.new_ones(channels) if self.std is None else x.new_tensor(self.std)
            axes = math.radians(self.rotation) * normal(3).cpu().float().expand(*x.shape[:-2], 3, 3)
            turn = torch.linalg.matrix_exp(axes.cross(torch.eye(3).to(axes).expand_as(axes), -1)).to(x)
            change = torch.eye(channels).to(x).repeat(*x.shape[:-2], 1, 1)
            for columns in map(torch.tensor, self.sensors):
                change[..., columns[:, None], columns] = turn
            change[..., list(self.mirror), :] *= normal(1).sign()
            # Adding nought times the signal puts back what was missing.
            x = (x - zero / std).nan_to_num() @ (std[:, None] * change / std) + zero / std + 0 * x
        return x + self.offset * normal(channels) if self.offset else x
