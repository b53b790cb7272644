"""The match states of a recording: how many reports of each type are explained so far.

At any frame, only reports that could come from near it are undecided. So each frame has a small
box of states (its cells), and each state lives through one unbroken run of frames. Without
reports there is one state, and one cell a frame.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.jit import Array, kernel
from torch_wsar.kernels.wide import NEVER


class Lattice(NamedTuple):
    starts: Array  #: [time + 1] the first cell of each frame.
    previous: Array  #: [cells] the same state one frame earlier, or -1.
    age: Array  #: [cells] the frames for which the state has lived before this one.
    position: Array  #: [cells] an order in which each state's run is contiguous.
    below: Array  #: [cells, types] the cell with one report fewer, or -1.
    column: Array  #: [cells, types] the column of ``match`` that scores that report.


@kernel("")
def find_boxes(match: Array, bounds: Array, first: Array, counts: Array, length: int) -> tuple[Array, Array]:
    """The fewest and the most reports ``[time, types]`` that can be explained around each frame.

    Type ``k`` has columns ``bounds[k]`` to ``bounds[k + 1]`` of ``match``, and at frame ``t`` its
    first column is report ``first[k, t]``. Both arrays are empty if the reports cannot be placed.
    """
    low, high = np.zeros((length, len(counts)), np.int64), np.zeros((length, len(counts)), np.int64)
    for k in range(len(counts)):
        earliest, latest = np.full(counts[k], length), np.full(counts[k], -1)
        for t in range(length):
            for w in range(min(bounds[k + 1] - bounds[k], counts[k] - first[k, t])):
                if match[t, bounds[k] + w] > NEVER:
                    m = first[k, t] + w
                    earliest[m], latest[m] = min(earliest[m], t), t
        for m in range(1, counts[k]):
            earliest[m] = max(earliest[m], earliest[m - 1] + 1)
            back = counts[k] - 1 - m
            latest[back] = min(latest[back], latest[back + 1] - 1)
        for m in range(counts[k]):
            if earliest[m] > latest[m]:
                return low[:0], high[:0]
        done = begun = 0
        for t in range(length):
            while done < counts[k] and latest[done] < t:
                done += 1
            while begun < counts[k] and earliest[begun] <= t:
                begun += 1
            low[t, k], high[t, k] = done, begun
    return low, high


@kernel("")
def build_lattice(low: Array, high: Array, bounds: Array, first: Array, starts: Array) -> Lattice:
    cells, types = starts[-1], low.shape[1]
    previous, age, position = np.full(cells, -1), np.zeros(cells, np.int64), np.full(cells, -1)
    below, column = np.full((cells, types), -1), np.zeros((cells, types), np.int64)
    for t in range(len(low)):
        for cell in range(starts[t], starts[t + 1]):
            rest, step, old, old_step, alive = cell - starts[t], 1, 0, 1, t > 0
            for k in range(types):
                size = high[t, k] - low[t, k] + 1
                count = low[t, k] + rest % size
                w = count - 1 - first[k, t]
                if count > low[t, k] and 0 <= w < bounds[k + 1] - bounds[k]:
                    below[cell, k], column[cell, k] = cell - step, bounds[k] + w
                rest, step = rest // size, step * size
                if t > 0:
                    alive = alive and count <= high[t - 1, k]
                    old += (count - low[t - 1, k]) * old_step
                    old_step *= high[t - 1, k] - low[t - 1, k] + 1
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
