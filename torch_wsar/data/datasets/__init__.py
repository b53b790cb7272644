"""Readers for public data sets, as their publishers lay them out. Each returns a ``Corpus``."""

from torch_wsar.data.datasets.cropped import read_cropped_sets
from torch_wsar.data.datasets.dsads import read_dsads
from torch_wsar.data.datasets.extrasensory import read_extrasensory
from torch_wsar.data.datasets.hapt import read_hapt
from torch_wsar.data.datasets.sar import read_sar
from torch_wsar.data.datasets.steps import read_steps
from torch_wsar.data.datasets.watch import read_watch

__all__ = [
    "read_cropped_sets",
    "read_dsads",
    "read_extrasensory",
    "read_hapt",
    "read_sar",
    "read_steps",
    "read_watch",
]
