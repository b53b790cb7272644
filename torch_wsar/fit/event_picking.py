"""Turn each frame's chance of an event into a list of events, for one of two ends."""

import numpy as np
from scipy.ndimage import convolve1d
from scipy.signal import find_peaks

from torch_wsar.arrays import Array

# An event raises the expected F1 if its chance of a match is above half of that F1.
_WORTH_CLAIMING = 0.4
# An event is timed by its chances over this many frames each way.
_AROUND = 2


def pick_by_count(chances: Array, reach: int) -> Array:
    """The frames of the highest peaks, smoothed over ``reach``: as many as the posterior expects."""
    smooth = convolve1d(chances, 1.0 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1), mode="constant")
    peaks = find_peaks(np.pad(smooth, 1), distance=reach + 1)[0] - 1
    return np.sort(peaks[np.argsort(-smooth[peaks], kind="stable")[: round(float(chances.sum(dtype=float)))]])


def one_to_a_peak(chances: Array, reach: int) -> Array:
    """No more than one event's worth within ``reach``. On a clean signal a network is surer than it was in
    training, and may put two in one peak; those would be listed wherever there is a ripple.
    """
    return np.asarray(chances / convolve1d(chances, np.ones(2 * reach + 1), mode="constant").clip(1))


def fine_shifts(frames: Array, chances: Array) -> Array:
    """The part of a frame by which each picked event lies off its frame."""
    around = np.arange(-_AROUND, _AROUND + 1)
    weights = np.pad(chances, _AROUND)[frames[:, None] + _AROUND + around] + 1e-9
    return np.asarray(weights @ around / weights.sum(1))


def pick_by_matches(chances: Array, reach: int) -> Array:
    """The frames whose windows of ``reach`` each way, not overlapping, are expected to match most events.

    Where the timing is unsure this claims more events than there are.
    """
    # The weights fall off very slightly, which centres a window on a sharp peak.
    weights = 1 - 1e-3 * np.abs(np.arange(-reach, reach + 1))
    gains, width = (convolve1d(chances, weights, mode="constant") - _WORTH_CLAIMING).tolist(), len(weights)
    best = [0.0] * (len(gains) + width)
    for t in reversed(range(len(gains))):
        best[t] = max(best[t + 1], gains[t] + best[t + width])
    picked, t = [], 0
    while t < len(gains):
        if best[t] > best[t + 1]:
            picked.append(t)
            t += width - 1
        t += 1
    return np.array(picked, int)
