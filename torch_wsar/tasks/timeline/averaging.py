"""The network's mean over an epoch's steps, which sets the next epoch's targets.

Where two activities nearly always come together, the labels hardly say which is which, and from step to step
the network favours now one and now the other. Targets from its last step would teach it that whim for good.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_STATISTICS = ("running_mean", "running_var")


def weights_of(modules: Sequence[nn.Module]) -> list[Tensor]:
    """Parameters and running statistics. Frozen ones too, since a callback may thaw them at any time."""
    found: list[Tensor] = []
    for module in modules:
        found += [parameter for parameter in module.parameters() if parameter.is_floating_point()]
        found += [buffer for name, buffer in module.named_buffers() if name.endswith(_STATISTICS)]
    return found


class MeanWeights:
    """Every method is given the same tensors, in the same order."""

    def __init__(self, means: Sequence[Tensor] = (), steps: int = 0) -> None:
        self.means, self.steps = list(means), steps

    def state(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {"means": self.means, "steps": self.steps}

    @torch.no_grad()
    def add(self, tensors: Sequence[Tensor]) -> None:
        self.steps += 1
        if self.steps == 1:
            # In half precision a late step would be too small a share to count.
            self.means = [one.to(torch.promote_types(one.dtype, torch.float32), copy=True) for one in tensors]
            return
        pairs = zip(self.means, tensors, strict=True)
        self.means = [mean.to(one.device).lerp(one.to(mean.dtype), 1 / self.steps) for mean, one in pairs]

    @contextmanager
    def standing_in(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """Meanwhile the tensors hold their means; before the first step, their own values."""
        own = [one.detach().clone() for one in tensors]
        _assign(tensors, self.means or own)
        try:
            yield
        finally:
            _assign(tensors, own)


@torch.no_grad()
def _assign(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
