"""Checks on values, compiled because they run on every call."""

import numpy as np

from torch_wsar.kernels.jit import Array, kernel


@kernel("")
def all_scores(flat: Array) -> bool:
    """Whether every element is a number or ``-inf``."""
    good = True
    for i in range(flat.size):
        good &= flat[i] < np.inf
    return good


@kernel("")
def all_within(flat: Array, low: int, high: int) -> bool:
    good = True
    for i in range(flat.size):
        good &= (flat[i] >= low) & (flat[i] <= high)
    return good


@kernel("")
def well_mixed(flat: Array) -> bool:
    """Whether transition scores are close enough together for one scale per frame.

    Then every state gets at least e^-120 of the leader's mass at every step, so the terms that a
    scaled sum drops (below e^-346 of the largest) can never matter later, whatever the emissions.
    """
    low, high = np.inf, -np.inf
    for i in range(flat.size):
        low, high = min(low, flat[i]), max(high, flat[i])
    return bool(high - low < 120.0)
