"""A recipe for each kind of model; runs, checkpoints and scoring. ``torch_wsar.train`` calls them."""

from torch_wsar.tasks.core.predictions import Prediction, Segment, Tables
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.runs.checkpoint import load_task
from torch_wsar.tasks.runs.inference import predict

__all__ = ["Prediction", "Schema", "Segment", "Tables", "load_task", "predict"]
