"""The match states of a recording: how many reports of each type are explained so far.

At any frame, only reports that could come from near it are undecided. So each frame has a small
box of states (its cells), and each state lives through one unbroken run of frames. Without
reports there is one state, and one cell a frame.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.jit import Array, helper, kernel
from torch_wsar.kernels.wide import NEVER


class Lattice(NamedTuple):
    starts: Array  #: [time + 1] the first cell of each frame.
    previous: Array  #: [cells] the same state one frame earlier, or -1.
    age: Array  #: [cells] the frames for which the state has lived before this one.
    position: Array  #: [cells] an order in which each state's run is contiguous.
    below: Array  #: [cells, types] the cell with one report fewer, or -1.
    column: Array  #: [cells, types] the column of ``match`` that scores that report.


class Reach(NamedTuple):
    """The reports of a batch that each column of ``match`` stands for."""

    lengths: Array
    bounds: Array  #: [types + 1] each type's first column.
    first: Array  #: [batch, types, time] the report in that column.
    counts: Array  #: [batch, types]


@helper
def _boxes(match: Array, reach: Reach, b: int) -> tuple[Array, Array]:
    """The fewest and the most reports ``[time, types]`` that can be explained around each frame.

    Both arrays are empty if the reports cannot be placed.
    """
    length, bounds, first, counts = reach.lengths[b], reach.bounds, reach.first[b], reach.counts[b]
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
def count_cells(match: Array, reach: Reach) -> tuple[Array, Array]:
    """Each sequence's cells, and the most that one frame has. They are floats, as they may be vast."""
    cells, most = np.zeros(len(match)), np.zeros(len(match))
    for b in range(len(match)):
        low, high = _boxes(match[b], reach, b)
        for t in range(len(low)):
            size = 1.0
            for k in range(low.shape[1]):
                size *= high[t, k] - low[t, k] + 1
            cells[b], most[b] = cells[b] + size, max(most[b], size)
    return cells, most


@helper
def lattice_of(match: Array, reach: Reach, b: int) -> Lattice:
    """It has no cells if the reports cannot be placed."""
    (low, high), bounds, first = _boxes(match, reach, b), reach.bounds, reach.first[b]
    starts = np.zeros(len(low) + 1, np.int64)
    for t in range(len(low)):
        size = 1
        for k in range(low.shape[1]):
            size *= high[t, k] - low[t, k] + 1
        starts[t + 1] = starts[t] + size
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
