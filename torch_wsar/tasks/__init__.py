"""Models that learn from a corpus and predict tables; training, checkpoints and prediction on files."""

from torch_wsar.lightning.optimiser import Optimisation
from torch_wsar.tasks.bags.arhmm import ARHMMTask
from torch_wsar.tasks.bags.network import BagsTask
from torch_wsar.tasks.bags.rivals import DPMILTask, MiGraphTask, MiSVMTask
from torch_wsar.tasks.core.datamodule import WeakDataModule
from torch_wsar.tasks.core.predictions import Prediction, Segment, Tables
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.reports.events import EventsTask
from torch_wsar.tasks.reports.filtered import FilteredEventsTask
from torch_wsar.tasks.reports.task import ReportsTask
from torch_wsar.tasks.runs.checkpoint import load_task
from torch_wsar.tasks.runs.inference import predict
from torch_wsar.tasks.sensors.classic import SensorEstimatorTask
from torch_wsar.tasks.sensors.discriminant import SensorDiscriminantTask
from torch_wsar.tasks.sensors.network import SensorNetworkTask
from torch_wsar.tasks.sets.classic import MixtureTask
from torch_wsar.tasks.sets.clustering import ClusterTask
from torch_wsar.tasks.sets.counting import CountingTask
from torch_wsar.tasks.sets.network import SetsTask
from torch_wsar.tasks.sets.rivals import CommonestTask, ForestTask, PerceptronTask
from torch_wsar.tasks.sets.segmenting import SegmentingTask
from torch_wsar.tasks.timeline.task import TimelineTask

__all__ = [
    "ARHMMTask",
    "BagsTask",
    "ClusterTask",
    "CommonestTask",
    "CountingTask",
    "Curves",
    "DPMILTask",
    "EventsTask",
    "Example",
    "FilteredEventsTask",
    "ForestTask",
    "MetricUpdate",
    "MiGraphTask",
    "MiSVMTask",
    "MixtureTask",
    "Optimisation",
    "PerceptronTask",
    "Prediction",
    "ReportsTask",
    "Schema",
    "Segment",
    "SegmentingTask",
    "SensorDiscriminantTask",
    "SensorEstimatorTask",
    "SensorNetworkTask",
    "SetsTask",
    "Tables",
    "Task",
    "TimelineTask",
    "WeakDataModule",
    "load_task",
    "predict",
]
