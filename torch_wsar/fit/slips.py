"""Make a counter as sure of its counts as labels bear out.

Training alone leaves it too sure: the network learns by heart the counts that it is shown.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_wsar.nn import CycleCounter
from torch_wsar.nn.counter import MOST_SLIP

# A label that no slip explains counts as the largest slip, through this much chance of that.
_UNEXPLAINED = 1e-3
# The slips that training learned count as this many sets.
_PRIOR_SETS = 4
_ROUNDS = 50


@torch.no_grad()
def fit_slips(head: CycleCounter, readings: Iterable[tuple[Tensor, int]]) -> None:
    """By EM, from some sets' chances of each number of laps, and their labelled counts."""
    sizes, rows = np.abs(np.arange(-MOST_SLIP, MOST_SLIP + 1)), []
    for laps, count in readings:
        padded = np.pad(laps.numpy(), (MOST_SLIP, count + 2 * MOST_SLIP))
        rows.append(padded[count : count + len(sizes)] + _UNEXPLAINED * (sizes == MOST_SLIP))
    if not rows:
        return
    chances = np.stack(rows)
    slips = trained = head.slips().exp().numpy()
    for _ in range(_ROUNDS):
        shares = chances * slips / (chances @ slips)[:, None]
        counts = shares.sum(0) + _PRIOR_SETS * trained
        slips = (counts + counts[::-1]) / (2 * counts.sum())
    head.set_slips(torch.from_numpy(slips[MOST_SLIP + 1 :] / slips[MOST_SLIP]))
