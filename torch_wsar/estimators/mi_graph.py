"""miGraph (Zhou, Sun and Li 2009), a baseline of the bag paper that classifies whole bags only."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from torch_wsar.arrays import Array
from torch_wsar.estimators.bags import query_bags, two_class_bags

_PAIRS_AT_ONCE = 10_000_000


class _Graphs(NamedTuple):
    instances: Array  #: Of all bags, one after another.
    weights: Array  #: Each instance's share of its bag.
    owners: Array


def _clique_weights(bag: Array) -> Array:
    """Instances nearer than the bag's mean distance are neighbours, and share one vote."""
    distances = pdist(bag)
    if not len(distances):
        return np.ones(1)
    weights = 1 / (squareform(distances) <= distances.mean()).sum(1)
    return np.asarray(weights / weights.sum())


def _membership(graphs: _Graphs) -> Any:
    return sparse.csr_array((graphs.weights, (np.arange(len(graphs.owners)), graphs.owners)))


class MiGraph(ClassifierMixin, BaseEstimator):
    """A support vector machine whose kernel is a weighted mean of RBF kernels between two bags' instances.

    ``gamma="scale"`` is one over the number of features, which are standardised.
    """

    classes_: Array

    def __init__(self, C: float = 1.0, gamma: float | str = "scale") -> None:
        self.C, self.gamma = C, gamma

    def _graphs(self, bags: Array, present: Array) -> _Graphs:
        instances, sizes = self.scaler_.transform(bags[present]), present.sum(1)
        weights = [_clique_weights(bag) for bag in np.split(instances, sizes.cumsum()[:-1])]
        return _Graphs(instances, np.concatenate(weights), np.arange(len(bags)).repeat(sizes))

    def _kernel(self, graphs: _Graphs) -> Array:
        """Between these bags and the training bags."""
        known = _Graphs(*self.graphs_)
        rows, columns = _membership(graphs), _membership(known)
        kernel, step = (
            np.zeros((rows.shape[1], columns.shape[1])),
            max(1, _PAIRS_AT_ONCE // len(known.owners)),
        )
        gamma = None if self.gamma == "scale" else self.gamma
        for first in range(0, len(graphs.owners), step):
            pairs = rbf_kernel(graphs.instances[first : first + step], known.instances, gamma=gamma)
            kernel += rows[first : first + step].T @ (pairs @ columns)
        return kernel

    def fit(self, X: Any, y: Any) -> Self:
        bags, present, positive = two_class_bags(self, X, y)
        self.scaler_ = StandardScaler().fit(bags[present])
        graphs = self._graphs(bags, present)
        self.graphs_ = list(graphs)
        self.machine_ = SVC(C=self.C, kernel="precomputed", class_weight="balanced")
        self.machine_.fit(self._kernel(graphs), positive)
        return self

    def decision_function(self, X: Any) -> Array:
        graphs = self._graphs(*query_bags(self, X))
        return np.asarray(self.machine_.decision_function(self._kernel(graphs)))

    def predict(self, X: Any) -> Array:
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])
