"""One sweep of the block collapsed Gibbs sampler for a mixture of HMMs (Lake 2015, chapter 4).

A sequence is taken out of its cluster. A cluster and a path are proposed together, from HMMs at
the posterior means that the other sequences give, and Metropolis-Hastings corrects for the
difference between those HMMs and the collapsed model.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, store
from torch_wsar.kernels.buffers import aligned, padded
from torch_wsar.kernels.conjugate import Prior, log_marginal, plug_in
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, kernel, loop
from torch_wsar.kernels.products import multiply
from torch_wsar.kernels.sparse import Graph, Results, Scores, run_lanes
from torch_wsar.kernels.wide import NEVER, normalise

#: Propose the cluster from the partition's prior, as the thesis does, or in proportion to how well it fits.
BLIND, INFORMED = 0, 1
#: For the search that precedes sampling: accept whatever is proposed; or also leave the sequence
#: in its cluster while proposing, so that a cluster of one can improve.
ACCEPTING, SELF_FITTING = 2, 3


class Data(NamedTuple):
    features: Array  #: [frames, features], with a few spare rows of zeros.
    starts: Array  #: [sequences + 1]


class State(NamedTuple):
    clusters: Array  #: [sequences]; -1 if unassigned.
    paths: Array  #: [frames]
    sizes: Array  #: [slots]
    statistics: Array  #: [slots, states, features]
    counts: Array  #: [slots, states + 1, states]


@loop
def _tally(features: Array, path: Array, statistics: Array, counts: Array, sign: float) -> None:
    previous, width = len(counts) - 1, features.shape[1]
    for t in range(len(path)):
        state = at(path, t)
        counts[previous, state] += sign
        for f in range(width):
            store(
                statistics,
                state * width + f,
                at(statistics, state * width + f) + sign * at(features, t * width + f),
            )
        previous = state


@helper
def _gain(features: Array, path: Array, c: int, state: State, prior: Prior) -> float:
    """log p(frames, path | the cluster's other sequences), less the same under its plug-in HMM."""
    statistics, counts = np.zeros_like(state.statistics[c]), np.zeros_like(state.counts[c])
    natural, chain = np.empty_like(statistics), np.empty_like(counts)
    plug_in(state.statistics[c], state.counts[c], prior, natural, chain)
    _tally(features, path, statistics, counts, 1.0)
    value = -log_marginal(state.statistics[c], state.counts[c], prior)
    for row in range(len(counts)):
        for j in range(counts.shape[1]):
            value -= counts[row, j] * chain[row, j] if counts[row, j] > 0 else 0.0
            counts[row, j] += state.counts[c, row, j]
    for k in range(len(statistics)):
        for f in range(statistics.shape[1]):
            value -= statistics[k, f] * natural[k, f]
            statistics[k, f] += state.statistics[c, k, f]
    return float(value + log_marginal(statistics, counts, prior))


@helper
def _propose(
    features: Array, c: int, state: State, prior: Prior, graph: Graph, seed: int, path: Array
) -> float:
    """Draw ``path`` from the cluster's plug-in HMM, and return the frames' likelihood under it."""
    states, width = state.statistics.shape[1:]
    frames, stride = len(path), padded(states, 0.0)
    natural, chain = np.empty((states, width)), np.empty((states + 1, states))
    plug_in(state.statistics[c], state.counts[c], prior, natural, chain)
    weights = np.zeros((width, stride))
    scores = aligned(padded(frames, 0.0) * stride, 0.0)
    edges = np.empty((1, len(graph.order)))
    for k in range(states):
        for f in range(width):
            weights[f, k] = natural[k, f]
        for e in range(graph.starts[k], graph.starts[k + 1]):
            edges[0, graph.order[e]] = chain[graph.sources[e], k]
    multiply((scores, 0, stride), (features, 0, width, 1), (weights, 0, stride), frames, width, stride)
    none, nothing = np.empty((0, 0)), np.empty((0, 0, 0))
    inputs = Scores(
        scores[: frames * stride].reshape(1, frames, stride), edges, chain[states:], np.zeros((1, states))
    )
    results = Results(
        np.empty(1), np.empty((1, states)), nothing, none, np.full((1, 1), seed), path.reshape(1, 1, frames)
    )
    run_lanes(
        0.0,
        np.int64(0),
        np.int64(1),
        frames,
        np.full(1, frames),
        graph,
        inputs,
        results,
        Scores(nothing, none, none, none),
    )
    return float(results.values[0])


@helper
def _move(i: int, c: int, sign: float, data: Data, state: State) -> None:
    first, last = data.starts[i], data.starts[i + 1]
    _tally(data.features[first:], state.paths[first:last], state.statistics[c], state.counts[c], sign)
    state.sizes[c] += int(sign)
    state.clusters[i] = c if sign > 0 else -1
    if state.sizes[c] == 0:  # Rounding must not build up in a slot that will be used again.
        for k in range(state.statistics[c].size):
            store(state.statistics[c], k, 0.0)


@kernel("Gibbs sampling")
def sweep(
    order: Array,
    slots: Array,
    mode: int,
    concentration: float,
    discount: float,
    finite: bool,
    seed: int,
    data: Data,
    prior: Prior,
    graph: Graph,
    state: State,
) -> int:
    """Resample these sequences among these slots, and return how many proposals were accepted.

    In a ``finite`` mixture every slot has prior weight ``concentration``. Otherwise the partition
    is Pitman-Yor, and the first empty slot stands for all new clusters.
    """
    accepted = 0
    weights, fits = np.empty(len(slots)), np.zeros(len(slots))
    for step in range(len(order)):
        i, draw = order[step], step * (len(slots) + 2)
        first, last, old = data.starts[i], data.starts[i + 1], state.clusters[i]
        features, paths = data.features[first:], np.empty((len(slots), last - first), np.int64)
        if old >= 0 and mode != SELF_FITTING:
            _move(i, old, -1.0, data, state)
        used, fresh = 0, -1
        for j in range(len(slots)):
            used += state.sizes[slots[j]] > 0
            fresh = j if fresh < 0 and state.sizes[slots[j]] == 0 else fresh
        for j in range(len(slots)):
            size = state.sizes[slots[j]]
            weight = (
                size + concentration
                if finite
                else size - discount
                if size
                else (concentration + discount * used) * (j == fresh)
            )
            weights[j] = np.log(weight) if used or finite else (0.0 if j == fresh else NEVER)
            if mode != BLIND and weights[j] > NEVER:
                fits[j] = _propose(
                    features,
                    slots[j],
                    state,
                    prior,
                    graph,
                    int(uniform(seed, draw + 2 + j) * 2.0**53),
                    paths[j],
                )
                weights[j] += fits[j]
        normalise(weights)
        j = choose(weights, 0, 1, len(slots), uniform(seed, draw))
        new, ratio = slots[j], 0.0
        if mode == BLIND:
            own = int(uniform(seed, draw + 2) * 2.0**53)
            fit = _propose(features, new, state, prior, graph, own, paths[j])
            if new != old:  # The reverse proposal is scored under the old cluster, without this sequence.
                ratio = fit - _propose(
                    features, old, state, prior, graph, own, np.empty(last - first, np.int64)
                )
        if mode == SELF_FITTING and old >= 0:
            _move(i, old, -1.0, data, state)
        if mode <= INFORMED:
            ratio += _gain(features, paths[j], new, state, prior) - _gain(
                features, state.paths[first:last], old, state, prior
            )
        if np.log(uniform(seed, draw + 1)) < ratio:
            accepted += 1
            for t in range(last - first):
                state.paths[first + t] = paths[j, t]
        else:
            new = old
        _move(i, new, 1.0, data, state)
    return accepted


@kernel("")
def cluster_marginal(c: int, prior: Prior, state: State) -> float:
    return float(log_marginal(state.statistics[c], state.counts[c], prior))
