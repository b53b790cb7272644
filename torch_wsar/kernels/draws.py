"""Random choices that depend on a seed alone, whatever the threads and lanes."""

import numpy as np

from torch_wsar.kernels.access import at
from torch_wsar.kernels.jit import Array, inline

#: With this seed every choice is the first that has any weight.
FIRST = -1
#: Scores times this make the posterior a point mass, so that a sample is the best path. Wide
#: exponents then hold the scores themselves, and the sum-product recursion is Viterbi's.
ZERO_TEMPERATURE = 2.0**80


@inline
def uniform(seed: int, index: int) -> float:
    """The ``index``-th number in [0, 1) of the SplitMix64 stream ``seed``."""
    if seed == FIRST:
        return 0.0
    z = np.uint64(seed) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inline
def choose(shares: Array, offset: int, stride: int, count: int, u: float) -> int:
    """The option that ``u`` falls on, among shares that sum to one; never one of no weight."""
    chosen = -1
    for i in range(count):
        share = at(shares, offset + i * stride)
        if share > 0.0:
            chosen = i
            u -= share
            if u < 0.0:
                break
    return chosen
