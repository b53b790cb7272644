"""Reported times on the clock of a model's frames."""

from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.lightning.report_batches import anchor_offset


class FrameGrid(NamedTuple):
    stride: int
    rate: float

    @property
    def step(self) -> float:
        return self.stride / self.rate

    def report_times(self, places: Array, kind: str) -> Array:
        """Rows as seconds from the first frame's start, less the part of a frame that this kind is about."""
        return np.asarray((places - anchor_offset(kind, self.stride)) / self.rate)

    def snap(self, times: Array, frames: int) -> Array:
        return np.asarray(np.unique(np.round(times / self.step).clip(0, frames - 1)) * self.step)
