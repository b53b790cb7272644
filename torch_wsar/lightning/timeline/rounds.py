"""A round of training, and its teacher: the mean weights of the round before."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn


def changing(modules: Sequence[nn.Module]) -> list[Tensor]:
    """Whatever training may change in them."""
    learned = [one for module in modules for one in module.parameters() if one.requires_grad]
    return [*learned, *(one for module in modules for one in module.buffers() if one.is_floating_point())]


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [one.detach().to(torch.promote_types(one.dtype, torch.float32), copy=True) for one in tensors]


@torch.no_grad()
def put(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)


@contextmanager
def standing_in(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    own = copies(tensors)
    put(tensors, values)
    try:
        yield
    finally:
        put(tensors, own)


@dataclass
class Round:
    """All that a round's targets follow from, besides the batches, so that a resumed run has them too."""

    number: int = -1
    teacher: list[Tensor] = field(default_factory=list)  #: The network's weights.
    structure: list[Tensor] = field(default_factory=list)  #: The heads', before the round's step of EM.
    missed: list[dict[str, float]] = field(default_factory=list)  #: And their chances of a miss.
    #: The network's mean weights over the round's steps so far.
    mean: list[Tensor] = field(default_factory=list)
    steps: int = 0

    def follow(self, weights: Sequence[Tensor]) -> None:
        """As ``AveragedModel`` does, but with no copy of a frozen encoder, and in no less than float32."""
        now = copies(weights)
        self.mean = [mean.to(one.device) for mean, one in zip(self.mean or now, now, strict=True)]
        get_ema_multi_avg_fn(self.steps / (self.steps + 1))(self.mean, now, None)
        self.steps += 1
