"""The forward pass over segments and report matches, in wide numbers.

A segment's frames score as a ratio of running products, which loses no digits in wide numbers.
An open segment's weight is then constant, and closing segments is a dot product with the duration
table, with lanes across durations. An impossible frame cuts the window instead of the product.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.jit import Array, helper, inline, loop
from torch_wsar.kernels.lattice import Lattice
from torch_wsar.kernels.simd import WIDTH, Lanes, at, fill, lane_max, lane_sum, load, maximum, store, zeros
from torch_wsar.kernels.sparse import Graph
from torch_wsar.kernels.wide import NEVER, add, from_log, from_logs, pow2, reciprocal, split


class Scores(NamedTuple):
    """The scores of one sequence."""

    emissions: Array  #: [time, labels]
    starts: Array  #: [time, labels] for a segment's first frame.
    ends: Array  #: [time, labels] for its last.
    edges: Array
    initial: Array
    final: Array
    durations: Array  #: [labels, longest]
    tail: Array  #: [labels] for each frame beyond the label's limit.
    hit: Array  #: [types, labels]
    miss: Array  #: [types, labels]
    match: Array  #: [time, columns]


class Tape(NamedTuple):
    """What the way back needs. A pair of arrays holds mantissas and exponents."""

    edges: Any
    durations: Any  #: Each label's row reversed and padded in front, to line up with ``opened``.
    opened: Any  #: [labels, WIDTH + position]
    closed: Any  #: [cells, labels]
    entered: Any  #: [cells, labels] the reciprocal and exponent of the sum over edges.
    spanned: Any  #: [cells, labels] the same for the sum over durations.
    long_share: Array  #: [cells, labels] how much of that sum is beyond the limit,
    new_share: Array  #: and how much of that has only now passed it.
    hit_share: Array  #: [types, cells, labels]
    window: Array  #: [time, labels] the longest segment that can end here without an impossible frame.
    mask: Array  #: WIDTH times -inf and WIDTH zeros: a slice hides the lanes outside a window.


@inline
def window_powers(
    opened: Array, newest: int, table: Array, shortest: int, mask: Array, back: int, count: int
) -> Lanes:
    """Exponents of the segments of lengths ``back + WIDTH`` down to ``back + 1``."""
    zero = zeros()
    powers = load(opened, newest - back - WIDTH + 1, zero) + load(table, shortest - back - WIDTH + 1, zero)
    return powers + load(mask, min(WIDTH, count - back), zero)


@inline
def window_terms(tape: Tape, newest: int, shortest: int, back: int, count: int, top: float) -> Lanes:
    """The weights of the same segments, relative to ``2 ** top``."""
    zero = zeros()
    powers = window_powers(tape.opened[1], newest, tape.durations[1], shortest, tape.mask, back, count)
    opened = load(tape.opened[0], newest - back - WIDTH + 1, zero)
    return opened * load(tape.durations[0], shortest - back - WIDTH + 1, zero) * pow2(powers - top)


@inline
def edge_term(tape: Tape, source: int, edge: int, top: float) -> float:
    gap = at(tape.closed[1], source) + at(tape.edges[1], edge) - top
    return float(at(tape.closed[0], source) * at(tape.edges[0], edge) * pow2(gap))


@helper
def _boundaries(scores: Scores) -> tuple[Array, Array, Array, Array, Array]:
    """Start scores over the running product, end scores times it, and the windows."""
    frames, labels = scores.emissions.shape
    values, powers = from_logs(scores.emissions)
    lead, lead_power = from_logs(scores.starts)
    trail, trail_power = from_logs(scores.ends)
    window = np.empty(frames * labels, np.int64)
    product, exponent = filled(labels, 1.0), filled(labels, 0.0)
    for t in range(frames):
        for c in range(labels):
            i = t * labels + c
            store(lead, i, at(lead, i) / at(product, c))
            store(lead_power, i, at(lead_power, i) - at(exponent, c))
            if at(powers, i) == NEVER:
                window[i], lead_power[i], product[c], exponent[c] = 0, NEVER, 1.0, 0.0
            else:
                window[i] = 1 + (at(window, i - labels) if t > 0 else 0)
                mantissa, power = split(at(product, c) * at(values, i))
                store(product, c, mantissa)
                store(exponent, c, at(exponent, c) + at(powers, i) + power)
            store(trail, i, at(trail, i) * at(product, c))
            store(trail_power, i, at(trail_power, i) + at(exponent, c))
    return lead, lead_power, trail, trail_power, window


@inline
def _report(
    k: int, t: int, labels: int, lattice: Lattice, hit: Any, miss: Any, match: Any, columns: int, tape: Tape
) -> None:
    """Let the boundaries held in ``closed`` at frame ``t`` make a report of type ``k``, or not."""
    values, powers = tape.closed
    cells, types = lattice.below.shape
    for cell in range(at(lattice.starts, t + 1) - 1, at(lattice.starts, t) - 1, -1):
        below = at(lattice.below, cell * types + k)
        column = t * columns + at(lattice.column, cell * types + k)
        for c in range(labels):
            i, j, r = cell * labels + c, below * labels + c, k * labels + c
            value, power, share = at(values, i) * at(miss[0], r), at(powers, i) + at(miss[1], r), 0.0
            if below >= 0 and at(powers, j) + at(hit[1], r) > NEVER:
                made = at(values, j) * at(hit[0], r) * at(match[0], column)
                value, power, share = add(
                    value, power, made, at(powers, j) + at(hit[1], r) + at(match[1], column)
                )
            store(values, i, value)
            store(powers, i, power)
            store(tape.hit_share, k * cells * labels + i, share)


@helper
def forward(scores: Scores, graph: Graph, limits: Array, at_end: Array, lattice: Lattice) -> Tape:
    labels = scores.emissions.shape[1]
    cells, types = lattice.below.shape
    longest = padded(scores.durations.shape[1])
    reversed_table = filled(labels * longest, NEVER)
    for c in range(labels):
        for d in range(limits[c]):
            reversed_table[(c + 1) * longest - 1 - d] = scores.durations[c, d]
    boundaries = _boundaries(scores)
    # One allocation, so that a long tape gets huge pages.
    runs = labels * (cells + WIDTH)
    rows = filled((12 + types) * runs, 0.0).reshape(12 + types, runs)
    for i in range(runs):
        rows[1, i] = NEVER
    tape = Tape(
        from_logs(scores.edges),
        from_logs(reversed_table),
        (rows[0], rows[1]),
        (rows[2], rows[3]),
        (rows[4], rows[5]),
        (rows[6], rows[7]),
        rows[8],
        rows[9],
        rows[12:].reshape(types * runs),
        boundaries[4],
        filled(2 * WIDTH, 0.0),
    )
    for i in range(WIDTH):
        tape.mask[i] = NEVER
    tables = from_logs(scores.hit), from_logs(scores.miss), from_logs(scores.match), from_logs(scores.tail)
    _sweep(
        scores,
        graph,
        limits,
        at_end,
        lattice,
        tape,
        boundaries,
        tables,
        rows[10],
        rows[11],
        aligned(labels),
    )
    return tape


@loop
def _sweep(
    scores: Scores,
    graph: Graph,
    limits: Array,
    at_end: Array,
    lattice: Lattice,
    tape: Tape,
    boundaries: Any,
    tables: Any,
    long: Array,
    long_power: Array,
    wanted: Array,
) -> None:
    """At each frame: enter segments, let starts be reported, close segments, let ends be reported."""
    frames, labels = scores.emissions.shape
    cells, types = lattice.below.shape
    longest, zero = padded(scores.durations.shape[1]), zeros()
    lead, lead_power, trail, trail_power, window = boundaries
    hit, miss, match, tail = tables
    values, powers = tape.closed
    starts, sources = graph.starts, graph.sources
    for t in range(frames):
        low, high = at(lattice.starts, t), at(lattice.starts, t + 1)
        for cell in range(low, high):
            before = at(lattice.previous, cell) * labels
            for c in range(labels):
                i, total, top = cell * labels + c, 0.0, NEVER
                if cell == 0:
                    total, top = from_log(scores.initial[c])
                elif before >= 0 and at(lead_power, t * labels + c) > NEVER:
                    for e in range(at(starts, c), at(starts, c + 1)):
                        top = maximum(at(powers, before + at(sources, e)) + at(tape.edges[1], e), top)
                    for e in range(at(starts, c), at(starts, c + 1)):
                        total += edge_term(tape, before + at(sources, e), e, top)
                store(tape.entered[0], i, reciprocal(total))
                store(tape.entered[1], i, top)
                value, power = split(total * at(lead, t * labels + c))
                store(values, i, value)
                store(powers, i, power + top + at(lead_power, t * labels + c))
        for k in range(types):
            if not at(at_end, k):
                _report(k, t, labels, lattice, hit, miss, match, scores.match.shape[1], tape)
        # A segment that nothing may follow is not summed: this is what makes filtering pay.
        for c in range(labels):
            store(wanted, c, 1.0 if t == frames - 1 else 0.0)
        for c in range(labels if t < frames - 1 else 0):
            if at(lead_power, (t + 1) * labels + c) > NEVER:
                for e in range(at(starts, c), at(starts, c + 1)):
                    store(wanted, at(sources, e), 1.0)
        for cell in range(low, high):
            for c in range(labels):
                newest = c * (cells + WIDTH) + WIDTH + at(lattice.position, cell)
                store(tape.opened[0], newest, at(values, cell * labels + c))
                store(tape.opened[1], newest, at(powers, cell * labels + c))
        for cell in range(low, high):
            for c in range(labels):
                i, frame, limit = cell * labels + c, t * labels + c, at(limits, c)
                newest = c * (cells + WIDTH) + WIDTH + at(lattice.position, cell)
                shortest = (c + 1) * longest - 1
                count = min(at(window, frame), at(lattice.age, cell) + 1)
                beyond, top = 0.0, NEVER
                if count > limit and at(tail[1], c) > NEVER:
                    j = at(lattice.previous, cell) * labels + c
                    fresh = at(tape.opened[0], newest - limit) * at(tape.durations[0], shortest - limit + 1)
                    power = at(tape.opened[1], newest - limit) + at(tape.durations[1], shortest - limit + 1)
                    beyond, top, share = add(at(long, j), at(long_power, j), fresh, power)
                    beyond, top = beyond * at(tail[0], c), top + at(tail[1], c)
                    store(tape.new_share, i, share)
                store(long, i, beyond)
                store(long_power, i, top)
                total = 0.0
                if at(wanted, c) > 0.0 and at(trail_power, frame) > NEVER:
                    count, tops, terms = min(count, limit), fill(top, zero), zero
                    for back in range(0, count, WIDTH):
                        tops = maximum(
                            window_powers(
                                tape.opened[1], newest, tape.durations[1], shortest, tape.mask, back, count
                            ),
                            tops,
                        )
                    top = lane_max(tops)
                    for back in range(0, count if top > NEVER else 0, WIDTH):
                        terms = terms + window_terms(tape, newest, shortest, back, count, top)
                    beyond *= pow2(at(long_power, i) - top)
                    total = lane_sum(terms) + beyond
                    store(tape.long_share, i, beyond * reciprocal(total))
                else:
                    top = NEVER
                store(tape.spanned[0], i, reciprocal(total))
                store(tape.spanned[1], i, top)
                value, power = split(total * at(trail, frame))
                store(values, i, value)
                store(powers, i, power + top + at(trail_power, frame))
        for k in range(types):
            if at(at_end, k):
                _report(k, t, labels, lattice, hit, miss, match, scores.match.shape[1], tape)
