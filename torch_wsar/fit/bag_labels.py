"""Climb the likelihood of an ARHMM-MIL's bag labels, given the signal, through the bag op."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_wsar.nn.arhmm import ARHMMMIL

# The states' chances and omega are few, and have far to go. The rest starts where EM left it.
_CHANCES_RATE, _REST_RATE = 0.2, 0.005
_FRAMES_IN_BATCH = 12_800


def fit_bag_labels(
    model: ARHMMMIL,
    bags: Sequence[Tensor],
    labels: Tensor,
    *,
    steps: int = 100,
    seed: int = 0,
) -> list[float]:
    """Improve a fitted ``model`` in place on log p(label | x); return each step's mean of that.

    This is no part of the paper. Every parameter moves, so the model no longer describes the signal.
    """
    labels, device = torch.as_tensor(labels).float().cpu(), model.omega.device
    if labels.shape != (len(bags),):
        raise ValueError(f"labels has shape {list(labels.shape)}, but there are {len(bags)} bags.")
    chances = [model.instance_logits, model.omega]
    rest = [one for one in model.parameters() if not any(one is c for c in chances)]
    optimiser = torch.optim.Adam(
        [{"params": chances, "lr": _CHANCES_RATE}, {"params": rest, "lr": _REST_RATE}]
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, max(steps, 1))
    generator, history = torch.Generator().manual_seed(seed), []
    size = max(4, _FRAMES_IN_BATCH * len(bags) // sum(map(len, bags)))
    for _ in range(steps):
        chosen = torch.randperm(len(bags), generator=generator)[:size]
        own = [bags[i] for i in chosen.tolist()]
        lengths = torch.tensor([len(bag) for bag in own], device=device)
        with torch.enable_grad():
            logits = model.bag_logits(pad_sequence(own, batch_first=True).to(device), lengths)
            loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, labels[chosen].to(logits))
            loss.backward(inputs=[*chances, *rest])
        torch.nn.utils.clip_grad_norm_(rest, 1.0)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
        history.append(-loss.item())
    return history
