"""A recording's resemblance to itself, as the evidence that :class:`CycleCounter` reads.

A new person's repetitions resemble one another more than they resemble anyone else's. So each
likely period gets a template from the recording itself, and every frame is compared with it.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.fit.filters import moving_mean, peaks
from torch_wsar.fit.periods import NOISE_FLOOR, PERIOD_STEP, Period, scan_periods, without_gaps
from torch_wsar.functional.validate import to_array
from torch_wsar.nn.counter_evidence import CANDIDATES, FIRST_MATCH, LIKENESS, LOG_PERIOD, PEAK

#: The periods that are tried, in frames.
SHORTEST_PERIOD, LONGEST_PERIOD = 4.5, 96.0
# The signal is thinned to about this many samples a frame, and a window is read at this many points.
_SAMPLES_IN_A_FRAME, _POINTS = 3, 16
# The template starts as the one repetition most like its neighbours. It is then twice replaced by the mean
# of the places that fit it by more than this and are at least this share of a period apart.
_REFINEMENTS, _FITS, _APART = 2, 0.3, 0.7
# People tire. A repetition may be this many steps of period off the template, at this cost in correlation
# for each.
_TEMPOS, _TEMPO_COST = (0, -2, 2, 4), 0.012
# The recording's clearest stretch is measured over this many frames, a few usual repetitions.
_CLEAREST = 40


def _unit(vectors: Array, floor: float = 1e-12) -> Array:
    return np.asarray(vectors / np.sqrt(np.square(vectors).sum(-1, keepdims=True) + floor))


def _windows(movement: Array, length: float) -> Array:
    """``[samples, features]`` of length about 1: a period of the movement around each sample."""
    steps = np.round((np.arange(_POINTS) + 0.5 - _POINTS / 2) * length / _POINTS).astype(int)
    margin = int(np.abs(steps).max())
    padded = np.pad(movement, ((margin, margin), (0, 0)))
    windows = padded[np.arange(len(movement))[:, None] + margin + steps]
    return _unit(windows.reshape(len(movement), -1), NOISE_FLOOR * _POINTS)


def _template(period: Period, likeness: Array, states: int) -> tuple[Array, float]:
    """``[states, features]`` the usual window at each phase, and its length in samples."""
    inside = slice(period.start, period.end)
    anchor = period.start + int(moving_mean(period.ahead, 2 * period.length)[inside].argmax())
    length = float(period.lag[anchor])
    windows = _windows(period.movement, length)
    places, weights = np.array([anchor]), np.ones(1)
    for _ in range(_REFINEMENTS):
        fits = windows @ _unit(weights @ windows[places])
        places = peaks(fits, _APART * length)
        weights = (fits[places] - _FITS).clip(0) * (likeness[places] - _FITS).clip(0) + 1e-9
    shifts = np.round((np.arange(states) - states // 2) * length / states).astype(int)
    phases = [weights @ windows[(places + shift).clip(0, len(windows) - 1)] for shift in shifts]
    return _unit(np.stack(phases)).astype(np.float32), length


def _evidence(periods: Sequence[Period], index: int, states: int, frame: float) -> Array:
    """``[samples, channels]`` for one period, where a frame has ``frame`` samples."""
    period = periods[index]
    likeness = np.maximum(period.ahead, period.behind)
    template, length = _template(period, likeness, states)
    matches = [
        _windows(periods[index + steps].movement, length * math.exp(PERIOD_STEP * steps)) @ template.T
        - _TEMPO_COST * abs(steps)
        for steps in _TEMPOS
        if 0 <= index + steps < len(periods)
    ]
    evidence = np.zeros((len(likeness), FIRST_MATCH + states), np.float32)
    evidence[:, LIKENESS] = moving_mean(likeness, frame)
    evidence[:, FIRST_MATCH:] = moving_mean(np.max(matches, 0), frame)
    evidence[:, LOG_PERIOD] = math.log(np.median(period.lag[period.start : period.end]) / frame)
    return evidence


def similarity_of(x: Array, stride: float, frames: int, states: int) -> Array:
    """One sequence of :func:`self_similarity`."""
    thinning = max(1, int(stride // _SAMPLES_IN_A_FRAME))
    signal, frame = moving_mean(without_gaps(x), thinning, "nearest"), stride / thinning
    signal = signal[thinning // 2 :: thinning]
    periods = list(scan_periods(signal, SHORTEST_PERIOD * frame, LONGEST_PERIOD * frame))
    best = peaks(np.array([period.score for period in periods]))[:CANDIDATES]
    similarity = np.full((frames, CANDIDATES, FIRST_MATCH + states), -1, np.float32)
    similarity[..., LOG_PERIOD] = math.log(SHORTEST_PERIOD)
    middles = ((np.arange(frames) + 0.5) * frame).astype(int).clip(max=len(signal) - 1)
    for place, index in enumerate(best):
        similarity[:, place] = _evidence(periods, index, states, frame)[middles]
    clearness = (similarity[..., LIKENESS] + similarity[..., FIRST_MATCH:].max(2)) / 2
    similarity[..., PEAK] = moving_mean(clearness, min(_CLEAREST, frames)).max()
    return similarity


def self_similarity(x: Tensor, stride: float, lengths: Tensor | None = None, states: int = 6) -> Tensor:
    """The ``similarity`` that a :class:`CycleCounter` of this many states takes. It has no gradient.

    Args:
        x: ``[batch, samples, channels]``, roughly standardised, with NaN where a sample is missing.
        stride: The samples in one of the encoder's frames.
        lengths: ``[batch]`` in samples.

    Returns:
        ``[batch, frames, 3, 3 + states]``, for every frame that begins inside ``x``. At each of the
        three likeliest periods it holds the frame's correlation with its neighbours a period away,
        the log of the period in frames, how clear the recording's clearest stretch is, and the
        frame's correlation with each phase of the template.
    """
    if x.dim() != 3:
        raise ValueError(f"x has shape {list(x.shape)}, but must be [batch, samples, channels].")
    if not stride >= 1:
        raise ValueError(f"stride is {stride}, but must be at least 1.")
    sizes = [x.shape[1]] * len(x) if lengths is None else lengths.tolist()
    if len(sizes) != len(x) or not all(1 <= size <= x.shape[1] for size in sizes):
        raise ValueError(f"lengths must be {len(x)} numbers from 1 to {x.shape[1]}, not {sizes}.")
    similarity = torch.zeros(len(x), math.ceil(x.shape[1] / stride), CANDIDATES, FIRST_MATCH + states)
    for i, (signal, size) in enumerate(zip(to_array(x.float()), sizes, strict=True)):
        frames = math.ceil(size / stride)
        similarity[i, :frames] = torch.from_numpy(similarity_of(signal[:size], stride, frames, states))
    return similarity.to(x.device)
