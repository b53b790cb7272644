"""Classifiers of instances that learn from bags, by relabelling those of positive bags until they settle."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from torch_wsar.arrays import Array
from torch_wsar.estimators.bags import query_bags, two_class_bags


class Relabelling(ClassifierMixin, BaseEstimator):
    """Every instance of a negative bag is negative, and at least one of a positive bag is positive.

    A bag's decision is that of its most positive instance.
    """

    classes_: Array
    max_iter: int

    def _fit_instances(self, instances: Array, positive: Array) -> None:
        raise NotImplementedError

    def _decide(self, instances: Array) -> Array:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        bags, present, positive = two_class_bags(self, X, y)
        inside = present & (positive[:, None] == 1)
        labels = inside
        for _ in range(self.max_iter):
            self._fit_instances(bags[present], labels[present])
            decisions = self._decisions(bags, inside)
            relabelled = inside & ((decisions > 0) | (decisions == decisions.max(1, keepdims=True)))
            if np.array_equal(relabelled, labels):
                break
            labels = relabelled
        return self

    def _decisions(self, bags: Array, wanted: Array) -> Array:
        decisions = np.full(wanted.shape, -np.inf)
        decisions[wanted] = self._decide(bags[wanted])
        return decisions

    def instance_decisions(self, X: Any) -> Array:
        """``[bags, instances]``; ``-inf`` where a bag has no such instance."""
        return self._decisions(*query_bags(self, X))

    def decision_function(self, X: Any) -> Array:
        return np.asarray(self.instance_decisions(X).max(1))

    def predict(self, X: Any) -> Array:
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])
