"""The default optimiser, and the groups of parameters that it treats differently."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.options.run import Optimisation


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
        for group in self.param_groups:
            if group.get("orthogonal"):
                for parameter in group["params"]:
                    self._muon_step(parameter, group["lr"], group["weight_decay"])
        super().step()
        return loss

    def _muon_step(self, parameter: Tensor, rate: float, decay: float) -> None:
        if parameter.grad is None:
            return
        state = self.state[parameter]
        if not state:
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(parameter))
        momentum = state["momentum"].lerp_(parameter.grad, 0.1)
        direction = parameter.grad.lerp(momentum, 0.9).flatten(1)[None]
        tall = direction.shape[1] > direction.shape[2]
        direction = _orthogonalise(direction.mT).mT if tall else _orthogonalise(direction)
        parameter.mul_(1 - rate * decay)
        parameter.sub_(direction.reshape(parameter.shape), alpha=rate * 0.2 * max(direction.shape) ** 0.5)
        parameter.grad = None  # AdamW then passes it by.


def _roles(model: nn.Module, heads: Sequence[nn.Module]) -> dict[Tensor, str]:
    roles: dict[Tensor, str] = {}
    for parameter in model.parameters():
        roles[parameter] = "hidden" if parameter.dim() > 1 else "other"
    for head in heads:
        for layer in head.modules():
            for parameter in layer.parameters(recurse=False):
                if not isinstance(layer, nn.Linear):
                    roles[parameter] = "structure"
                elif parameter.dim() > 1:
                    roles[parameter] = "output"
    return roles


def default_groups(
    model: nn.Module, heads: Sequence[nn.Module], settings: Optimisation
) -> list[dict[str, Any]]:
    """Parameter groups for :class:`MuonAdamW`. In a head, all but the linear layers is structure."""
    roles = _roles(model, heads)
    options: dict[str, dict[str, Any]] = {
        "hidden": {"weight_decay": settings.weight_decay, "orthogonal": True},
        "output": {"weight_decay": settings.weight_decay},
        "structure": {"lr": settings.structure_learning_rate},
        "other": {},
    }
    return [
        {"params": [parameter for parameter in roles if roles[parameter] == role], **extras}
        for role, extras in options.items()
    ]


def set_apart(groups: list[dict[str, Any]], module: nn.Module, rate: float) -> list[dict[str, Any]]:
    """The same groups, with this module's parameters split off at a learning rate of their own."""
    apart, split = set(module.parameters()), []
    for group in groups:
        split.append({**group, "params": [one for one in group["params"] if one not in apart]})
        split.append({**group, "params": [one for one in group["params"] if one in apart], "lr": rate})
    return [group for group in split if group["params"]]
