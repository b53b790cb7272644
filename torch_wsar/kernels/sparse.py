"""A chain over any list of edges, in wide numbers, with one sequence in each lane.

The forward pass records what share of each state's mass came along each edge. Shares lie in
[0, 1], so going back needs only plain floats: pushing weights along them gives the gradient, and
following one at random gives a sample.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, prefetch, store
from torch_wsar.kernels.buffers import DRAIN_EVERY, RESCALE_EVERY, aligned, copy, drain, filled
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.interleaving import chunk_shape, read_frames, write_frames
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.simd import Lanes, fill, maximum, width, zeros
from torch_wsar.kernels.wide import (
    NEVER,
    from_log,
    from_logs,
    normalise,
    pack_shares,
    reciprocal,
    scaled,
    share_out,
    split,
    to_log,
)

# The slots by which the way back asks for the tape before it needs it.
_AHEAD = 48


class Graph(NamedTuple):
    """Edges sorted by target: ``starts[s]`` to ``starts[s + 1]`` lead into state ``s``."""

    starts: Array
    sources: Array
    order: Array  #: Where each edge stands in the caller's list.
    slots: Array  #: [states + 1] like ``starts``, for the tape. A state with two edges takes one slot.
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
def sort_edges(edges: Array, states: int) -> tuple[Array, Array, Array, Array]:
    """The first four fields of a :class:`Graph`."""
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
    slots = np.zeros(states + 1, np.int64)
    for s in range(states):
        degree = starts[s + 1] - starts[s]
        slots[s + 1] = slots[s] + (1 if degree == 2 else degree)
    return starts[:-1], sources, order, slots


@inline
def _step(
    like: Lanes,
    opening: bool,
    graph: Graph,
    edges: Any,
    mass: Array,
    old: int,
    frame: Any,
    tape: Array,
    row: int,
) -> None:
    """Take the mass that begins at ``old`` through one frame, into the other half of ``mass``."""
    starts, sources, _, slots, columns = graph
    (weights, powers), (likelihoods, first, size) = edges, frame
    lanes, half = width(like), len(mass) // 4
    new = 2 * half - old
    for s in range(len(columns)):
        low, high, slot = at(starts, s), at(starts, s + 1), row + at(slots, s) * lanes
        if opening:
            total, top = load(mass, s * lanes, like), load(mass, half + s * lanes, like)
        elif high - low == 2:  # As round a cycle. Unrolled, the terms stay in registers.
            i, j, e = old + at(sources, low) * lanes, old + at(sources, low + 1) * lanes, low * lanes
            a = load(mass, half + i, like) + load(powers, e, like)
            b = load(mass, half + j, like) + load(powers, e + lanes, like)
            top = maximum(a, b)
            a = scaled(load(mass, i, like) * load(weights, e, like), a - top)
            b = scaled(load(mass, j, like) * load(weights, e + lanes, like), b - top)
            total = a + b
            store(tape, slot, pack_shares(a, b, reciprocal(total)))
        else:
            total, top = like, fill(NEVER, like)
            for e in range(low, high):
                i = old + at(sources, e) * lanes
                top = maximum(load(mass, half + i, like) + load(powers, e * lanes, like), top)
            for e in range(low, high):
                i = old + at(sources, e) * lanes
                gap = load(mass, half + i, like) + load(powers, e * lanes, like) - top
                term = scaled(load(mass, i, like) * load(weights, e * lanes, like), gap)
                store(tape, slot + (e - low) * lanes, term)
                total = total + term
            scale = reciprocal(total)
            for e in range(high - low):
                store(tape, slot + e * lanes, load(tape, slot + e * lanes, like) * scale)
        column = first + at(columns, s) * lanes
        mantissa, exponent = split(total * load(likelihoods, column, like))
        store(mass, new + s * lanes, mantissa)
        store(mass, new + half + s * lanes, exponent + top + load(likelihoods, size + column, like))


@loop
def _advance(
    like: Lanes,
    begin: int,
    end: int,
    first: int,
    lengths: Array,
    graph: Graph,
    emissions: Array,
    edges: Any,
    work: tuple[Array, ...],
    stride: int,
    results: Results,
) -> None:
    """Take the mass (mantissas, then exponents, then room for both again) through some frames."""
    mass, frames, tape = work
    lanes, count, states = width(like), emissions.shape[2], len(graph.columns)
    (chunk, size), half, history = chunk_shape(count, like), states * lanes, results.history
    shortest = end
    for length in lengths:
        shortest = min(shortest, length)
    for start in range(begin, end, chunk):
        stop = min(start + chunk, end)
        read_frames(like, emissions, first, lengths, start, stop, frames)
        for t in range(start, stop):
            frame, new = (frames, (t - start) * count * lanes, size), (1 - t % 2) * 2 * half
            _step(like, t == 0, graph, edges, mass, 2 * half - new, frame, tape, (t - begin) * stride)
            if t < shortest - 1 and history.size == 0:
                continue
            for lane in range(len(lengths)):
                length = at(lengths, lane)
                if t == length - 1 or (history.size > 0 and t < length):
                    for s in range(states):
                        i = new + s * lanes + lane
                        results.ends[first + lane, s] = to_log(mass[i], mass[half + i])
                        if history.size > 0:
                            history[first + lane, t, s] = results.ends[first + lane, s]


@inline
def _follow(edge: int, part: Lanes, sources: Array, flow: Array, before: int, usage: Array) -> None:
    lanes = width(part)
    i = before + at(sources, edge) * lanes
    store(flow, i, load(flow, i, part) + part)
    store(usage, edge * lanes, load(usage, edge * lanes, part) + part)


@loop
def _retreat(
    like: Lanes,
    begin: int,
    end: int,
    first: int,
    lengths: Array,
    graph: Graph,
    closing: Array,
    work: tuple[Array, ...],
    used: Array,
    sums_to_one: bool,
    out: Array,
) -> None:
    """Push posterior weight back through some frames; ``flow`` has a half for each parity of time."""
    flow, usage, frames, tape = work
    starts, sources, _, slots, columns = graph
    lanes, count, states = width(like), out.shape[2], len(columns)
    stride, chunk = at(slots, states) * lanes, chunk_shape(count, like)[0]
    for stop in range(end, begin, -chunk):
        start = max(begin, stop - chunk)
        for t in range(stop - 1, start - 1, -1):
            now, before, row = (t % 2) * states * lanes, (1 - t % 2) * states * lanes, (t - begin) * stride
            for lane in range(len(lengths)):
                if t == at(lengths, lane) - 1:
                    for s in range(states):
                        flow[now + s * lanes + lane] = closing[lane, s]
            frame, total = (t - start) * count * lanes, like
            for c in range(count):
                store(frames, frame + c * lanes, like)
            for s in range(states - 1, -1, -1):  # So that the whole tape is read in one direction.
                weight, column = load(flow, now + s * lanes, like), frame + at(columns, s) * lanes
                store(frames, column, load(frames, column, like) + weight)
                if t > 0:
                    store(flow, now + s * lanes, like)
                    low, high, slot = at(starts, s), at(starts, s + 1), row + at(slots, s) * lanes
                    prefetch(tape, slot - _AHEAD * lanes)
                    if high - low == 2:
                        a, b = share_out(weight, load(tape, slot, like))
                        _follow(low + 1, b, sources, flow, before, usage)
                        _follow(low, a, sources, flow, before, usage)
                    else:
                        for e in range(high - low - 1, -1, -1):
                            part = weight * load(tape, slot + e * lanes, like)
                            _follow(low + e, part, sources, flow, before, usage)
            if sums_to_one and t % RESCALE_EVERY == 1:
                for c in range(count):
                    total = total + load(frames, frame + c * lanes, like)
                scale = reciprocal(total)
                for i in range(before, before + states * lanes, lanes):
                    store(flow, i, load(flow, i, like) * scale)
            if t % DRAIN_EVERY == 0:
                drain(usage, used, 1.0)
        write_frames(like, out, first, len(lengths), start, stop, frames, 1.0 if sums_to_one else np.inf)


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
    starts, sources, _, slots, columns = graph
    for n in range(len(results.paths)):
        for lane in range(len(lengths)):
            seed, path, length = results.seeds[n, first + lane], results.paths[n, first + lane], lengths[lane]
            if begin < length <= end:
                path[length - 1] = choose(closing[lane], 0, 1, len(columns), uniform(seed, 0))
            for t in range(min(end, length) - 1, max(begin, 1) - 1, -1):
                if path[t] >= 0:
                    low, high = starts[path[t]], starts[path[t] + 1]
                    slot, u = ((t - begin) * slots[-1] + slots[path[t]]) * lanes + lane, uniform(seed, t)
                    if high - low == 2:
                        chosen = int(u >= share_out(1.0, load(tape, slot, 0.0))[0])
                    else:
                        chosen = choose(tape, slot, lanes, high - low, u)
                    path[t - 1] = sources[low + chosen]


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
    emissions, out, size = scores.emissions, grads.emissions, 2 * states * lanes
    returning = out.size > 0 or results.paths.size > 0
    stride = graph.slots[states] * lanes if returning else 0
    tape, mass = aligned(max(block * stride, edges * lanes), like), aligned(2 * size, like)
    frames = filled(2 * chunk_shape(emissions.shape[2], like)[1], 0.0, like)
    saved = aligned((emissions.shape[1] + block - 1) // block * size, like)
    closing, work = np.empty((lanes, states)), (mass, frames, tape)
    for first in range(start, stop, lanes):
        lengths, longest = all_lengths[first : min(first + lanes, stop)], 0
        logs = aligned(edges * lanes, like)
        for lane in range(lanes):
            b = min(first + lane, stop - 1)
            longest = max(longest, all_lengths[b])
            own, initial = scores.edges[b % len(scores.edges)], scores.initial[b % len(scores.initial)]
            for e in range(edges):
                store(logs, e * lanes + lane, at(own, at(graph.order, e)))
            for s in range(states):
                i = s * lanes + lane
                mass[i], mass[size // 2 + i] = from_log(initial[s])
        weights = from_logs(logs, like)
        for begin in range(0, longest, block):
            copy(saved, begin // block * size, mass, begin % 2 * size, size)
            end = min(begin + block, longest)
            _advance(like, begin, end, first, lengths, graph, emissions, weights, work, stride, results)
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
        flow, used = filled(size, 0.0, like), np.zeros(edges * lanes)
        way_back, plain = (flow, filled(edges * lanes, 0.0, like), frames, tape), results.upstream.size == 0
        for begin in range((longest - 1) // block * block, -1, -block):
            end = min(begin + block, longest)
            if end < longest:
                copy(mass, begin % 2 * size, saved, begin // block * size, size)
                _advance(like, begin, end, first, lengths, graph, emissions, weights, work, stride, results)
            if results.paths.size > 0:
                _trace(lanes, begin, end, first, lengths, graph, tape, closing, results)
            else:
                _retreat(like, begin, end, first, lengths, graph, closing, way_back, used, plain, out)
        for lane in range(len(lengths) if out.size > 0 else 0):
            b, (time, count) = first + lane, out.shape[1:]
            for i in range((b * time + longest) * count, (b + 1) * time * count):
                store(out, i, 0.0)
            for e in range(edges):
                grads.edges[b, graph.order[e]] = used[e * lanes + lane]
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
    run_lanes(zeros(scores.emissions), start, stop, block, lengths, graph, scores, results, grads)
