"""DPMIL (Kandemir and Hamprecht 2014), a baseline of the bag paper."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from sklearn.preprocessing import StandardScaler

from torch_wsar.arrays import Array
from torch_wsar.estimators.relabelling import Relabelling

# Each mixture is fitted afresh in every round, so it need not settle in any one.
_MIXTURE_ITERATIONS = 20
# Added to each standardised feature's variance, since a cluster may hold fewer instances than features.
_RIDGE = 1e-2


class DPMIL(Relabelling):
    """A Dirichlet-process mixture of normals for the positive instances, and one for the negative.

    An instance's decision is the log of the ratio of their densities.

    Args:
        components: At which each mixture is cut off.
    """

    def __init__(self, components: int = 10, max_iter: int = 5, random_state: int | None = None) -> None:
        self.components, self.max_iter, self.random_state = components, max_iter, random_state

    def _mixture(self, instances: Array) -> BayesianGaussianMixture:
        if len(instances) < 2:
            raise ValueError("DPMIL needs at least two bags of each class.")
        mixture = BayesianGaussianMixture(
            n_components=min(self.components, len(instances)),
            covariance_prior=np.eye(instances.shape[1]),
            reg_covar=_RIDGE,
            max_iter=_MIXTURE_ITERATIONS,
            random_state=self.random_state,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return mixture.fit(instances)

    def _fit_instances(self, instances: Array, positive: Array) -> None:
        self.scaler_ = StandardScaler().fit(instances)
        scaled = self.scaler_.transform(instances)
        self.negative_, self.positive_ = self._mixture(scaled[~positive]), self._mixture(scaled[positive])

    def _decide(self, instances: Array) -> Array:
        scaled = self.scaler_.transform(instances)
        return np.asarray(self.positive_.score_samples(scaled) - self.negative_.score_samples(scaled))
