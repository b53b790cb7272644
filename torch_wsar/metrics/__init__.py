"""Metrics for weakly supervised recognition. Each pools over folds and ranks."""

from torch_wsar.metrics.events import EventF1
from torch_wsar.metrics.frames import MeanF1
from torch_wsar.metrics.segments import EditScore, SegmentalF1, SegmentMAP
from torch_wsar.metrics.sets import RepetitionError, SegmentIoU

__all__ = ["EditScore", "EventF1", "MeanF1", "RepetitionError", "SegmentIoU", "SegmentMAP", "SegmentalF1"]
