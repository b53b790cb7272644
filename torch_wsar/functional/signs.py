"""Each frame's scores as a negative and as a positive instance."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.program import plainly_eager, vectorised
from torch_wsar.functional.validate import to_arrays
from torch_wsar.kernels.signs import add_signs, sum_signs


def with_signs(emissions: Tensor, signs: Tensor) -> Tensor:
    """``[batch, time, 2, states]``; ``signs`` has that shape, or a one for the batch or for time.

    Torch is slow along so short an axis, and its threads wait for one another on a busy machine. So the
    usual case has a kernel.
    """
    if signs.shape[1] == 1 and emissions.is_cpu and plainly_eager(emissions) and plainly_eager(signs):
        return _WithSigns.apply(emissions, signs)
    return emissions[:, :, None] + signs


class _WithSigns(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emissions: Tensor, signs: Tensor) -> Tensor:
        ctx.shape = signs.shape
        scores, added = to_arrays([emissions, signs])
        signed = np.empty((*scores.shape[:2], *added.shape[2:]), scores.dtype)
        add_signs(scores, added, signed)
        return torch.from_numpy(signed)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled() or vectorised(upstream) or not plainly_eager(upstream):
            return upstream.sum(2), upstream.sum_to_size(ctx.shape)
        (signed,) = to_arrays([upstream])
        scores, added = np.empty_like(signed[:, :, 0], order="C"), np.zeros(ctx.shape)
        sum_signs(signed, scores, added)
        return torch.from_numpy(scores), torch.from_numpy(added.astype(scores.dtype))
