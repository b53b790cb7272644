"""mi-SVM (Andrews, Tsochantaridis and Hofmann 2003), a baseline of the bag paper."""

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from torch_wsar.arrays import Array
from torch_wsar.estimators.relabelling import Relabelling


class MiSVM(Relabelling):
    """An RBF machine on instances, which relabels those of positive bags until they settle."""

    def __init__(self, C: float = 1.0, gamma: float | str = "scale", max_iter: int = 10) -> None:
        self.C, self.gamma, self.max_iter = C, gamma, max_iter

    def _fit_instances(self, instances: Array, positive: Array) -> None:
        machine = SVC(C=self.C, gamma=self.gamma, class_weight="balanced")
        self.machine_ = make_pipeline(StandardScaler(), machine).fit(instances, positive)

    def _decide(self, instances: Array) -> Array:
        return np.asarray(self.machine_.decision_function(instances))
