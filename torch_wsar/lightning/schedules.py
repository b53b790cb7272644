"""Learning-rate schedules that follow the Trainer's length."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, OneCycleLR, ReduceLROnPlateau

#: Takes the optimiser, and returns a scheduler or one of Lightning's ``lr_scheduler`` mappings.
MakeScheduler = Callable[..., Any]
_WARM_UP = 0.05
# What torch's schedulers call the length of training, and the other way to give it to OneCycleLR.
_LENGTHS = ("total_steps", "T_max", "total_iters")
_IN_EPOCHS = "steps_per_epoch"


def _warm_cosine(total_steps: int, step: int) -> float:
    rising = min(1, (step + 1) / (_WARM_UP * total_steps))
    return rising * (1 + math.cos(math.pi * min(1, step / total_steps))) / 2


def warm_cosine(optimizer: Optimizer, total_steps: int) -> LambdaLR:
    """Rises over the first twentieth of training, and falls to zero at its end."""
    return LambdaLR(optimizer, lambda step: _warm_cosine(total_steps, step))


def _open_length(make: MakeScheduler) -> str | None:
    """The name of the argument for the length of training, if the user has left it open."""
    given = make.keywords if isinstance(make, partial) else {}
    if _IN_EPOCHS in given:
        return None
    for name in _LENGTHS:
        if name in inspect.signature(make).parameters and name not in given:
            return name
    return None


def build_schedule(make: MakeScheduler, optimizer: Optimizer, total_steps: int | None) -> dict[str, Any]:
    """Lightning's ``lr_scheduler`` mapping.

    A scheduler that is told the length is stepped with the optimiser. Any other is stepped each
    epoch, as is usual in Lightning, except for torch's two that are made for single steps.
    """
    length = _open_length(make)
    if length is None:
        scheduler = make(optimizer)
    elif total_steps is None:
        raise ValueError(
            f"The scheduler takes {length}, but the length of training is unknown. "
            f"Give the Trainer max_steps, or the scheduler its {length}."
        )
    else:
        scheduler = make(optimizer, **{length: total_steps})
    if isinstance(scheduler, Mapping):
        return dict(scheduler)
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "monitor": "validation_loss"}
    stepwise = length is not None or isinstance(scheduler, OneCycleLR | CyclicLR)
    return {"scheduler": scheduler, "interval": "step" if stepwise else "epoch"}
