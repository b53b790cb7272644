"""Choose a chain kernel, allocate its results and spread it over threads."""

import numpy as np

from torch_wsar.kernels import sparse
from torch_wsar.kernels.buffers import lanes_of
from torch_wsar.kernels.dense import dense_chain
from torch_wsar.kernels.draws import FIRST, ZERO_TEMPERATURE
from torch_wsar.kernels.halves import run_halves
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.memory import plan_tape, require
from torch_wsar.kernels.rings import ring_worth_running, run_ring
from torch_wsar.kernels.scan import well_mixed
from torch_wsar.kernels.simd import LINE
from torch_wsar.kernels.sparse import Graph, Results, Scores
from torch_wsar.kernels.threads import spread

_NONE2, _NONE3 = np.empty((0, 0)), np.empty((0, 0, 0))
# A sequence of this many frames is worth two threads of its own.
_WORTH_HALVING = 4000
_NO_SEEDS, _NO_PATHS = np.empty((0, 0), np.int64), np.empty((0, 0, 0), np.int64)


def make_graph(edges: Array, columns: Array) -> Graph:
    starts, sources, order, slots = sparse.sort_edges(edges, len(columns))
    return Graph(starts, sources, order, slots, columns)


def allowed_edges(transitions: Array) -> Array:
    """The ``[edges, 2]`` pairs that some sequence's ``[batch, states, states]`` scores allow."""
    return np.ascontiguousarray(np.argwhere((transitions > -np.inf).any(0)))


def as_edges(scores: Scores) -> tuple[Scores, Graph, Array]:
    """A dense chain as a list of its allowed edges."""
    edges = allowed_edges(scores.edges)
    listed = scores._replace(edges=np.ascontiguousarray(scores.edges[:, edges[:, 0], edges[:, 1]]))
    return listed, make_graph(edges, np.arange(scores.edges.shape[1])), edges


def _gradients(emissions: Array, wanted: bool, middle: tuple[int, ...], states: int) -> Scores:
    batch = len(emissions) if wanted else 0
    return Scores(
        np.empty((batch, *emissions.shape[1:]), emissions.dtype),
        np.zeros((batch, *middle)),
        np.zeros((batch, states)),
        np.zeros((batch, states)),
    )


def run_sparse(
    scores: Scores,
    graph: Graph,
    lengths: Array,
    threads: int,
    *,
    gradients: bool = False,
    upstream: Array | None = None,
    history: bool = False,
    seeds: Array = _NO_SEEDS,
) -> tuple[Results, Scores]:
    """Run the edge-list kernel; see :class:`Results` for what it can return."""
    batch, frames, _ = scores.emissions.shape
    states, edges, slots = len(graph.columns), len(graph.sources), max(int(graph.slots[-1]), 1)
    block, size = plan_tape(frames, LINE * slots, 2 * LINE * states)
    # A whole vector costs about twice what one lane does, and eight times the memory.
    lanes = lanes_of(scores.emissions) if batch > 2 * threads and size < 256 << 20 else 1
    if lanes == 1:
        block, size = plan_tape(frames, 8 * slots, 16 * states)
    if gradients or seeds.size:
        what = f"A chain of {frames:,} frames, {states:,} states and {edges:,} edges"
        require(size * min(threads, batch), what, "Use shorter sequences")
    else:
        block = frames
    results = Results(
        np.empty(batch),
        np.empty((batch, states)),
        np.full((batch, frames, states), -np.inf) if history else _NONE3,
        _NONE2 if upstream is None else upstream,
        seeds,
        np.full((len(seeds), batch, frames), -1) if seeds.size else _NO_PATHS,
    )
    grads = _gradients(scores.emissions, gradients, (edges,), states)
    run = sparse.one_lane if lanes == 1 else sparse.all_lanes
    spread(
        lambda first, last: run(first, last, block, lengths, graph, scores, results, grads),
        batch,
        threads,
        20.0 * batch * frames * (edges + states),
        lanes,
    )
    return results, grads


def run_edges(
    scores: Scores, graph: Graph, lengths: Array, threads: int, gradients: bool
) -> tuple[Array, Scores]:
    """Log-partitions and gradients of a chain over a list of edges."""
    ring = ring_worth_running(graph, scores.emissions, threads)
    if ring is not None:
        return run_ring(scores, ring, lengths, threads, gradients)
    results, grads = run_sparse(scores, graph, lengths, threads, gradients=gradients)
    return results.values, grads


def scaled_emissions(emissions: Array, transitions: Array) -> Array | None:
    """The emissions in the narrowest floats that a scale for each frame can use; None if none can."""
    if well_mixed(transitions, emissions.itemsize):
        return emissions
    return emissions.astype(np.float64) if well_mixed(transitions) else None


def _run_scaled(scores: Scores, lengths: Array, threads: int, gradients: bool) -> tuple[Array, Scores]:
    batch, frames, states = scores.emissions.shape
    values, grads = np.empty(batch), _gradients(scores.emissions, gradients, (states, states), states)
    work = batch * frames * (3.0 * states * states + 500)
    if batch == 1 and threads > 1 and lengths[0] >= _WORTH_HALVING:
        values[0] = run_halves(scores, int(lengths[0]), threads, work, grads)
    else:
        spread(
            lambda first, last: dense_chain(first, last, *scores, lengths, values, *grads),
            batch,
            threads,
            work,
        )
    return values, grads


def run_dense(scores: Scores, lengths: Array, threads: int, gradients: bool) -> tuple[Array, Scores]:
    """Log-partitions and gradients of a chain whose ``scores.edges`` is a square matrix."""
    emissions, states = scaled_emissions(scores.emissions, scores.edges), scores.emissions.shape[2]
    if emissions is not None:
        return _run_scaled(Scores(emissions, *scores[1:]), lengths, threads, gradients)
    listed, graph, edges = as_edges(scores)
    values, grads = run_edges(listed, graph, lengths, threads, gradients)
    square = np.zeros((len(grads.edges), states, states))
    square[:, edges[:, 0], edges[:, 1]] = grads.edges
    return values, grads._replace(edges=square)


def draw_paths(scores: Scores, graph: Graph, lengths: Array, threads: int, seeds: Array | None) -> Array:
    """``[samples, batch, time]`` states: one sample for each seed, or the best path for None."""
    if seeds is None:
        scores = Scores(*(cool(score) for score in scores))
        seeds = np.full((1, len(lengths)), FIRST)
    scores = scores._replace(emissions=scores.emissions.astype(np.float64, copy=False))
    return run_sparse(scores, graph, lengths, threads, seeds=seeds)[0].paths


def cool(score: Array) -> Array:
    """A score at zero temperature."""
    with np.errstate(over="ignore"):
        return np.multiply(score, ZERO_TEMPERATURE, dtype=np.float64)
