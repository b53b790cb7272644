"""SimpleMI and MIWrapper, which make any classifier a classifier of bags."""

from typing import Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state
from sklearn.utils.validation import has_fit_parameter

from torch_wsar.arrays import Array
from torch_wsar.estimators.bags import query_bags, training_bags
from torch_wsar.nn.pooling import pool


def _pooled(values: Array, present: Array, method: str) -> Array:
    return pool(torch.tensor(values), torch.tensor(present), method).numpy()


def _weight_keyword(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline):
        inner = _weight_keyword(estimator.steps[-1][1])
        return inner and f"{estimator.steps[-1][0]}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


class _BagClassifier(ClassifierMixin, BaseEstimator):
    estimator: Any
    estimator_: Any
    classes_: Array

    def _fresh(self) -> Any:
        return RandomForestClassifier() if self.estimator is None else clone(self.estimator)

    def _probabilities(self, rows: Array) -> Array:
        """Over all classes. A learner without probabilities gives the softmax of its decisions."""
        if hasattr(self.estimator_, "predict_proba"):
            own = self.estimator_.predict_proba(rows)
        elif hasattr(self.estimator_, "decision_function"):
            decisions = self.estimator_.decision_function(rows)
            own = softmax(np.stack([-decisions, decisions], 1) if decisions.ndim == 1 else decisions, 1)
        else:
            own = self.estimator_.predict(rows)[:, None] == self.estimator_.classes_
        out = np.zeros((len(rows), len(self.classes_)))
        out[:, self.estimator_.classes_] = own
        return out

    def predict_proba(self, X: Any) -> Array:
        raise NotImplementedError

    def predict(self, X: Any) -> Array:
        best = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[best])


class SimpleMI(_BagClassifier):
    """Summarise each bag as one instance, and classify that.

    Args:
        estimator: Any classifier; a random forest by default.
        summary: ``"mean"`` (or ``"arithmetic"``), ``"geometric"``, ``"minimax"`` or ``"midpoint"``.
            See :func:`torch_wsar.nn.pooling.pool`.
    """

    def __init__(self, estimator: Any = None, summary: str = "mean") -> None:
        self.estimator, self.summary = estimator, summary

    def _summaries(self, bags: Array, present: Array) -> Array:
        return _pooled(bags, present, "mean" if self.summary == "arithmetic" else self.summary)

    def fit(self, X: Any, y: Any) -> Self:
        bags, present, labels = training_bags(self, X, y)
        self.estimator_ = self._fresh().fit(self._summaries(bags, present), labels)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self._probabilities(self._summaries(*query_bags(self, X)))


class MIWrapper(_BagClassifier):
    """Give each instance its bag's label, weighted so that all bags count alike, and pool the verdicts.

    Args:
        estimator: Any classifier; a random forest by default. One that takes no weights is fitted
            to a resample, drawn with ``random_state``.
        pooling: ``"mean"``, ``"geometric"`` or ``"max"``, of the instances' class probabilities.
    """

    def __init__(self, estimator: Any = None, pooling: str = "mean", random_state: int | None = None) -> None:
        self.estimator, self.pooling, self.random_state = estimator, pooling, random_state

    def fit(self, X: Any, y: Any) -> Self:
        if self.pooling not in ("mean", "geometric", "max"):
            raise ValueError(f"pooling must be mean, geometric or max, not {self.pooling!r}.")
        bags, present, labels = training_bags(self, X, y)
        sizes = present.sum(1)
        rows, labels, weights = (
            bags[present],
            labels.repeat(sizes),
            (sizes.mean() / sizes).repeat(sizes),
        )  # Equation 3.
        self.estimator_ = self._fresh()
        keyword = _weight_keyword(self.estimator_)
        if keyword is None and np.ptp(sizes):
            # Systematic resampling: each instance appears its weight's worth of times, give or take one.
            chosen = np.searchsorted(
                weights.cumsum(),
                np.arange(len(rows)) + check_random_state(self.random_state).uniform(0, 0.999),
            )
            rows, labels = rows[chosen], labels[chosen]
        self.estimator_.fit(rows, labels, **({keyword: weights} if keyword else {}))
        return self

    def predict_proba(self, X: Any) -> Array:
        bags, present = query_bags(self, X)
        verdicts = np.zeros((*present.shape, len(self.classes_)))
        # The floor keeps one instance's zero from vetoing a class under the geometric mean.
        verdicts[present] = np.maximum(
            self._probabilities(bags[present]), 1e-3 if self.pooling == "geometric" else 0
        )
        pooled = _pooled(verdicts, present, self.pooling)
        return np.asarray(pooled / pooled.sum(1, keepdims=True))


class ConcatenatedBags(_BagClassifier):
    """The ordinary baseline: instances side by side, an absent one replaced by its training mean."""

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    def _joined(self, bags: Array, present: Array) -> Array:
        if bags.shape[1] != len(self.means_):
            raise ValueError(
                f"The bags have {bags.shape[1]} instances, but the estimator was fitted on "
                f"{len(self.means_)}."
            )
        return np.where(present[..., None], bags, self.means_).reshape(len(bags), -1)

    def fit(self, X: Any, y: Any) -> Self:
        bags, present, labels = training_bags(self, X, y)
        self.means_: Array = np.nansum(bags, 0) / np.maximum(present.sum(0), 1)[:, None]
        self.estimator_ = self._fresh().fit(self._joined(bags, present), labels)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self._probabilities(self._joined(*query_bags(self, X)))
