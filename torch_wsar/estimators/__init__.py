"""scikit-learn estimators for bags of instances, and the base learners of HAR-MIL."""

from torch_wsar.estimators.discriminant import SensorDiscriminant
from torch_wsar.estimators.dp_mil import DPMIL
from torch_wsar.estimators.learners import ExtremeLearningMachine, make_learner
from torch_wsar.estimators.mi_graph import MiGraph
from torch_wsar.estimators.mi_svm import MiSVM
from torch_wsar.estimators.multi_instance import ConcatenatedBags, MIWrapper, SimpleMI
from torch_wsar.estimators.part import PART
from torch_wsar.estimators.storage import load_estimator, save_estimator

__all__ = [
    "DPMIL",
    "PART",
    "ConcatenatedBags",
    "ExtremeLearningMachine",
    "MIWrapper",
    "MiGraph",
    "MiSVM",
    "SensorDiscriminant",
    "SimpleMI",
    "load_estimator",
    "make_learner",
    "save_estimator",
]
