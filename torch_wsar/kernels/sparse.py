"""A chain over any list of edges, in wide numbers, with one sequence in each lane.

The forward pass records what share of each state's mass came along each edge. Shares lie in
[0, 1], so going back needs only plain floats: pushing weights along them gives the gradient, and
following one at random gives a sample.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, kernel, loop
from torch_wsar.kernels.simd import WIDTH, Lanes, at, fill, load, maximum, store, width, zeros
from torch_wsar.kernels.wide import NEVER, from_log, from_logs, normalise, pow2, reciprocal, split, to_log


class Graph(NamedTuple):
    """Edges sorted by target: ``starts[s]`` to ``starts[s + 1]`` lead into state ``s``."""

    starts: Array
    sources: Array
    order: Array  #: Where each edge stands in the caller's list.
    columns: Array  #: The column of emissions that each state reads.


class Scores(NamedTuple):
    """Each has a leading axis of the batch's size, or of one if the batch shares it."""

    emissions: Array
    edges: Array
    initial: Array
    final: Array


class Results(NamedTuple):
    """What to compute; an empty array is left out."""

    values: Array  #: [batch]
    ends: Array  #: [batch, states] log mass at the last frame.
    history: Array  #: [batch, time, states] log mass at every frame.
    upstream: Array  #: [batch, states] gradient of ``ends``; if empty, ``values`` is differentiated.
    seeds: Array  #: [samples, batch]
    paths: Array  #: [samples, batch, time]


@kernel("")
def sort_edges(edges: Array, states: int) -> tuple[Array, Array, Array]:
    """The first three fields of a :class:`Graph`."""
    starts = np.zeros(states + 2, np.int64)
    for e in range(len(edges)):
        starts[edges[e, 1] + 2] += 1
    for s in range(states):
        starts[s + 2] += starts[s + 1]
    sources, order = np.empty(len(edges), np.int64), np.empty(len(edges), np.int64)
    for e in range(len(edges)):
        slot = starts[edges[e, 1] + 1]
        sources[slot], order[slot] = edges[e, 0], e
        starts[edges[e, 1] + 1] += 1
    return starts[:-1], sources, order


@helper
def _advance(
    like: Lanes,
    begin: int,
    end: int,
    first: int,
    lengths: Array,
    graph: Graph,
    scores: Scores,
    weights: Array,
    powers: Array,
    mass: Array,
    tape: Array,
    stride: int,
    ends: Array,
    history: Array,
) -> None:
    """Take ``mass`` (mantissas, then exponents, then room for both again) through some frames."""
    lanes, zero = width(like), zeros()
    starts, sources, _, columns = graph
    emissions = scores.emissions
    frames, count = emissions.shape[1:]
    states, size = len(columns), padded(count * lanes)
    half = states * lanes
    frame = filled(2 * size, 0.0)
    for t in range(begin, end):
        for lane in range(len(lengths)):
            # A lane whose sequence is over rereads its last frame, never the padding.
            row = ((first + lane) * frames + min(t, at(lengths, lane) - 1)) * count
            for c in range(count):
                store(frame, c * lanes + lane, load(emissions, row + c, 0.0))
        for i in range(0, size, WIDTH):
            vector, power = from_log(load(frame, i, zero))
            store(frame, i, vector)
            store(frame, size + i, power)
        old, new, row = (t % 2) * 2 * half, (1 - t % 2) * 2 * half, (t - begin) * stride
        for s in range(states):
            if t == 0:
                total, top = load(mass, s * lanes, like), load(mass, half + s * lanes, like)
            else:
                low, high = at(starts, s), at(starts, s + 1)
                total, top = like, fill(NEVER, like)
                if high - low == 2:  # As round a cycle. Unrolled, the terms stay in registers.
                    i, j, e = old + at(sources, low) * lanes, old + at(sources, low + 1) * lanes, low * lanes
                    a = load(mass, half + i, like) + load(powers, e, like)
                    b = load(mass, half + j, like) + load(powers, e + lanes, like)
                    top = maximum(a, b)
                    a = load(mass, i, like) * load(weights, e, like) * pow2(a - top)
                    b = load(mass, j, like) * load(weights, e + lanes, like) * pow2(b - top)
                    total = a + b
                    scale = reciprocal(total)
                    store(tape, row + e, a * scale)
                    store(tape, row + e + lanes, b * scale)
                else:
                    for e in range(low, high):
                        i = old + at(sources, e) * lanes
                        top = maximum(load(mass, half + i, like) + load(powers, e * lanes, like), top)
                    for e in range(low, high):
                        i = old + at(sources, e) * lanes
                        gap = load(mass, half + i, like) + load(powers, e * lanes, like) - top
                        term = load(mass, i, like) * load(weights, e * lanes, like) * pow2(gap)
                        store(tape, row + e * lanes, term)
                        total = total + term
                    scale = reciprocal(total)
                    for i in range(row + low * lanes, row + high * lanes, lanes):
                        store(tape, i, load(tape, i, like) * scale)
            column = at(columns, s) * lanes
            mantissa, exponent = split(total * load(frame, column, like))
            store(mass, new + s * lanes, mantissa)
            store(mass, new + half + s * lanes, exponent + top + load(frame, size + column, like))
        for lane in range(len(lengths)):
            length = at(lengths, lane)
            if t == length - 1 or (history.size > 0 and t < length):
                for s in range(states):
                    i = new + s * lanes + lane
                    ends[first + lane, s] = to_log(mass[i], mass[half + i])
                    if history.size > 0:
                        history[first + lane, t, s] = ends[first + lane, s]
        if len(lengths) < lanes:
            for i in range(size):
                store(frame, i, 0.0)


@helper
def _retreat(
    like: Lanes,
    begin: int,
    end: int,
    first: int,
    lengths: Array,
    graph: Graph,
    tape: Array,
    closing: Array,
    flow: Array,
    usage: Array,
    grads: Scores,
) -> None:
    """Push posterior weight back through some frames; ``flow`` has a half for each parity of time."""
    lanes = width(like)
    starts, sources, _, columns = graph
    out = grads.emissions
    frames, count = out.shape[1:]
    states, stride = len(columns), len(sources) * lanes
    frame = aligned(count * lanes)
    for t in range(end - 1, begin - 1, -1):
        now, before, row = (t % 2) * states * lanes, (1 - t % 2) * states * lanes, (t - begin) * stride
        for lane in range(len(lengths)):
            if t == at(lengths, lane) - 1:
                for s in range(states):
                    flow[now + s * lanes + lane] = closing[lane, s]
        for c in range(count):
            store(frame, c * lanes, like)
        for s in range(states):
            weight, column = load(flow, now + s * lanes, like), at(columns, s) * lanes
            store(frame, column, load(frame, column, like) + weight)
            if t > 0:
                store(flow, now + s * lanes, like)
                for e in range(at(starts, s), at(starts, s + 1)):
                    part = weight * load(tape, row + e * lanes, like)
                    i = before + at(sources, e) * lanes
                    store(flow, i, load(flow, i, like) + part)
                    store(usage, e * lanes, load(usage, e * lanes, like) + part)
        for lane in range(len(lengths)):
            row = ((first + lane) * frames + t) * count
            for c in range(count):
                store(out, row + c, at(frame, c * lanes + lane))


@loop
def _trace(
    lanes: int,
    begin: int,
    end: int,
    first: int,
    lengths: Array,
    graph: Graph,
    tape: Array,
    closing: Array,
    results: Results,
) -> None:
    starts, sources, _, columns = graph
    for n in range(len(results.paths)):
        for lane in range(len(lengths)):
            seed, path, length = results.seeds[n, first + lane], results.paths[n, first + lane], lengths[lane]
            if begin < length <= end:
                path[length - 1] = choose(closing[lane], 0, 1, len(columns), uniform(seed, 0))
            for t in range(min(end, length) - 1, max(begin, 1) - 1, -1):
                if path[t] >= 0:
                    low, high = starts[path[t]], starts[path[t] + 1]
                    row = ((t - begin) * len(sources) + low) * lanes + lane
                    path[t - 1] = sources[low + choose(tape, row, lanes, high - low, uniform(seed, t))]


@helper
def run_lanes(
    like: Lanes,
    start: int,
    stop: int,
    block: int,
    all_lengths: Array,
    graph: Graph,
    scores: Scores,
    results: Results,
    grads: Scores,
) -> None:
    """Fill in ``results`` and ``grads`` for a range of sequences, taping ``block`` frames at a time."""
    lanes, states, edges = width(like), len(graph.columns), len(graph.sources)
    size = 2 * states * lanes
    returning = grads.emissions.size > 0 or results.paths.size > 0
    stride = edges * lanes if returning else 0
    tape, mass = aligned(max(block * stride, edges * lanes)), aligned(2 * size)
    saved = aligned((scores.emissions.shape[1] + block - 1) // block * size)
    closing = np.empty((lanes, states))
    for first in range(start, stop, lanes):
        lengths, longest = all_lengths[first : min(first + lanes, stop)], 0
        logs = filled(edges * lanes, 0.0)
        for lane in range(lanes):
            b = min(first + lane, stop - 1)
            longest = max(longest, all_lengths[b])
            for e in range(edges):
                logs[e * lanes + lane] = scores.edges[b % len(scores.edges), graph.order[e]]
            for s in range(states):
                i = s * lanes + lane
                mass[i], mass[size // 2 + i] = from_log(scores.initial[b % len(scores.initial), s])
        weights, powers = from_logs(logs)
        for begin in range(0, longest, block):
            for i in range(size):
                saved[begin // block * size + i] = mass[begin % 2 * size + i]
            _advance(
                like,
                begin,
                min(begin + block, longest),
                first,
                lengths,
                graph,
                scores,
                weights,
                powers,
                mass,
                tape,
                stride,
                results.ends,
                results.history,
            )
        for lane in range(len(lengths)):
            b = first + lane
            for s in range(states):
                closing[lane, s] = results.ends[b, s] + scores.final[b % len(scores.final), s]
            results.values[b] = normalise(closing[lane])
            if results.upstream.size > 0:
                for s in range(states):
                    closing[lane, s] = results.upstream[b, s] if results.ends[b, s] > NEVER else 0.0
        if not returning:
            continue
        flow, usage = filled(size, 0.0), filled(edges * lanes, 0.0)
        for begin in range((longest - 1) // block * block, -1, -block):
            end = min(begin + block, longest)
            if end < longest:
                for i in range(size):
                    mass[begin % 2 * size + i] = saved[begin // block * size + i]
                _advance(
                    like,
                    begin,
                    end,
                    first,
                    lengths,
                    graph,
                    scores,
                    weights,
                    powers,
                    mass,
                    tape,
                    stride,
                    results.ends,
                    results.history,
                )
            if results.paths.size > 0:
                _trace(lanes, begin, end, first, lengths, graph, tape, closing, results)
            else:
                _retreat(like, begin, end, first, lengths, graph, tape, closing, flow, usage, grads)
        if grads.emissions.size > 0:
            frames, count = grads.emissions.shape[1:]
            for lane in range(len(lengths)):
                b = first + lane
                for i in range((b * frames + longest) * count, (b + 1) * frames * count):
                    store(grads.emissions, i, 0.0)
                for e in range(edges):
                    grads.edges[b, graph.order[e]] = usage[e * lanes + lane]
                for s in range(states):
                    grads.initial[b, s], grads.final[b, s] = flow[s * lanes + lane], closing[lane, s]


@kernel("sparse chain (single sequences)")
def one_lane(
    start: int,
    stop: int,
    block: int,
    lengths: Array,
    graph: Graph,
    scores: Scores,
    results: Results,
    grads: Scores,
) -> None:
    run_lanes(0.0, start, stop, block, lengths, graph, scores, results, grads)


@kernel("sparse chain (batches)")
def all_lanes(
    start: int,
    stop: int,
    block: int,
    lengths: Array,
    graph: Graph,
    scores: Scores,
    results: Results,
    grads: Scores,
) -> None:
    run_lanes(zeros(), start, stop, block, lengths, graph, scores, results, grads)
