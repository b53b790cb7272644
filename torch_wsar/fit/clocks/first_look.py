"""First offsets, before there is a network, for clocks so far off that it could not begin to learn.

The mean signal around a recording's labelled moments shows the movement, displaced by the offset.
Those means are slid along one another until they agree.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import softmax

from torch_wsar.arrays import Array
from torch_wsar.fit.periods import without_gaps

# The movement is compared over this many frames each way.
_AROUND = 12
# Each of this many recordings is tried as the first pattern, and refined this many times.
_STARTS, _STEPS = 8, 10
# The nats by which a usual recording's best offset leads one that does not fit at all.
_LEAD = 12.0
_SPREAD_FLOOR = 0.01


def _features(x: Array, stride: int) -> Array:
    """Each frame's means and log spreads, standardised within the recording."""
    x = without_gaps(x)
    frames = np.pad(x, ((0, -len(x) % stride), (0, 0)), "edge").reshape(-1, stride, x.shape[1])
    features = np.concatenate([frames.mean(1), np.log(frames.std(1) + _SPREAD_FLOOR)], 1)
    return np.asarray((features - features.mean(0)) / (features.std(0) + 1e-6))


def mean_around(
    x: Array, stride: int, times: Array, step: float, kinds: Sequence[Array], reach: int
) -> Array:
    """``[lags, features]`` of the standardised ``x``, with frames at ``times``, for each kind of moment."""
    features, margin = _features(x, stride), reach + _AROUND
    padded, means = np.pad(features, ((2 * margin, 2 * margin), (0, 0))), []
    for own in kinds:
        before = (np.searchsorted(times, own, "right") - 1).clip(0)
        frames = (before + (own - times[before]) // step).clip(-margin, len(times) + margin - 1).astype(int)
        total = np.zeros((2 * margin + 1, features.shape[1]), np.float32)
        for frame in frames:
            total += padded[margin + frame :][: len(total)]
        means.append(total / max(len(frames), 1))
    return np.concatenate(means, 1)


def _correlate(means: Array, patterns: Array) -> Array:
    return np.asarray(fftconvolve(means, patterns[:, ::-1], "valid", axes=1))


def align(means: Sequence[Array], scale: float) -> Array:
    """Each recording's offset, in frames like their ``scale``, and with a mean of zero."""
    stacked = np.stack(means)
    stacked = stacked[..., stacked.any((0, 1))]
    reach = stacked.shape[1] // 2 - _AROUND
    offsets = np.arange(reach, -reach - 1, -1)  # Labels that are late have the movement before them.
    log_prior, tries = -0.5 * (offsets / scale) ** 2, []
    for first in stacked[:: max(1, len(stacked) // _STARTS)]:
        energy = np.convolve(np.square(first).sum(1), np.ones(2 * _AROUND + 1), "valid")
        place = int((_LEAD * np.log(energy + 1e-9) + log_prior).argmax())
        patterns = np.broadcast_to(
            first[place : place + 2 * _AROUND + 1], (len(stacked), 2 * _AROUND + 1, first.shape[1])
        )
        for _ in range(_STEPS):
            fits = _correlate(stacked, patterns).sum(2)
            posterior = softmax(_LEAD * fits / (fits.max(1).mean() + 1e-9) + log_prior, 1)
            aligned = _correlate(stacked, posterior[..., None].astype(np.float32))
            patterns = aligned.sum(0) - aligned  # No recording is compared with itself.
        tries.append((float((aligned * patterns).sum()), offsets[posterior.argmax(1)]))
    best = max(tries, key=lambda one: one[0])[1]
    return np.asarray(best - best.mean())
