"""What a study's clocks are like: each is right, or is off by a normal amount with mean zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor, nn

from torch_wsar.arrays import Array

#: Offsets and drifts are looked for within this many of their first guesses.
REACH = 4.0
# Offsets below a frame, or below this share of the first guess, are the model's own doing as often as not.
_RESOLUTION = 0.05
# The offsets tried are this many to the resolution, and the drifts at most this many each way.
_GRID, _MOST_DRIFTS = 4, 60
_EM_STEPS = 20
# The study is joined by this many made-up recordings, one of which is off. So without evidence no label is
# moved, and a clock that is off stays possible for recordings still to come.
_MADE_UP = 4
# If more than this share of clocks is off, all are taken to be. Otherwise a few that happened to agree would
# be taken for right, and would set the time for the rest.
_UNSYNCHRONISED = 0.6
_MOSTLY_RIGHT = 0.4
# In the end, clocks are taken to be right unless the labels are this many times likelier if some are off.
_CONVINCING = 100.0
HOUR = 3600.0


class Offset(NamedTuple):
    """The labels' clock minus the sensor's, at the middle of a recording, and a 90% interval for that."""

    seconds: float  #: Zero unless the clock is more likely off than right.
    low: float
    high: float
    drift: float  #: The seconds that the offset grows by in an hour.
    probability: float  #: That the clock is off at all.


class Fit(NamedTuple):
    """One recording's labels under each of the prior's ``offsets``, with the drift summed out."""

    log_likelihood: Array
    drift: Array  #: The mean drift, in seconds an hour, given each offset.


def _log_normal(values: Array, scale: float) -> Array:
    """Normalised over the last axis."""
    scores = -0.5 * (values / scale) ** 2
    return np.asarray(scores - logsumexp(scores, -1, keepdims=True))


class ClockPrior(nn.Module):
    """Fitted to all training recordings together, by EM.

    Args:
        first_guess: At the standard deviation of an offset, in seconds.
        drift: The standard deviation of a drift, in seconds an hour; 0 for none.
        step: The seconds in a frame.
    """

    share: Tensor  #: Of recordings whose clock is off,
    scale: Tensor  #: and the standard deviation of their offsets.
    lag: Tensor  #: What all recordings have in common. It is no offset, but the model seeing things early.

    def __init__(self, first_guess: float, drift: float, step: float) -> None:
        super().__init__()
        self.first_guess, self.drift = first_guess, drift
        self.resolution = max(step, _RESOLUTION * first_guess)
        self.reach = REACH * max(first_guess, self.resolution)
        points = math.ceil(_GRID * self.reach / self.resolution)
        self.offsets = np.linspace(-self.reach, self.reach, 2 * points + 1)
        for name, value in (("share", 0.5), ("scale", first_guess), ("lag", 0.0)):
            self.register_buffer(name, torch.tensor(float(value)))

    def drifts(self, seconds: float) -> Array:
        """Those that are tried for a recording of this length, in seconds an hour."""
        points = round(REACH * self.drift * seconds / HOUR / self.resolution)
        if not points:
            return np.zeros(1)
        return np.linspace(-REACH * self.drift, REACH * self.drift, 2 * min(points, _MOST_DRIFTS) + 1)

    def without_drift(self, log_likelihoods: Array, drifts: Array) -> Fit:
        """From ``[drifts, offsets]``."""
        joint = log_likelihoods + _log_normal(drifts, self.drift or 1.0)[:, None]
        return Fit(logsumexp(joint, 0), drifts @ softmax(joint, 0))

    def _log_priors(self, lags: Array, share: float, scale: float) -> Array:
        """``[2, lags, offsets]`` of a clock that is right, and of one that is off."""
        apart = self.offsets - lags[:, None]
        right = math.log(1 - share) + _log_normal(apart, self.resolution)
        off = math.log(share) + _log_normal(apart, max(scale, 2 * self.resolution))
        return np.stack([right, off])

    def fit(self, fits: Sequence[Fit]) -> None:
        likelihoods = softmax(np.stack([fit.log_likelihood for fit in fits]), 1)
        lags = self.offsets[np.abs(self.offsets) <= self.reach / 2]
        share, scale = 1 / _MADE_UP, self.first_guess
        for _ in range(_EM_STEPS):
            priors = np.exp(self._log_priors(lags, share, scale))
            evidence = likelihoods @ priors.sum(0).T + 1e-300
            weights = softmax(np.log(evidence).sum(0) + _log_normal(lags, self.first_guess))
            off = priors[1] * ((weights / evidence).T @ likelihoods)  # Recordings at each lag and offset.
            squares = (off * (self.offsets - lags[:, None]) ** 2).sum()
            share = (off.sum() + 1) / (len(fits) + _MADE_UP)
            if off.sum() > _UNSYNCHRONISED * len(fits):
                share = 1 - 1e-9
            scale = math.sqrt((squares + self.first_guess**2) / (off.sum() + 1))
        self.share.fill_(min(share, (len(fits) + 1) / (len(fits) + 2)))
        self.scale.fill_(scale)
        self.lag.fill_(weights @ lags)

    def doubt_unless_convincing(self, fits: Sequence[Fit]) -> None:
        """After ``fit``. Noisy labels always suit some offsets a little, so that alone moves none."""
        share = float(self.share)
        priors = self._log_priors(np.array([float(self.lag)]), share, float(self.scale))[:, 0]
        right, off = np.array([logsumexp(priors + fit.log_likelihood, 1) for fit in fits]).T
        if (np.logaddexp(right, off) - right + math.log(1 - share)).sum() < math.log(_CONVINCING):
            self.share.fill_(1 / _CONVINCING)

    def _posterior(self, fit: Fit) -> Array:
        """``[2, offsets]`` of a clock that is right, and of one that is off."""
        priors = self._log_priors(np.array([float(self.lag)]), float(self.share), float(self.scale))[:, 0]
        return np.asarray(softmax(priors + fit.log_likelihood))

    def infer(self, fit: Fit) -> Offset:
        """The median offset if the clock is more likely off than right, and otherwise none."""
        posterior, offsets = self._posterior(fit), self.offsets - float(self.lag)
        either, is_off = posterior.sum(0), float(posterior[1].sum())
        median, low, high = np.interp([0.5, 0.05, 0.95], either.cumsum() - either / 2, offsets).tolist()
        seconds = median if is_off > 0.5 else 0.0
        return Offset(seconds, min(seconds, low), max(seconds, high), float(either @ fit.drift), is_off)

    def expect(self, fit: Fit) -> Offset:
        """The mean offset, to train with.

        A network that has seen early clocks and late ones marks each event twice, and then every
        recording fits with no offset. The mean leans to the other mark, which draws the two together.
        Where the study's clocks are mostly right, that would only add noise.
        """
        if self.share < _MOSTLY_RIGHT:
            return self.infer(fit)
        mean = self._posterior(fit)[1] @ (self.offsets - float(self.lag))
        return self.infer(fit)._replace(seconds=float(mean))
