"""Run a layered chain: on its own kernel if well mixed, and otherwise unrolled into edges."""

from typing import NamedTuple

import numpy as np
from numpy import logaddexp

from torch_wsar.kernels import sparse
from torch_wsar.kernels.buffers import lanes_of
from torch_wsar.kernels.chains import allowed_edges, draw_paths, make_graph, run_sparse, scaled_emissions
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.layered import Layers, Plan, Scores, layered_chain
from torch_wsar.kernels.memory import plan_tape, require
from torch_wsar.kernels.threads import spread

# With fewer frames, a count fits two vectors whether it is halved or not.
_WORTH_HALVING = 32
_ADVICE = "Use shorter bags, or a question that takes linear time (a bag's likelihood or marginals)"


class Outcome(NamedTuple):
    totals: Array
    ends: Array
    grads: Scores
    tilts: Array


class _Unrolled(NamedTuple):
    """States are (layer, sign, state), in that order."""

    scores: sparse.Scores
    graph: sparse.Graph
    pairs: Array


def _unroll(scores: Scores, spec: Layers) -> _Unrolled:
    batch, frames, _, states = scores.emissions.shape
    layers, shift = scores.final.shape[1], spec.shift
    pairs = allowed_edges(scores.transitions)
    kind, layer = np.nonzero((spec.table > -np.inf).any(0))
    origin = layer - shift * (kind // 2)
    kind, layer, origin = (part[origin >= 0] for part in (kind, layer, origin))
    copies = max(len(scores.transitions), len(spec.table))
    require(16.0 * len(kind) * len(pairs) * (2 * copies + 8), f"A count over {frames:,} frames", _ADVICE)
    targets = (2 * layer + kind % 2) * states
    edges = np.empty((len(kind), 2, len(pairs), 2), np.int64)
    edges[..., 0] = ((2 * origin[:, None] + np.arange(2)) * states)[..., None] + pairs[:, 0]
    edges[..., 1] = targets[:, None, None] + pairs[:, 1]
    moves = spec.table[:, kind, layer]
    weights = moves[:, :, None, None] + scores.transitions[:, None, None, pairs[:, 0], pairs[:, 1]]
    initial = np.full((len(spec.table), layers, 2), -np.inf)
    opening = origin < shift  # Each (layer, sign) can be reached from only one starting layer.
    initial[:, layer[opening], kind[opening] % 2] = moves[:, opening]
    return _Unrolled(
        sparse.Scores(
            scores.emissions.reshape(batch, frames, 2 * states),
            np.repeat(weights, 2, axis=2).reshape(copies, -1),
            np.repeat(initial.reshape(len(initial), -1), states, axis=1),
            np.repeat(scores.final, 2 * states, axis=1),
        ),
        make_graph(edges.reshape(-1, 2), np.tile(np.arange(2 * states), layers)),
        pairs,
    )


def _run_unrolled(
    scores: Scores, spec: Layers, lengths: Array, threads: int, gradients: bool, upstream: Array
) -> Outcome:
    batch, _, _, states = scores.emissions.shape
    flat, graph, pairs = _unroll(scores, spec)
    results, grads = run_sparse(flat, graph, lengths, threads, gradients=gradients and not upstream.size)
    by_layer = results.ends.reshape(batch, -1, 2 * states)
    ends = logaddexp.reduce(by_layer, axis=2)
    if upstream.size:
        within = np.exp(by_layer - np.where(ends > -np.inf, ends, 0.0)[..., None])
        seed = (upstream[..., None] * within).reshape(batch, -1)
        grads = run_sparse(flat, graph, lengths, threads, gradients=True, upstream=seed)[1]
    if not gradients:
        return Outcome(results.values, ends, scores, np.zeros(0))
    square = np.zeros((batch, states, states))
    if len(pairs):
        square[:, pairs[:, 0], pairs[:, 1]] = grads.edges.reshape(batch, -1, len(pairs)).sum(1)
    visits = grads.initial.copy()
    targets = np.repeat(np.arange(len(graph.columns)), np.diff(graph.starts))
    np.add.at(visits.T, targets, grads.edges[:, graph.order].T)
    tilts = (visits.reshape(batch, -1, 2, states)[:, :, 1].sum(2) * spec.slope).sum(1)
    final = grads.final.reshape(by_layer.shape).sum(2)
    return Outcome(
        results.values, ends, Scores(grads.emissions.reshape(scores.emissions.shape), square, final), tilts
    )


def run_layers(
    scores: Scores, spec: Layers, lengths: Array, threads: int, gradients: bool, upstream: Array | None = None
) -> Outcome:
    """Totals, the log mass of each layer, and if asked the gradients (see ``layered_chain``)."""
    batch, frames, _, states = scores.emissions.shape
    layers = scores.final.shape[1]
    seed = np.empty((0, 0)) if upstream is None else upstream
    emissions = scaled_emissions(scores.emissions, scores.transitions)
    scores = scores if emissions is None else scores._replace(emissions=emissions)
    # A count that tells all its values apart is run from both ends, each with half of the layers.
    halved = emissions is not None and spec.shift == 1 and layers > frames >= _WORTH_HALVING
    sides = 2 if halved else 1
    own_frames = -(-frames // sides)
    own_layers = own_frames + 1 if halved else layers
    frame_bytes = sides * scores.emissions.itemsize * (states + 5) * (own_layers + lanes_of(scores.emissions))
    block, size = plan_tape(own_frames, frame_bytes, frame_bytes)
    # Checked even without gradients, so that a training step fails before its forward pass.
    require(size * min(threads, batch), f"A count up to {layers - 1:,} over {frames:,} frames", _ADVICE)
    if emissions is None:
        return _run_unrolled(scores, spec, lengths, threads, gradients, seed)
    kept = batch if gradients else 0
    grads = Scores(
        np.zeros((kept, frames, 2, states), scores.emissions.dtype),
        np.zeros((kept, states, states)),
        np.zeros((kept, layers)),
    )
    out = Outcome(np.empty(batch), np.empty((batch, layers)), grads, np.zeros(kept))
    plan = Plan(block, own_layers)
    spread(
        lambda first, last: layered_chain(first, last, plan, lengths, scores, spec, seed, *out),
        batch,
        threads,
        3.0 * batch * frames * (own_layers + 8) * states * (states + 10),
    )
    return out


def draw_layered(
    scores: Scores, spec: Layers, lengths: Array, threads: int, seeds: Array | None
) -> tuple[Array, Array]:
    """States and signs, each ``[samples, batch, time]``: samples, or the best path for None."""
    states = scores.emissions.shape[3]
    flat, graph, _ = _unroll(scores, spec)
    paths = draw_paths(flat, graph, lengths, threads, seeds)
    return np.where(paths < 0, -1, paths % states), np.where(paths < 0, -1, paths // states % 2)
