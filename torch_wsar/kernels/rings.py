"""Run a ring of states on the ladder's kernel, which needs no batch to fill its lanes."""

import numpy as np

from torch_wsar.kernels.buffers import lanes_of
from torch_wsar.kernels.jit import Array, kernel
from torch_wsar.kernels.ladder import Ladder, run_ladder
from torch_wsar.kernels.sparse import Graph, Scores

# States in the lanes are the quicker way once they outnumber a vector's sequences by this many.
_MARGIN = 3


@kernel("")
def _ring_edges(starts: Array, sources: Array, order: Array, columns: Array) -> Array:
    """``[2, states]`` the edge by which each state stays, and that from the one before; -1 for none."""
    states = len(columns)
    found = np.full((2, states), -1)
    for s in range(states):
        if columns[s] != s:
            continue
        for e in range(starts[s], starts[s + 1]):
            if sources[e] == s and found[0, s] < 0:
                found[0, s] = order[e]
            elif (sources[e] + 1) % states == s:
                found[1, s] = order[e]
    return found


def ring_worth_running(graph: Graph, emissions: Array, threads: int) -> Array | None:
    """The edges of a ring in which each state reads its own column; None if the sparse kernel should run."""
    batch, _, count = emissions.shape
    side_by_side = min(-(-batch // threads), lanes_of(emissions))
    if len(graph.columns) != count or len(graph.sources) != 2 * count or count < side_by_side + _MARGIN:
        return None
    edges: Array = _ring_edges(graph.starts, graph.sources, graph.order, graph.columns)
    return edges if edges.min() >= 0 else None


def run_ring(
    scores: Scores, edges: Array, lengths: Array, threads: int, gradients: bool
) -> tuple[Array, Scores]:
    """``edges`` are from :func:`ring_worth_running`."""
    batch, frames, states = scores.emissions.shape
    moves, ends = np.empty((batch, 2, states)), np.empty((2, batch, states))
    moves[:], ends[0], ends[1] = scores.edges[:, edges], scores.initial, scores.final
    band = np.zeros((batch, frames), np.int64), np.full((batch, frames), states)
    ladder = Ladder(lengths, np.empty((batch, 0), np.int64), *band)
    values, grads, _ = run_ladder(Scores(scores.emissions, moves, *ends), ladder, threads, gradients)
    used = np.empty((len(grads.edges), 2 * states))
    used[:, edges] = grads.edges
    return values, grads._replace(edges=used)
