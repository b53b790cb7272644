"""Thin Lightning modules on tensors: your encoder, optimiser and loader, under a head for weak labels."""

from torch_wsar.lightning.bags import BagsModule
from torch_wsar.lightning.batches import collate
from torch_wsar.lightning.counting import CountingModule
from torch_wsar.lightning.decoding import Bout, Decoded
from torch_wsar.lightning.reports import ReportsModule
from torch_wsar.lightning.sets import SetsModule
from torch_wsar.lightning.timeline.augmentation import Augmentation
from torch_wsar.lightning.timeline.durations import first_durations
from torch_wsar.lightning.timeline.method import Method
from torch_wsar.lightning.timeline.module import TimelineModule
from torch_wsar.options.run import Optimisation

__all__ = [
    "Augmentation",
    "BagsModule",
    "Bout",
    "CountingModule",
    "Decoded",
    "Method",
    "Optimisation",
    "ReportsModule",
    "SetsModule",
    "TimelineModule",
    "collate",
    "first_durations",
]
