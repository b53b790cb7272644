"""Metrics for weakly supervised recognition. Each keeps only sums, so it pools over folds and ranks."""

from torch_wsar.metrics.events import EventF1
from torch_wsar.metrics.frames import MeanF1
from torch_wsar.metrics.sets import RepetitionError, SegmentIoU

__all__ = ["EventF1", "MeanF1", "RepetitionError", "SegmentIoU"]
