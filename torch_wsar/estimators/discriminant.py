"""Linear discriminant analysis on a bag of sensors, any of which may be absent or broken."""

from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin

from torch_wsar.arrays import Array
from torch_wsar.estimators.bags import query_bags, training_bags

# In standard deviations. No one feature can outvote the others.
_CLIP = 6.0
# Added to every variance, for a feature that never changes within a class.
_RIDGE = 1e-4
# A sensor is broken if its distance from every class is this many times that of nearly all in training.
_STRANGE, _NEARLY_ALL = 2.0, 0.995


class SensorDiscriminant(ClassifierMixin, BaseEstimator):
    """One normal distribution for each class, over all sensors' features, with one covariance.

    An absent sensor is summed out exactly. So is one that looks like nothing seen in training, unless
    all do. A bag's instances must always be the same sensors, in the same order.

    Args:
        shrinkage: How far the features' correlations are pulled towards zero, from 0 to 1.
    """

    classes_: Array

    def __init__(self, shrinkage: float = 0.1) -> None:
        self.shrinkage = shrinkage

    def _scaled(self, bags: Array, present: Array) -> Array:
        if bags.shape[1] != len(self.centre_):
            raise ValueError(
                f"The bags have {bags.shape[1]} instances, but those in training had {len(self.centre_)}."
            )
        return np.where(present[..., None], (bags - self.centre_) / self.spread_, 0).clip(-_CLIP, _CLIP)

    def _distances(self, x: Array) -> Array:
        """``[bags, sensors]`` each sensor's squared Mahalanobis distance from its nearest class."""
        distances = np.empty(x.shape[:2])
        for s, whitening in enumerate(self.whitening_):
            own, means = x[:, s] @ whitening, self.means_[:, s] @ whitening
            distances[:, s] = (own**2).sum(1) + ((means**2).sum(1) - 2 * own @ means.T).min(1)
        return distances

    def fit(self, X: Any, y: Any) -> Self:
        if not 0 <= self.shrinkage <= 1:
            raise ValueError(f"shrinkage must be between 0 and 1, not {self.shrinkage}.")
        bags, present, labels = training_bags(self, X, y)
        sensors, features, counts = *bags.shape[1:], present.sum(0).clip(1)[:, None]
        self.centre_ = np.nansum(bags, 0) / counts
        self.spread_ = np.sqrt(np.nansum((bags - self.centre_) ** 2, 0) / counts) + 1e-6
        x, members = self._scaled(bags, present), [labels == c for c in range(len(self.classes_))]
        self.means_ = np.stack([x[own].sum(0) / present[own].sum(0).clip(1)[:, None] for own in members])
        self.log_priors_ = np.log(np.mean(members, 1))
        residuals = ((x - self.means_[labels]) * present[..., None] / np.sqrt(counts)).reshape(len(x), -1)
        covariance = residuals.T @ residuals
        variances = self.shrinkage * covariance.diagonal() + _RIDGE
        covariance = (1 - self.shrinkage) * covariance + np.diag(variances)
        self.precision_ = np.linalg.inv(covariance)
        blocks = covariance.reshape(sensors, features, sensors, features)
        self.whitening_ = np.stack(
            [np.linalg.inv(np.linalg.cholesky(blocks[s, :, s])).T for s in range(sensors)]
        )
        self.limits_ = _STRANGE * np.quantile(self._distances(x) * present, _NEARLY_ALL, axis=0)
        return self

    def predict_proba(self, X: Any) -> Array:
        bags, present = query_bags(self, X)
        x = self._scaled(bags, present)
        sound = present & (self._distances(x) <= self.limits_)
        used = np.where(sound.any(1, keepdims=True), sound, present)
        means, logits = self.means_.reshape(len(self.means_), -1).T, np.empty((len(x), len(self.means_)))
        complete = self.precision_ @ means
        for pattern in np.unique(used, axis=0):
            # The Schur complement is the precision of the features that remain.
            lost = np.flatnonzero(~pattern.repeat(x.shape[2]))
            crossing = self.precision_[lost]
            weights = complete - crossing.T @ np.linalg.solve(crossing[:, lost], complete[lost])
            own = (used == pattern).all(1)
            logits[own] = x[own].reshape(own.sum(), -1) @ weights - 0.5 * (means * weights).sum(0)
        return np.asarray(softmax(logits + self.log_priors_, 1))

    def predict(self, X: Any) -> Array:
        best = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[best])
