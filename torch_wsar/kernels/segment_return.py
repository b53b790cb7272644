"""The two ways back along a segment tape: the gradient, and a sample."""

import numpy as np

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.lattice import Lattice
from torch_wsar.kernels.segment_tape import Scores, Tape, edge_term, forward, window_terms
from torch_wsar.kernels.simd import WIDTH, at, load, store, zeros
from torch_wsar.kernels.sparse import Graph
from torch_wsar.kernels.wide import normalise, to_log


@helper
def _closing(tape: Tape, final: Array, cells: int) -> tuple[float, Array]:
    """The log-partition and the last label's posterior. The last cell has every report explained."""
    shares = aligned(len(final))
    for c in range(len(final)):
        i = (cells - 1) * len(final) + c
        shares[c] = to_log(tape.closed[0][i], tape.closed[1][i]) + final[c]
    return normalise(shares), shares


@inline
def _unreport(k: int, t: int, labels: int, lattice: Lattice, tape: Tape, flow: Array, grads: Scores) -> None:
    cells, types = lattice.below.shape
    for cell in range(at(lattice.starts, t), at(lattice.starts, t + 1)):
        for c in range(labels):
            i = cell * labels + c
            weight = at(flow, i)
            if weight > 0.0:
                made = weight * at(tape.hit_share, k * cells * labels + i)
                store(flow, i, weight - made)
                grads.miss[k, c] += weight - made
                if made > 0.0:
                    flow[at(lattice.below, cell * types + k) * labels + c] += made
                    grads.hit[k, c] += made
                    grads.match[t, at(lattice.column, cell * types + k)] += made


@loop
def _backward(
    tape: Tape,
    graph: Graph,
    limits: Array,
    at_end: Array,
    lattice: Lattice,
    closing: Array,
    work: tuple[Array, ...],
    grads: Scores,
) -> None:
    frames, labels = grads.emissions.shape
    cells, types = lattice.below.shape
    longest, zero = padded(grads.durations.shape[1]), zeros()
    flow, carried, opened, usage, inside = work
    for c in range(labels):
        flow[(cells - 1) * labels + c] = grads.final[c] = closing[c]
    for t in range(frames - 1, -1, -1):
        low, high = at(lattice.starts, t), at(lattice.starts, t + 1)
        for k in range(types - 1, -1, -1):
            if at(at_end, k):
                _unreport(k, t, labels, lattice, tape, flow, grads)
        for cell in range(low, high):
            for c in range(labels):
                i, frame, limit = cell * labels + c, t * labels + c, at(limits, c)
                newest = c * (cells + WIDTH) + WIDTH + at(lattice.position, cell)
                shortest = (c + 1) * longest - 1
                weight = at(flow, i)
                if weight > 0.0:
                    store(grads.ends, frame, at(grads.ends, frame) + weight)
                    count = min(at(tape.window, frame), at(lattice.age, cell) + 1, limit)
                    scale, top = weight * at(tape.spanned[0], i), at(tape.spanned[1], i)
                    for back in range(0, count, WIDTH):
                        part = window_terms(tape, newest, shortest, back, count, top) * scale
                        j, d = newest - back - WIDTH + 1, shortest - back - WIDTH + 1
                        store(opened, j, load(opened, j, zero) + part)
                        store(usage, d, load(usage, d, zero) + part)
                beyond = at(carried, i) + weight * at(tape.long_share, i)
                if beyond > 0.0:
                    fresh = beyond * at(tape.new_share, i)
                    grads.tail[c] += beyond
                    opened[newest - limit] += fresh
                    usage[shortest - limit + 1] += fresh
                    carried[at(lattice.previous, cell) * labels + c] = beyond - fresh
        for cell in range(low, high):
            for c in range(labels):
                weight = at(opened, c * (cells + WIDTH) + WIDTH + at(lattice.position, cell))
                store(flow, cell * labels + c, weight)
                store(grads.starts, t * labels + c, at(grads.starts, t * labels + c) + weight)
        for c in range(labels):
            frame = t * labels + c
            covered = at(inside, c) + at(grads.ends, frame) if at(tape.window, frame) > 0 else 0.0
            store(grads.emissions, frame, covered)
            store(inside, c, max(0.0, covered - at(grads.starts, frame)))
        for k in range(types - 1, -1, -1):
            if not at(at_end, k):
                _unreport(k, t, labels, lattice, tape, flow, grads)
        for cell in range(low, high if t > 0 else low):
            before = at(lattice.previous, cell) * labels
            for c in range(labels):
                i = cell * labels + c
                if at(flow, i) > 0.0 and before >= 0:
                    scale, top = at(flow, i) * at(tape.entered[0], i), at(tape.entered[1], i)
                    for e in range(at(graph.starts, c), at(graph.starts, c + 1)):
                        j = before + at(graph.sources, e)
                        moved = edge_term(tape, j, e, top) * scale
                        store(flow, j, at(flow, j) + moved)
                        store(grads.edges, e, at(grads.edges, e) + moved)
    for c in range(labels):
        grads.initial[c] = flow[c]
        for d in range(limits[c]):
            grads.durations[c, d] = usage[(c + 1) * longest - 1 - d]


@kernel("segment")
def expect(
    scores: Scores, graph: Graph, limits: Array, at_end: Array, lattice: Lattice, grads: Scores
) -> float:
    """One sequence's log-partition; its gradient is added to ``grads`` unless that is empty."""
    tape = forward(scores, graph, limits, at_end, lattice)
    value, closing = _closing(tape, scores.final, len(lattice.age))
    if grads.emissions.size > 0:
        rows = filled(3 * len(tape.long_share), 0.0).reshape(3, len(tape.long_share))
        work = rows[0], rows[1], rows[2], filled(len(tape.durations[0]), 0.0), filled(len(closing), 0.0)
        _backward(tape, graph, limits, at_end, lattice, closing, work, grads)
    return float(value)


@helper
def _draw_reports(
    ending: bool,
    cell: int,
    c: int,
    labels: int,
    at_end: Array,
    lattice: Lattice,
    tape: Tape,
    seed: int,
    counter: int,
    made: Array,
) -> int:
    for k in range(len(at_end) - 1, -1, -1):
        share = tape.hit_share[(k * len(lattice.age) + cell) * labels + c]
        if at_end[k] == ending and uniform(seed, counter + k) < share:
            made[k], cell = True, lattice.below[cell, k]
    return cell


@kernel("segment sampling")
def draw(
    scores: Scores,
    graph: Graph,
    limits: Array,
    at_end: Array,
    lattice: Lattice,
    seeds: Array,
    paths: Array,
    begins: Array,
    made: Array,
) -> None:
    """For each seed: every frame's label, whether it begins a segment, and the reports it made."""
    tape = forward(scores, graph, limits, at_end, lattice)
    frames, labels = scores.emissions.shape
    cells, longest = len(lattice.age), padded(scores.durations.shape[1])
    _, closing = _closing(tape, scores.final, cells)
    shares, slots = aligned(longest + len(graph.sources) + WIDTH), len(at_end) + 3
    for n in range(len(seeds)):
        seed, t, cell = seeds[n], frames - 1, cells - 1
        c = choose(closing, 0, 1, labels, uniform(seed, frames * slots))
        while c >= 0:
            cell = _draw_reports(
                np.bool_(True), cell, c, labels, at_end, lattice, tape, seed, t * slots + 3, made[n, t]
            )
            i, limit = cell * labels + c, limits[c]
            count = min(tape.window[t * labels + c], lattice.age[cell] + 1, limit)
            newest = c * (cells + WIDTH) + WIDTH + lattice.position[cell]
            size = padded(count)
            for back in range(0, count, WIDTH):
                terms = window_terms(tape, newest, (c + 1) * longest - 1, back, count, tape.spanned[1][i])
                store(shares, size - back - WIDTH + 1, terms * tape.spanned[0][i])
            shares[0] = tape.long_share[i]
            option = choose(shares, 0, 1, size + 1, uniform(seed, t * slots))
            length = size + 1 - option
            if option == 0:
                length, older = limit + 1, cell
                while (
                    uniform(seed, (t - length + limit + 1) * slots + 1) >= tape.new_share[older * labels + c]
                ):
                    length, older = length + 1, lattice.previous[older]
            for step in range(length):
                paths[n, t - step] = c
                cell = lattice.previous[cell] if step > 0 else cell
            t -= length - 1
            begins[n, t] = True
            cell = _draw_reports(
                np.bool_(False), cell, c, labels, at_end, lattice, tape, seed, t * slots + 3, made[n, t]
            )
            if t == 0:
                break
            i, low, high = cell * labels + c, graph.starts[c], graph.starts[c + 1]
            cell = lattice.previous[cell]
            for e in range(low, high):
                term = edge_term(tape, cell * labels + graph.sources[e], e, tape.entered[1][i])
                shares[e - low] = term * tape.entered[0][i]
            c = graph.sources[low + choose(shares, 0, 1, high - low, uniform(seed, t * slots + 2))]
            t -= 1
