"""The way back along a segment tape that gives the gradient."""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, store, store_first
from torch_wsar.kernels.boxes import Boxes, Reach
from torch_wsar.kernels.buffers import DRAIN_EVERY, copy, drain, filled
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop, spliced
from torch_wsar.kernels.lattice import Lattice, lattice_of
from torch_wsar.kernels.segment_tables import (
    Model,
    Scores,
    Shape,
    Tables,
    duration_slot,
    make_tables,
    sequence_of,
    shape_of,
)
from torch_wsar.kernels.segment_tape import (
    Tape,
    forward,
    most_cells,
    newest_opened,
    window_of,
    window_terms,
)
from torch_wsar.kernels.simd import (
    Lanes,
    any_positive,
    fill,
    fold_max,
    fold_sum,
    if_above,
    lane_max,
    lane_sum,
    maximum,
    minimum,
    width,
    zeros,
)
from torch_wsar.kernels.wide import NEVER, normalise, reciprocal, scaled, to_log


class _Places(NamedTuple):
    """Where one array of expected uses has each table, after the durations and in the table's own layout."""

    edges: int
    oldest: int
    tail: int
    hit: int
    miss: int
    size: int


class _Work(NamedTuple):
    """Posterior weights."""

    flow: Array  #: A row for each cell of a frame, for each parity of time.
    carried: Array  #: The same, of the segments beyond their limit.
    opened: Array  #: As on the tape.
    frame: Array  #: Rows for the present frame's starts and ends, the segments that outlast it, and spare.
    usage: Array
    used: Array


@helper
def closing_shares(tape: Tape, final: Array, last: int) -> tuple[float, Array]:
    """The log-partition and the last label's posterior. The last cell has every report explained."""
    shares = np.empty(len(final))
    for c in range(len(final)):
        shares[c] = to_log(tape.closed[0][last + c], tape.closed[1][last + c]) + final[c]
    return normalise(shares), shares


@inline
def _add_to(array: Array, index: int, value: Lanes) -> None:
    store(array, index, load(array, index, value) + value)


@loop
def _unreport(
    kind: int, t: int, lattice: Lattice, shape: Shape, tape: Tape, places: _Places, work: _Work, match: Array
) -> None:
    zero, types, low = zeros(work.flow), lattice.below.shape[1], at(lattice.starts, t)
    base = t % 2 * (len(work.flow) // 2) - low * shape.row
    for k in range(0, shape.row, width(zero)):
        misses = hits = zero
        for cell in range(low, at(lattice.starts, t + 1)):
            i, place = base + cell * shape.row + k, (cell * types + kind) * shape.pitch + k
            weight, below = load(work.flow, i, zero), at(lattice.below, cell * types + kind)
            if not any_positive(weight):  # As in most cells, which are far from any likely matching.
                continue
            missed = weight * load_first(tape.reported[0], place, shape.period, zero)
            store(work.flow, i, missed)
            misses = misses + missed
            if below >= 0:
                made = weight * load_first(tape.reported[1], place, shape.period, zero)
                _add_to(work.flow, base + below * shape.row + k, made)
                hits = hits + made
                match[t, at(lattice.column, cell * types + kind)] += lane_sum(made)
        _add_to(work.usage, places.miss + kind * shape.row + k, misses)
        _add_to(work.usage, places.hit + kind * shape.row + k, hits)


@inline
def _reopen(
    newest: int,
    k: int,
    place: int,
    weight: Lanes,
    span: Lanes,
    shape: Shape,
    tables: Tables,
    tape: Tape,
    work: _Work,
) -> None:
    """Share the weight of the segments that close in one cell among their first frames."""
    zero, period = zeros(weight), shape.period
    window = window_of(newest, k, span, shape)
    scale = fold_sum(weight * load_first(tape.spanned[0], place, period, zero), period)
    top = fold_max(load_first(tape.spanned[1], place, period, fill(NEVER, zero)), period)
    unit = if_above(window.floats, 0.0, top, np.inf)
    for back in range(0, window.reach, width(zero)):
        part = window_terms(tape, tables, window, back, unit) * scale
        _add_to(work.opened, window.opened - back, part)
        _add_to(work.usage, window.duration - back, part)


@inline
def _unenter(
    cell: int,
    before: int,
    k: int,
    flow: int,
    model: Model,
    shape: Shape,
    tables: Tables,
    tape: Tape,
    work: Any,
) -> Lanes:
    """The weight that one group's closed segments get from the cell's row at ``flow``, already scaled."""
    flows, usage, edges = work
    total = zeros(flows)
    lanes, place = width(total), before * shape.pitch + k
    values = load_first(tape.closed[0], place, shape.period, total)
    powers = load_first(tape.closed[1], place, shape.period, fill(NEVER, total))
    for e in range(at(model.out_of.starts, k // lanes), at(model.out_of.starts, k // lanes + 1)):
        target = at(model.out_of.shared, e)
        if at(flows, flow + target) > 0:
            gap = (
                load(tables.out_of[1], e * lanes, total)
                + powers
                - at(tape.entered[1], cell * shape.pitch + target)
            )
            moved = scaled(values * load(tables.out_of[0], e * lanes, total), gap) * at(flows, flow + target)
            _add_to(usage, edges + e * lanes, moved)
            total = total + moved
    return total


@inline
def _write_frame(t: int, shape: Shape, tape: Tape, frame: Array, grads: Scores) -> float:
    """The labels' weights sum to 1 but for rounding, which builds up. Returns the factor that undoes it."""
    zero, (labels, period, pitch, row, _) = zeros(frame), shape
    total = zero
    for k in range(0, row, width(zero)):
        window = load_first(tape.window, t * pitch + k, period, zero)
        covered = if_above(window, 0.0, load(frame, 2 * row + k, zero) + load(frame, row + k, zero), 0.0)
        store(frame, 2 * row + k, maximum(covered - load(frame, k, zero), 0.0))
        store(frame, 3 * row + k, covered)
        total = total + covered
    scale = reciprocal(fold_sum(total, 1))
    for k in range(0, row, width(zero)):
        covered = load(frame, 3 * row + k, zero)
        store_first(grads.emissions, t * labels + k, labels - k, covered * scale)
        store_first(grads.starts, t * labels + k, labels - k, minimum(load(frame, k, zero) * scale, 1.0))
        store_first(grads.ends, t * labels + k, labels - k, load(frame, row + k, zero) * scale)
    return float(lane_max(scale))


@loop
def _backward(
    model: Model,
    lattice: Lattice,
    shape: Shape,
    tables: Tables,
    tape: Tape,
    places: _Places,
    work: _Work,
    grads: Scores,
) -> None:
    zero, (labels, period, pitch, row, _) = zeros(work.flow), shape
    lanes, half, flow, spare = width(zero), len(work.flow) // 2, work.flow, 3 * row
    for t in range(len(grads.emissions) - 1, -1, -1):
        low, high, earlier = (
            at(lattice.starts, t),
            at(lattice.starts, t + 1),
            at(lattice.starts, max(t - 1, 0)),
        )
        now, then = t % 2 * half - low * row, (1 - t % 2) * half - earlier * row
        for i in range(then + earlier * row, then + low * row, lanes):
            store(flow, i, zero)
            store(work.carried, i, zero)
        for kind in range(len(model.at_end) - 1, -1, -1):
            if at(model.at_end, kind):
                _unreport(kind, t, lattice, shape, tape, places, work, grads.match)
        for k in range(0, row, lanes):
            starts = ends = zero
            longest = minimum(
                load_first(tape.window, t * pitch + k, period, zero), load(tables.limits, k, zero)
            )
            for cell in range(low, high):
                i, place, age = now + cell * row + k, cell * pitch + k, at(lattice.age, cell)
                weight, newest = load(flow, i, zero), newest_opened(cell, k, lattice, shape, zero)
                ends = ends + weight
                if any_positive(weight):
                    span = if_above(weight, 0.0, minimum(longest, age + 1.0), 0.0)
                    _reopen(newest, k, place, weight, span, shape, tables, tape, work)
                if tables.has_tail and age > 0:
                    beyond = load(work.carried, i, zero) + weight * load_first(
                        tape.long_share, place, period, zero
                    )
                    old = beyond * load_first(tape.passed[0], place, period, zero)
                    new = beyond * load_first(tape.passed[1], place, period, zero)
                    store(work.carried, then + at(lattice.previous, cell) * row + k, old)
                    _add_to(work.usage, places.tail + k, beyond)
                    _add_to(work.usage, places.oldest + k, new)
                    store(work.frame, spare, new)
                    for lane in range(min(lanes, labels - k)):
                        first = newest - min(age, at(model.limits, k + lane)) * period + lane
                        store(work.opened, first, at(work.opened, first) + at(work.frame, spare + lane))
            for cell in range(low, high):
                weight = load_first(work.opened, newest_opened(cell, k, lattice, shape, zero), period, zero)
                store(flow, now + cell * row + k, weight)
                starts = starts + weight
            store(work.frame, k, starts)
            store(work.frame, row + k, ends)
        correction = _write_frame(t, shape, tape, work.frame, grads)
        for kind in range(len(model.at_end) - 1, -1, -1):
            if not at(model.at_end, kind):
                _unreport(kind, t, lattice, shape, tape, places, work, grads.match)
        for cell in range(low, high):
            before, i = at(lattice.previous, cell), now + cell * row
            weights = zero
            for k in range(0, row, lanes):
                weights = weights + load(flow, i + k, zero)
            if before >= 0 and any_positive(weights):
                for k in range(0, row, lanes):
                    scale = load_first(tape.entered[0], cell * pitch + k, period, zero)
                    store(flow, i + k, load(flow, i + k, zero) * scale)
                for k in range(0, row, lanes):
                    moved = _unenter(
                        cell, before, k, i, model, shape, tables, tape, (flow, work.usage, places.edges)
                    )
                    store(flow, then + before * row + k, moved)
        for column in range(grads.match.shape[1]):
            grads.match[t, column] *= correction
        if t % DRAIN_EVERY == 0:
            drain(work.usage, work.used, np.float64(correction))


@inline
def _places(model: Model, shape: Shape, tables: Tables) -> _Places:
    edges = len(tables.durations[0])
    oldest = edges + len(tables.out_of[0])
    hit, reports = oldest + 2 * shape.row, len(model.at_end) * shape.row
    return _Places(edges, oldest, oldest + shape.row, hit, hit + reports, hit + 2 * reports)


@loop
def _unpack(used: Array, model: Model, shape: Shape, places: _Places, grads: Scores) -> None:
    for e in range(len(grads.edges)):
        grads.edges[e] = used[places.edges + model.out_of.slots[e]]
    for c in range(shape.labels):
        newest = duration_slot(c, 0, shape)
        for age in range(model.limits[c]):
            grads.durations[c, age] = used[newest - age * shape.period]
        grads.durations[c, model.limits[c] - 1] += used[places.oldest + c]
        grads.tail[c] = used[places.tail + c]
        for kind in range(len(model.at_end)):
            grads.hit[kind, c] = used[places.hit + kind * shape.row + c]
            grads.miss[kind, c] = used[places.miss + kind * shape.row + c]


@spliced
def _expect(scores: Scores, model: Model, lattice: Lattice, grads: Scores) -> float:
    """One sequence's log-partition; its gradient goes in ``grads``, which is zero, unless that is empty."""
    zero = zeros(scores.emissions)
    shape, last, cells = shape_of(scores, zero), len(scores.emissions) - 1, len(lattice.age)
    tables = make_tables(scores, model, shape, zero)
    tape = forward(scores, model, lattice, shape, tables)
    value, closing = closing_shares(tape, scores.final, (cells - 1) * shape.pitch)
    if grads.emissions.size == 0 or value == NEVER:
        return float(value)
    places, half = _places(model, shape, tables), most_cells(lattice) * shape.row
    work = _Work(
        filled(2 * half, 0.0, zero),
        filled(2 * half, 0.0, zero),
        filled(len(tape.opened[0]), 0.0, zero),
        filled(4 * shape.row, 0.0, zero),
        filled(places.size, 0.0, zero),
        np.zeros(places.size),
    )
    copy(
        work.flow, last % 2 * half + (cells - 1 - lattice.starts[last]) * shape.row, closing, 0, shape.labels
    )
    _backward(model, lattice, shape, tables, tape, places, work, grads)
    _unpack(work.used, model, shape, places, grads)
    copy(grads.final, 0, closing, 0, shape.labels)
    for c in range(shape.labels):
        grads.initial[c] = grads.starts[0, c]
    return float(value)


@kernel("segment")
def expect(
    first: int,
    last: int,
    scores: Scores,
    model: Model,
    reach: Reach,
    boxes: Boxes,
    values: Array,
    grads: Scores,
) -> None:
    """Fill in the values and gradients of those sequences whose reports can be placed at all."""
    for b in range(first, last):
        if boxes.cells[b] > 0:
            one, out = sequence_of(scores, b, reach.lengths[b]), sequence_of(grads, b, reach.lengths[b])
            values[b] = _expect(one, model, lattice_of(boxes, reach, b), out)
