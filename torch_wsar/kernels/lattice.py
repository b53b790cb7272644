"""The match states of a recording: how many reports of each type are explained so far.

At any frame, only reports that could come from near it are undecided. So each frame has a small
box of states (its cells), and each state lives through one unbroken run of frames. Without
reports there is one state, and one cell a frame.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.boxes import Boxes, Reach
from torch_wsar.kernels.jit import Array, helper


class Lattice(NamedTuple):
    starts: Array  #: [time + 1] the first cell of each frame.
    previous: Array  #: [cells] the same state one frame earlier, or -1.
    age: Array  #: [cells] the frames for which the state has lived before this one.
    position: Array  #: [cells] an order in which each state's run is contiguous.
    below: Array  #: [cells, types] the cell with one report fewer, or -1.
    column: Array  #: [cells, types] the column of ``match`` that scores that report.


@helper
def lattice_of(boxes: Boxes, reach: Reach, b: int) -> Lattice:
    """For a sequence whose reports can be placed."""
    low, high, bounds, first = boxes.low[b], boxes.high[b], reach.bounds, reach.first[b]
    length, types = reach.lengths[b], len(low)
    starts = np.zeros(length + 1, np.int64)
    for t in range(length):
        size = 1
        for k in range(types):
            size *= high[k, t] - low[k, t] + 1
        starts[t + 1] = starts[t] + size
    cells = starts[-1]
    previous, age, position = np.full(cells, -1), np.zeros(cells, np.int64), np.full(cells, -1)
    below, column = np.full((cells, types), -1), np.zeros((cells, types), np.int64)
    for t in range(length):
        for cell in range(starts[t], starts[t + 1]):
            rest, step, old, old_step, alive = cell - starts[t], 1, 0, 1, t > 0
            for k in range(types):
                size = high[k, t] - low[k, t] + 1
                higher = rest // size if rest >= size else 0  # Dividing is slow, and seldom needed.
                count = low[k, t] + rest - higher * size
                w = count - 1 - first[k, t]
                if count > low[k, t] and 0 <= w < bounds[k + 1] - bounds[k]:
                    below[cell, k], column[cell, k] = cell - step, bounds[k] + w
                rest, step = higher, step * size
                if t > 0:
                    alive = alive and count <= high[k, t - 1]
                    old += (count - low[k, t - 1]) * old_step
                    old_step *= high[k, t - 1] - low[k, t - 1] + 1
            if alive:
                previous[cell] = starts[t - 1] + old
                age[cell] = age[previous[cell]] + 1
    free = cells
    for cell in range(cells - 1, -1, -1):
        if position[cell] < 0:
            position[cell] = free - 1
            free -= age[cell] + 1
        if previous[cell] >= 0:
            position[previous[cell]] = position[cell] - 1
    return Lattice(starts, previous, age, position, below, column)
