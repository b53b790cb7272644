"""The optimiser of every task that trains by gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _orthogonalise(matrices: Tensor) -> Tensor:
    """Push the singular values of each wide matrix towards 1, by five Newton-Schulz steps."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class MuonAdamW(torch.optim.AdamW):
    """AdamW whose steps in groups marked ``orthogonal`` are Muon's, scaled to AdamW's usual size.

    These networks are small and train for a few thousand steps, where that reaches a given loss in
    far fewer. ``torch.optim.Muon`` takes neither convolutions nor the other parameters, and
    Lightning's automatic optimisation needs a single optimiser.
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in (group for group in self.param_groups if group.get("orthogonal")):
            for parameter in (parameter for parameter in group["params"] if parameter.grad is not None):
                state = self.state[parameter]
                if not state:
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(parameter))
                direction = parameter.grad.lerp(state["momentum"].lerp_(parameter.grad, 0.1), 0.9).flatten(1)[
                    None
                ]
                tall = direction.shape[1] > direction.shape[2]
                direction = _orthogonalise(direction.mT).mT if tall else _orthogonalise(direction)
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(
                    direction.reshape(parameter.shape), alpha=group["lr"] * 0.2 * max(direction.shape) ** 0.5
                )
                parameter.grad = None  # AdamW then passes it by.
        super().step()
        return loss
