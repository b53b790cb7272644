"""The states of a timeline, and the edges between them.

Background is one state. An activity passes through a few stages, which makes its duration negative
binomial: a bout that is far too short is unlikely, and none is too long to be possible. Where some
activities must occur, a state also remembers which of them have.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

#: The kinds of edge: in a stage, on to the next stage, and out of the last into another class.
STAY, ADVANCE, SWITCH = range(3)


class TimelineGraph(NamedTuple):
    """Class 0 is background."""

    classes: Tensor  #: [states]
    first: Tensor  #: [states] true in a class's first stage,
    last: Tensor  #: and in its last.
    opening: Tensor  #: [states] true where nothing but the state's own class has occurred,
    closing: Tensor  #: and where all that must occur has.
    edges: Tensor  #: [edges, 2]; the first are each state's own, in order.
    kinds: Tensor  #: [edges]


@lru_cache(maxsize=64)
def _tables(classes: int, required: int, stages: int) -> tuple[list[list[int]], list[list[int]]]:
    def flag(c: int) -> int:
        return 1 << (c - 1) if 1 <= c <= required else 0

    def stages_of(c: int) -> int:
        return stages if c else 1

    states = [
        (seen, c, stage)
        for seen in range(1 << required)
        for c in range(classes)
        for stage in range(stages_of(c))
        if seen & flag(c) == flag(c)
    ]
    index = {state: i for i, state in enumerate(states)}
    rows, edges = [], [[i, i, STAY] for i in range(len(states))]
    for i, (seen, c, stage) in enumerate(states):
        last = stage == stages_of(c) - 1
        rows.append([c, int(stage == 0), int(last), int(seen == flag(c)), int(seen == (1 << required) - 1)])
        if last:
            edges += [[i, index[seen | flag(to), to, 0], SWITCH] for to in range(classes) if to != c]
        else:
            edges.append([i, index[seen, c, stage + 1], ADVANCE])
    return rows, edges


def _graph(tables: tuple[list[list[int]], list[list[int]]], device: torch.device) -> TimelineGraph:
    rows, edges = (torch.tensor(table, device=device) for table in tables)
    first, last, opening, closing = rows[:, 1:].bool().unbind(1)
    return TimelineGraph(rows[:, 0], first, last, opening, closing, edges[:, :2], edges[:, 2])


def timeline_graph(classes: int, required: int, stages: int, device: torch.device) -> TimelineGraph:
    """Classes 1 to ``required`` must occur, which doubles the states for each."""
    return _graph(_tables(classes, required, stages), device)
