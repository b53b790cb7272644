"""90% intervals for a share, which hold for rare things and for trials that come in clusters."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from torch_wsar.arrays import Array

_UPPER = 0.95


def wilson(share: ArrayLike, size: ArrayLike) -> tuple[Array, Array]:
    """Wilson's score interval for ``size`` independent trials, which need not be a whole number."""
    share, spread = np.asarray(share, float), ndtri(_UPPER) ** 2 / np.maximum(size, 1e-12)
    middle, half = share + spread / 2, np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return ((middle - half) / (1 + spread)).clip(0, share), ((middle + half) / (1 + spread)).clip(share, 1)


def across_subjects(shares: Array, weights: Array, most: float) -> tuple[float, float, float]:
    """The weighted mean of the subjects' shares, and an interval for further subjects like them.

    As Korn and Graubard (1998) do, it counts the independent trials that would vary as much as the subjects
    do, but at ``most`` so many, and fewer where there are few subjects. One subject says nothing of others.
    """
    shares, weights = shares[weights > 0], weights[weights > 0] / weights.sum()
    mean, count = float(np.clip(weights @ shares, 0, 1)), len(shares)
    size = 0.0
    if count > 1:
        variance = count / (count - 1) * np.sum((weights * (shares - mean)) ** 2)
        size = mean * (1 - mean) / variance if variance > 1e-20 else most
        size = min(most, size * (ndtri(_UPPER) / stdtrit(count - 1, _UPPER)) ** 2)
    low, high = wilson(mean, size)
    return mean, float(low), float(high)
