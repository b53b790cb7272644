"""The base learners that HAR-MIL compares, by name."""

from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier
from sklearn.linear_model import RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_wsar.arrays import Array
from torch_wsar.estimators.part import PART


class ExtremeLearningMachine(ClassifierMixin, BaseEstimator):
    """A fixed random sigmoid layer under a ridge classifier. Standardise its inputs."""

    def __init__(self, hidden: int = 500, alpha: float = 1e-2, random_state: int | None = None) -> None:
        self.hidden, self.alpha, self.random_state = hidden, alpha, random_state

    def _layer(self, X: Array) -> Array:
        return np.asarray(expit(X @ self.weights_[1:] / np.sqrt(X.shape[1]) + self.weights_[0]))

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y)
        self.weights_: Array = check_random_state(self.random_state).standard_normal(
            (X.shape[1] + 1, self.hidden)
        )
        self.output_ = RidgeClassifier(alpha=self.alpha).fit(self._layer(X), y, sample_weight)
        self.classes_ = self.output_.classes_
        return self

    def decision_function(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(self.output_.decision_function(self._layer(validate_data(self, X, reset=False))))

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(self.output_.predict(self._layer(validate_data(self, X, reset=False))))


def make_learner(name: str, bags: int, seed: int = 0, **settings: Any) -> Any:
    """One of tree, svm, network, knn, forest, adaboost, part and elm, with ``settings`` applied.

    The number of ``bags`` sets k for k-NN, to its base-2 logarithm.
    """
    tree = DecisionTreeClassifier(criterion="entropy", min_samples_leaf=2, random_state=seed)
    trees = {
        "tree": tree,
        "forest": RandomForestClassifier(random_state=seed),
        "adaboost": AdaBoostClassifier(tree, n_estimators=10, random_state=seed),
        "part": PART(random_state=seed),
    }
    scaled = {
        "svm": SVC(C=10.0),
        "network": MLPClassifier(max_iter=100, tol=1e-3, random_state=seed),
        "knn": KNeighborsClassifier(max(1, round(np.log2(bags))), algorithm="brute"),
        "elm": ExtremeLearningMachine(random_state=seed),
    }
    if name not in trees | scaled:
        raise ValueError(f"The learner must be one of {', '.join(trees | scaled)}, not {name!r}.")
    learner = (trees | scaled)[name].set_params(**settings)
    return make_pipeline(StandardScaler(), learner) if name in scaled else learner
