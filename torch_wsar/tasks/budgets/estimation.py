"""Prediction-powered inference of shares of time: Angelopoulos et al. (2023), with the tuning of PPI++."""

from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.metrics.intervals import wilson

# An activity's slope is drawn towards that of all, as by this many checks at which it is predicted.
_SLOPE_PRIOR = 2.0
# So many errors are added to those seen, or a few checks with none would make the model seem perfect.
_UNSEEN_ERRORS = 0.5
_MOST_CHECKS = 1e7


class Checks(NamedTuple):
    """Moments that were drawn at random from the recorded time. Matrices are ``[checks, activities]``."""

    said: Array  #: What the person saw going on.
    chances: Array  #: The model's.
    told: Array  #: False where the person could not tell.
    weights: Array  #: In the budget.

    def only(self, kept: Array) -> "Checks":
        return Checks(*(part[kept] for part in self))


class Estimate(NamedTuple):
    shares: Array
    checks: float  #: Less an allowance for unequal weights.
    gains: Array  #: How many times as many would say as much with no model.
    answers: Array  #: Their own mean.

    @property
    def sizes(self) -> Array:
        return self.checks * self.gains

    @property
    def interval(self) -> tuple[Array, Array]:
        """The model's word alone does not show that an activity ever occurs, or ever stops."""
        low, high = wilson(self.shares, self.sizes)
        return np.where(self.answers > 0, low, 0.0), np.where(self.answers < 1 - 1e-9, high, 1.0)

    def growth_for(self, width: float) -> Array:
        """The factor on the number of checks at which each interval would be so wide; at least 1."""
        factors = np.geomspace(1, _MOST_CHECKS, 2000)[:, None]
        low, high = self._replace(gains=self.gains * factors).interval
        return np.asarray(factors[(high - low > width).sum(0).clip(max=len(factors) - 1), 0])


def _centred(checks: Checks) -> tuple[Array, Array, Array]:
    """Weights with a mean of one; the answers less their mean, or zero for none; and the same of chances."""
    weights = checks.weights / checks.weights.mean()
    answers = checks.told[:, None] * (checks.said - np.average(checks.said, 0, weights * checks.told))
    return weights, answers, checks.chances - np.average(checks.chances, 0, weights)


def slopes(checks: Checks) -> Array:
    """PPI++'s λ: how far to trust the model on each activity, from 0 to 1. It minimises the variance."""
    weights, answers, chances = _centred(checks)
    covariances, variances = weights**2 @ (answers * chances), weights**2 @ chances**2
    usual = covariances.sum() / max(variances.sum(), 1e-12)
    return np.asarray((covariances + _SLOPE_PRIOR * usual) / (variances + _SLOPE_PRIOR)).clip(0, 1)


def estimate(checks: Checks, mean_chances: Array, slopes: Array) -> Estimate:
    """The shares of the time that can be told, given the model's ``mean_chances`` over all time.

    The answers' mean is corrected by how much more or less the model saw at the checks than everywhere.
    """
    weights, answers, chances = _centred(checks)
    answered = weights * checks.told
    excess = np.average(checks.chances, 0, weights) - mean_chances
    mean = np.average(checks.said, 0, answered)
    shares = mean - slopes * excess / answered.mean()
    left, before = (weights**2 @ part**2 + _UNSEEN_ERRORS for part in (answers - slopes * chances, answers))
    alone = answered.sum() ** 2 / (answered**2).sum()
    return Estimate(shares.clip(0, 1), alone, np.maximum(before / left, 1), mean)
