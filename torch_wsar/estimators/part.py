"""A compact PART rule learner on scikit-learn's trees."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_wsar.arrays import Array


class PART(ClassifierMixin, BaseEstimator):
    """A decision list: grow a tree, keep its heaviest leaf as a rule, drop what that covers, repeat.

    Weka's PART grows only part of each C4.5 tree, by gain ratio, and prunes by pessimistic error.
    This grows whole binary trees by information gain, stops a split that gains less than
    ``min_gain`` bits over the remaining data, and takes numeric features with none missing.
    """

    def __init__(
        self,
        min_samples_leaf: int = 2,
        min_gain: float = 0.002,
        max_rules: int = 200,
        random_state: int | None = None,
    ) -> None:
        self.min_samples_leaf = min_samples_leaf
        self.min_gain = min_gain
        self.max_rules = max_rules
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float32)
        check_classification_targets(y)
        self.classes_, y = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        if weights.shape != y.shape or not (weights > 0).any():
            raise ValueError("sample_weight needs one weight for each row, and they must not all be zero.")
        rules, left = list[tuple[Array, Array]](), weights > 0
        while left.any():
            box = np.full((2, X.shape[1]), [[-np.inf], [np.inf]])
            if len(rules) < self.max_rules - 1:
                self._narrow(box, X[left], y[left], weights[left])
            covered = left & _inside(X, box)
            votes = np.bincount(y[covered], weights[covered], len(self.classes_))
            rules.append((box, votes / votes.sum()))
            left &= ~covered
        #: Each rule's ``[2, features]`` bounds (above the first, at most the second), and its verdict.
        self.boxes_, self.verdicts_ = (np.stack(part) for part in zip(*rules, strict=True))
        return self

    def _narrow(self, box: Array, X: Array, y: Array, weights: Array) -> None:
        learner = DecisionTreeClassifier(
            criterion="entropy",
            min_samples_leaf=self.min_samples_leaf,
            min_impurity_decrease=self.min_gain,
            random_state=self.random_state,
        )
        leaves, tree = learner.fit(X, y, sample_weight=weights).apply(X), learner.tree_
        member = X[leaves == np.bincount(leaves, weights).argmax()][:1]
        for node in learner.decision_path(member).indices:
            if tree.children_left[node] >= 0:
                box[int(member[0, tree.feature[node]] <= tree.threshold[node]), tree.feature[node]] = (
                    tree.threshold[node]
                )

    def predict_proba(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float32, reset=False)
        # The last rule covers all that is left: the tree it came from was a single leaf.
        return np.asarray(self.verdicts_[np.stack([_inside(X, box) for box in self.boxes_]).argmax(0)])

    def predict(self, X: Any) -> Array:
        best = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[best])


def _inside(X: Array, box: Array) -> Array:
    used = np.isfinite(box).any(0)
    return np.asarray(((X[:, used] > box[0, used]) & (X[:, used] <= box[1, used])).all(1))
