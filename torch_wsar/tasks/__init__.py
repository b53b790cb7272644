"""Lightning modules that join an encoder, a head and metrics; training, checkpoints and prediction."""

from torch_wsar.tasks.bags import BagsTask
from torch_wsar.tasks.bags_em import ARHMMTask
from torch_wsar.tasks.bags_svm import MiSVMTask
from torch_wsar.tasks.base import Task
from torch_wsar.tasks.checkpoint import load_task
from torch_wsar.tasks.clustering import ClusterTask
from torch_wsar.tasks.datamodule import WeakDataModule
from torch_wsar.tasks.inference import predict
from torch_wsar.tasks.predictions import Prediction, Segment, Tables
from torch_wsar.tasks.reports import ReportsTask
from torch_wsar.tasks.schema import Schema
from torch_wsar.tasks.sensors import SensorEstimatorTask
from torch_wsar.tasks.sensors_network import SensorNetworkTask
from torch_wsar.tasks.sets import SetsTask
from torch_wsar.tasks.sets_classic import ForestTask, MixtureTask

__all__ = [
    "ARHMMTask",
    "BagsTask",
    "ClusterTask",
    "ForestTask",
    "MiSVMTask",
    "MixtureTask",
    "Prediction",
    "ReportsTask",
    "Schema",
    "Segment",
    "SensorEstimatorTask",
    "SensorNetworkTask",
    "SetsTask",
    "Tables",
    "Task",
    "WeakDataModule",
    "load_task",
    "predict",
]
