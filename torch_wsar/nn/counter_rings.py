"""The graph that a :class:`CycleCounter` walks: several rings side by side, each with its rests."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.functional import cycle_edges
from torch_wsar.functional.logspace import NEVER
from torch_wsar.nn.counter_evidence import CANDIDATES
from torch_wsar.nn.hmm import Repeats, counted_edges, find_repeats

#: After a ring for each period come one that the network drives alone, and one that reads the best
#: period's scores again and counts each half of a lap.
ALONE, HALVED = CANDIDATES, CANDIDATES + 1
RINGS = CANDIDATES + 2
#: A ring's cycle is followed by this many states: rest before, rest after, and a pause between laps.
RESTS = 3


class Graph(NamedTuple):
    edges: Tensor
    columns: Tensor  #: Of emissions that hold the cycles of every ring but the halved one, and then rest.
    counted: Tensor
    initial: Tensor  #: A recording may begin or end inside its set, but every path visits the cycle.
    final: Tensor


def _halves(states: int) -> Tensor:
    """A cycle's phases as those of two cycles of half as many."""
    return torch.arange(states) % ((states + 1) // 2)


def ring_graph(states: int, rings: int = RINGS) -> Graph:
    """A ring's edges are its stays, its advances, four for the rests, and into, in and out of the pause."""
    before, after, pause, last = states, states + 1, states + 2, states - 1
    rests = [[before, before], [before, 0], [last, after], [after, after]]
    edges = torch.cat(
        [cycle_edges(states), torch.tensor([*rests, [last, pause], [pause, pause], [pause, 0]])]
    )
    counted = counted_edges(edges, 0, states).repeat(RINGS, 1)
    advances = slice(states, 2 * states)
    counted[HALVED, advances] = counted_edges(_halves(states)[edges[advances]], 0, (states + 1) // 2)
    state, ring = torch.arange(states + RESTS), torch.arange(RINGS)[:, None]
    columns = torch.where(state < states, ring % HALVED * states + state, HALVED * states)
    return Graph(
        (edges + len(state) * ring[:rings, None]).flatten(0, 1),
        columns[:rings].flatten(),
        counted[:rings].flatten(),
        torch.where(state > before, NEVER, 0.0).repeat(rings),
        torch.where((state == before) | (state == pause), NEVER, 0.0).repeat(rings),
    )


def read_path(path: Tensor, states: int) -> Repeats:
    """One set, from a path through the graph. A pause belongs to the set, and to no repetition."""
    path = path[path >= 0]
    phases = path % (states + RESTS)
    moving = phases < states
    if len(path) and path[0] // (states + RESTS) == HALVED:
        phases, states = _halves(states).to(path.device)[phases.clamp_max(states - 1)], (states + 1) // 2
    start, end, laps = find_repeats(torch.where(moving, phases, -1), states)
    return Repeats(start, end, [(last - int(moving[first:last].sum()), last) for first, last in laps])
