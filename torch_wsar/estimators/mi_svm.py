"""mi-SVM (Andrews, Tsochantaridis and Hofmann 2003), the baseline of the bag paper."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from torch_wsar.estimators.bags import query_bags, training_bags
from torch_wsar.kernels.jit import Array


class MiSVM(ClassifierMixin, BaseEstimator):
    """An RBF machine on instances, which relabels those of positive bags until they settle.

    Every instance of a negative bag is negative, and at least one of a positive bag is positive.
    A bag's decision is that of its most positive instance.
    """

    classes_: Array

    def __init__(self, C: float = 1.0, gamma: float | str = "scale", max_iter: int = 10) -> None:
        self.C, self.gamma, self.max_iter = C, gamma, max_iter

    def fit(self, X: Any, y: Any) -> Self:
        bags, present, positive = training_bags(self, X, y)
        if len(self.classes_) != 2:
            raise ValueError(f"y must hold two classes, but holds {list(self.classes_)}.")
        inside = present & (positive[:, None] == 1)
        labels = inside
        for _ in range(self.max_iter):
            machine = SVC(C=self.C, gamma=self.gamma, class_weight="balanced")
            self.machine_ = make_pipeline(StandardScaler(), machine).fit(bags[present], labels[present])
            decisions = self._decisions(bags, inside)
            relabelled = inside & ((decisions > 0) | (decisions == decisions.max(1, keepdims=True)))
            if np.array_equal(relabelled, labels):
                break
            labels = relabelled
        return self

    def _decisions(self, bags: Array, wanted: Array) -> Array:
        decisions = np.full(wanted.shape, -np.inf)
        decisions[wanted] = self.machine_.decision_function(bags[wanted])
        return decisions

    def instance_decisions(self, X: Any) -> Array:
        """``[bags, instances]``; ``-inf`` where a bag has no such instance."""
        return self._decisions(*query_bags(self, X))

    def decision_function(self, X: Any) -> Array:
        return np.asarray(self.instance_decisions(X).max(1))

    def predict(self, X: Any) -> Array:
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])
