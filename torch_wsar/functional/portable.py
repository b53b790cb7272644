"""The chain recursions in plain torch: for ``torch.func`` and second derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_wsar.functional.logspace import NEVER, finite_or_zero, log_sum, log_sum_by


def last_mass(
    first: Tensor, step: Callable[[int, Tensor], Tensor], frames: int, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply ``step(t, mass)`` up to each length; return the log mass and the ``[batch]`` offset taken out."""
    mass, offset = first, first.new_zeros(first.shape[0])
    spread = (-1, *[1] * (first.dim() - 1))
    for t in range(1, frames):
        top = finite_or_zero(mass.detach().flatten(1).amax(1))
        mass, offset = mass - top.view(spread), offset + top
        mass = torch.where((t < lengths).view(spread), step(t, mass), mass)
    return mass, offset


def dense_chain(
    emissions: Tensor, transitions: Tensor, initial: Tensor, final: Tensor, lengths: Tensor
) -> Tensor:
    frames = emissions.unbind(1)
    mass, offset = last_mass(
        initial + frames[0],
        lambda t, mass: log_sum(mass[:, :, None] + transitions, 1) + frames[t],
        len(frames),
        lengths,
    )
    return log_sum(mass + final, 1) + offset


def sparse_chain(
    emissions: Tensor, scores: Tensor, initial: Tensor, lengths: Tensor, edges: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """Each state's log mass at the last frame, and its offset."""
    frames = emissions.unbind(1)

    def step(t: int, mass: Tensor) -> Tensor:
        return log_sum_by(mass[:, edges[:, 0]] + scores, edges[:, 1], mass.shape[1]) + frames[t][:, columns]

    return last_mass(initial + frames[0][:, columns], step, len(frames), lengths)


def layered_chain(
    emissions: Tensor, transitions: Tensor, table: Tensor, shift: int, lengths: Tensor
) -> Tensor:
    """``[batch, layers]`` log mass at the last frame; see ``kernels.layered``."""
    frames, layers = emissions.unbind(1), table.shape[-1]

    def emit(t: int, predicted: Tensor) -> Tensor:
        moved = torch.nn.functional.pad(predicted, (shift, 0), value=NEVER)[..., :layers]
        options = [
            source + frames[t][:, sign, :, None] + table[:, None, 2 * move + sign]
            for move, source in enumerate((predicted, moved))
            for sign in range(2)
        ]
        return log_sum(torch.stack(options), 0)

    start = emissions.new_zeros(emissions.shape[0], emissions.shape[-1], layers)
    start = start.masked_fill(torch.arange(layers, device=emissions.device) >= shift, NEVER)
    mass, offset = last_mass(
        emit(0, start),
        lambda t, mass: emit(t, log_sum(mass[:, :, None] + transitions[..., None], 1)),
        len(frames),
        lengths,
    )
    return log_sum(mass, 1) + offset[:, None]
