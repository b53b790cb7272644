"""Find the periods at which a signal repeats itself, with no learning."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.fit.filters import blur, moving_mean

#: Neighbouring periods differ by this much in their logs, and a lag may be a little more off its period.
PERIOD_STEP = 0.12
_LAG_SLACK, _LAGS = 0.15, 9
#: Movement with less variance than this, in standardised units, is sensor noise and resembles nothing.
NOISE_FLOOR = 1e-3
#: Two windows that correlate by less than this count against a stretch.
ALIKE = 0.5
# A signal that repeats after p also does after 2p. This power of the period breaks the tie.
_SHORTER_WINS = 0.1
# In standard deviations. A knock on the sensor would otherwise swamp its window.
_CLIP = 6.0
# Detail finer than this share of a period does not line up from one repetition to the next. Its strength
# does, as in a jump's landing, so that becomes one more channel, with this weight.
_DETAIL, _DETAIL_WEIGHT = 0.06, 1.5
# The plain counter has no such channel, and takes out only tremor.
_TREMOR = 0.02
# The seconds that a repetition may last, where nothing else says.
_SHORTEST, _LONGEST = 0.6, 6.0
# The samples a second that are enough to find a period.
_SEARCH_RATE = 12.5
# A resampled frame is blurred by this share of its length, and by this many samples at least.
_FRAME_BLUR, _LEAST_BLUR = 0.35, 0.3


class Period(NamedTuple):
    """How well a signal repeats after about ``length`` samples."""

    length: float
    movement: Array  #: [samples, channels] what is left of the signal at this time scale.
    ahead: Array  #: [samples] the correlation of the window here with the best one a period later,
    lag: Array  #: the samples to that window,
    behind: Array  #: and the correlation with the best one a period earlier.
    start: int  #: The stretch that repeats best.
    end: int
    score: float


def without_gaps(x: Array) -> Array:
    """``[samples, channels]`` clipped, with a straight line through each run of NaN."""
    filled = np.zeros(x.shape, np.float32)
    for channel, values in enumerate(x.T):
        known = np.flatnonzero(np.isfinite(values))
        if len(known):
            filled[:, channel] = np.interp(np.arange(len(x)), known, values[known])
    return filled.clip(-_CLIP, _CLIP)


def thinned(x: Array, rate: float) -> tuple[Array, int]:
    """Without gaps and with just enough samples to show a repetition; and the samples that became one."""
    thinning = max(1, int(rate // _SEARCH_RATE))
    return moving_mean(without_gaps(x), thinning, "nearest")[::thinning], thinning


def _movement(x: Array, length: float, detailed: bool) -> Array:
    swing = x - moving_mean(x, length, "reflect")
    if not detailed:
        return blur(swing, _TREMOR * length)
    smooth = blur(swing, _DETAIL * length)
    detail = np.sqrt(blur(np.square(swing - smooth).sum(1), _DETAIL * length))
    return np.column_stack([smooth, _DETAIL_WEIGHT * (detail - moving_mean(detail, length, "reflect"))])


def _best_stretch(gains: Array) -> tuple[int, int, float]:
    """The range with the largest sum, which is never empty, and that sum."""
    sums = np.concatenate([[0], np.cumsum(gains)])
    rises = sums[1:] - np.minimum.accumulate(sums[:-1])
    end = 1 + int(rises.argmax())
    return int(sums[:end].argmin()), end, float(rises.max())


def _compare(x: Array, length: float, detailed: bool) -> Period:
    movement = _movement(x, length, detailed)
    size = np.sqrt(moving_mean(np.square(movement).sum(1), length) + NOISE_FLOOR)
    lags = np.unique(np.round(length * np.exp(np.linspace(-_LAG_SLACK, _LAG_SLACK, _LAGS))).astype(int))
    ahead, behind = np.full((2, len(lags), len(x)), -1, np.float32)
    for i, lag in enumerate(lags):
        products = moving_mean(np.einsum("tc,tc->t", movement[:-lag], movement[lag:]), length)
        ahead[i, :-lag] = behind[i, lag:] = products / (size[:-lag] * size[lag:])
    start, end, gain = _best_stretch(ahead.max(0) - ALIKE)
    score = gain * length**-_SHORTER_WINS
    return Period(length, movement, ahead.max(0), lags[ahead.argmax(0)], behind.max(0), start, end, score)


def scan_periods(x: Array, shortest: float, longest: float, detailed: bool = True) -> Iterator[Period]:
    """From short to long, in samples, as far as two repetitions fit. ``x`` has no gaps."""
    shortest = max(shortest, 2.0)
    for length in np.exp(np.arange(math.log(shortest), math.log(max(longest, shortest)), PERIOD_STEP)):
        if 2 * length <= len(x):
            yield _compare(x, float(length), detailed)


def middle_laps(x: Array, rate: float, laps: int, frames: int) -> Array:
    """``[laps * frames, channels]`` from the middle of what repeats best, with ``frames`` in each lap."""
    signal = without_gaps(x)
    best = max(
        scan_periods(signal, _SHORTEST * rate, _LONGEST * rate), key=lambda one: one.score, default=None
    )
    lap, middle = len(x) / laps, len(x) / 2
    if best is not None:
        lap = float(np.median(best.lag[best.start : best.end]))
        middle = (best.start + min(len(x), best.end + best.length)) / 2
    step = lap / frames
    places = middle + step * (np.arange(laps * frames) - laps * frames / 2)
    smooth = blur(signal, max(_LEAST_BLUR, _FRAME_BLUR * step))
    return np.stack([np.interp(places, np.arange(len(x)), channel) for channel in smooth.T], 1)


def count_by_similarity(
    x: Tensor, rate: float, shortest: float = _SHORTEST, longest: float = _LONGEST
) -> int:
    """Count the repetitions of one set with no learning, as a baseline.

    It finds the period and the stretch in which the signal best resembles itself a period later,
    and adds up the periods there. A signal in which nothing repeats gives 0.

    Args:
        x: ``[samples, channels]``, roughly standardised, with NaN where a sample is missing.
        rate: Samples a second.
        shortest, longest: The seconds that a repetition may last.
    """
    if x.dim() != 2:
        raise ValueError(f"x has shape {list(x.shape)}, but must be [samples, channels].")
    if not 0 < shortest < longest or not rate > 0:
        raise ValueError(f"Need 0 < shortest < longest and a positive rate, not {shortest, longest, rate}.")
    signal = without_gaps(x.float().numpy(force=True))
    periods = scan_periods(signal, shortest * rate, longest * rate, detailed=False)
    best = max(periods, key=lambda period: period.score, default=None)
    if best is None or best.score <= 0:
        return 0
    return round(1 + float(np.sum(1 / best.lag[best.start : best.end])))
