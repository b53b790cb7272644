"""How well a recording's labels fit what a model sees, under each offset and drift of their clock.

Each moment is scored alone, against the model's posterior from the signal. That costs one pass of
the dynamic program, where the exact likelihood would cost one for every offset.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import oaconvolve
from scipy.special import logsumexp
from torch.distributions import Distribution

from torch_wsar.arrays import Array
from torch_wsar.functional.reports import noise_log_prob

# The share of moments that the model is expected not to see at all.
_UNSEEN = 0.05
# A network errs alike at every moment of a recording, so each counts for less than one.
_WORTH = 0.5
# Until the offsets are known, they pass for noise in the reports. So the noise is also tried this many times
# narrower.
_NARROWER = (1.0, 2.0, 4.0)
# A long recording is judged on this many stretches of this many frames.
_STRETCHES, _FRAMES = 8, 2000


class Clue(NamedTuple):
    """Some labelled moments of one kind, and the model's log-density for such a moment."""

    moments: Array
    times: Array
    log_densities: Array  #: [widths of noise, times]
    floor: float  #: The log-density where the model sees nothing.


def make_clue(moments: Array, times: Array, chances: Array, noise: Distribution, step: float) -> Clue:
    """``chances`` are those of a true boundary at each of ``times``."""
    reach = min(len(chances), _FRAMES)
    errors = step * torch.arange(-reach, reach + 1, dtype=torch.float64) * torch.tensor(_NARROWER)[:, None]
    kernels = noise_log_prob(noise, errors, torch.ones_like(errors, dtype=torch.bool)).softmax(1).numpy()
    floor = _UNSEEN * max(float(chances.sum()), 1.0) / len(chances)
    blurred = np.stack([oaconvolve(chances.astype(float), kernel, "same") for kernel in kernels])
    return Clue(moments, times, np.log(blurred.clip(0) + floor), float(np.log(floor)))


def stretches(frames_of_moments: Array, frames: int, margin: int) -> Iterator[tuple[int, int, int, int]]:
    """Ranges of frames whose moments are used, each inside the wider range that the model looks at."""
    if frames <= _STRETCHES * _FRAMES:
        yield 0, 0, frames, frames
        return
    blocks = np.unique(frames_of_moments // _FRAMES)
    for block in np.unique(blocks[np.linspace(0, len(blocks) - 1, _STRETCHES).round().astype(int)]).tolist():
        first, last = block * _FRAMES, min(frames, (block + 1) * _FRAMES)
        yield max(0, first - margin), first, last, min(frames, last + margin)


def log_likelihoods(clues: Sequence[Clue], offsets: Array, drifts: Array, middle: float) -> Array:
    """``[drifts, offsets]``, where an offset holds at the time ``middle`` and a drift is a ratio."""
    total = np.zeros((len(_NARROWER), len(drifts), len(offsets)))
    for moments, times, log_densities, floor in clues:
        for d, drift in enumerate(drifts):
            true = moments - drift * (moments - middle) - offsets[:, None]
            for width, log_density in enumerate(log_densities):
                total[width, d] += np.interp(true, times, log_density, left=floor, right=floor).sum(1)
    return np.asarray(logsumexp(_WORTH * total, 0))
