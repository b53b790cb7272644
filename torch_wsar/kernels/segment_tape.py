"""The forward pass over segments and report matches, in wide numbers.

A segment's frames score as a ratio of running products, which loses no digits in wide numbers.
An open segment's weight is then constant, and closing segments is a dot product with the duration
table. An impossible frame cuts the window instead of the product.

In loops, ``k`` is the first label of a group.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, store, store_first
from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.jit import Array, helper, inline, loop, spliced
from torch_wsar.kernels.lattice import Lattice
from torch_wsar.kernels.segment_tables import Model, Scores, Shape, Tables
from torch_wsar.kernels.simd import (
    Lanes,
    fill,
    fold_max,
    fold_sum,
    if_above,
    lane_max,
    maximum,
    minimum,
    width,
    zeros,
)
from torch_wsar.kernels.wide import NEVER, add, from_log, reciprocal, scaled, split


class Tape(NamedTuple):
    """What the way back needs, for each cell and label unless it says otherwise.

    Cells are written in order, a whole vector at a time: what spills over is replaced by the next.
    """

    opened: Any  #: [groups, position, period] mantissas and exponents, behind one spare vector.
    closed: Any
    entered: Any  #: The reciprocal and the exponent of the sum over edges.
    spanned: Any  #: The same for the sum over durations.
    long_share: Array  #: How much of that sum is beyond the limit,
    passed: Any  #: and the shares of that which passed it earlier and only now.
    reported: Any  #: [cells, types, labels] the shares with no report and with one.
    window: Array  #: [time, labels] the longest segment that can end here without an impossible frame.


class Window(NamedTuple):
    """The segments that can close in one cell. Places go back from the newest vector, in floats."""

    opened: int  #: Where the tape has that vector,
    duration: int  #: and where the durations have.
    reach: int  #: How far back any lane goes.
    whole: int  #: How far back a vector needs no mask.
    floats: Lanes  #: How far back each lane goes.


class _Frame(NamedTuple):
    """A row for each, of what all cells of the present frame share."""

    product: Any  #: Of the likelihoods so far.
    lead: Any  #: A start's weight, over the product before this frame.
    trail: Any  #: An end's weight, times the product.
    window: Array
    span: Array  #: The durations worth summing.
    fresh: Any  #: Room for the segments that are passing their limit.


@inline
def newest_opened(cell: int, k: int, lattice: Lattice, shape: Shape, like: Lanes) -> int:
    """Where ``opened`` has the segments that begin in this cell."""
    lanes = width(like)
    run = len(lattice.age) * shape.period + lanes
    return int(k // lanes * run + lanes + at(lattice.position, cell) * shape.period)


@inline
def window_of(newest: int, k: int, span: Lanes, shape: Shape) -> Window:
    """The segments of up to ``span`` frames. The caller must leave out the lanes that have none."""
    lanes, longest = width(span), lane_max(span)
    shortest = -lane_max(if_above(span, 0.0, zeros(span) - span, -longest))
    return Window(
        newest + shape.period - lanes,
        (k // lanes + 1) * shape.table - lanes,
        int(longest) * shape.period,
        int(shortest) * shape.period - lanes,
        fold_max(span, shape.period) * shape.period,
    )


@inline
def window_powers(tape: Tape, tables: Tables, window: Window, back: int) -> Lanes:
    like = window.floats
    powers = load(tape.opened[1], window.opened - back, like)
    powers = powers + load(tables.durations[1], window.duration - back, like)
    if back <= window.whole:
        return powers
    return if_above(window.floats, load(tables.ages, 0, like) + back, powers, NEVER)


@inline
def window_terms(tape: Tape, tables: Tables, window: Window, back: int, top: Lanes) -> Lanes:
    """The weights of one vector of segments, relative to ``2 ** top``."""
    weights = load(tape.opened[0], window.opened - back, top)
    weights = weights * load(tables.durations[0], window.duration - back, top)
    return scaled(weights, window_powers(tape, tables, window, back) - top)


@inline
def _begin_frame(t: int, scores: Scores, model: Model, shape: Shape, tables: Tables, frame: _Frame) -> None:
    zero, labels = zeros(frame.window), shape.labels
    never, last = fill(NEVER, zero), t == len(scores.emissions) - 1
    for k in range(0, shape.row, width(zero)):
        i, left = t * labels + k, labels - k
        product, exponent = load(frame.product[0], k, zero), load(frame.product[1], k, zero)
        value, power = from_log(load_first(scores.emissions, i, left, never))
        lead, lead_power = from_log(load_first(scores.starts, i, left, never))
        store(frame.lead[0], k, lead / product)
        store(frame.lead[1], k, if_above(power, NEVER, lead_power - exponent, NEVER))
        product, carry = split(product * value)
        exponent = if_above(power, NEVER, exponent + power + carry, 0.0)
        store(frame.product[0], k, product)
        store(frame.product[1], k, exponent)
        trail, trail_power = from_log(load_first(scores.ends, i, left, never))
        store(frame.trail[0], k, trail * product)
        store(frame.trail[1], k, trail_power + exponent)
        window = if_above(power, NEVER, load(frame.window, k, zero) + 1.0, 0.0)
        store(frame.window, k, window)
        # A segment that nothing may follow is not summed: this is what makes filtering pay.
        followed, group = zero if last else never, k // width(zero)
        for e in range(at(model.out_of.starts, group), 0 if last else at(model.out_of.starts, group + 1)):
            j = (t + 1) * labels + at(model.out_of.shared, e)
            if at(scores.starts, j) > NEVER and at(scores.emissions, j) > NEVER:
                followed = maximum(load(tables.out_of[1], e * width(zero), zero), followed)
        span = minimum(window, load(tables.limits, k, zero))
        store(frame.span, k, if_above(minimum(followed, trail_power), NEVER, span, 0.0))


@inline
def _enter(before: int, k: int, model: Model, tables: Tables, tape: Tape) -> tuple[Lanes, Lanes]:
    """The sum over the edges from the closed segments at ``before``, and its exponent."""
    total = zeros(tape.window)
    lanes, top = width(total), fill(NEVER, total)
    low, high = at(model.into.starts, k // lanes), at(model.into.starts, k // lanes + 1)
    for e in range(low, high):
        power = at(tape.closed[1], before + at(model.into.shared, e))
        top = maximum(load(tables.into[1], e * lanes, total) + power, top)
    for e in range(low, high):
        source = before + at(model.into.shared, e)
        gap = load(tables.into[1], e * lanes, total) + at(tape.closed[1], source) - top
        total = total + scaled(load(tables.into[0], e * lanes, total) * at(tape.closed[0], source), gap)
    return total, top


@loop
def _report(
    kind: int, t: int, columns: int, lattice: Lattice, shape: Shape, tables: Tables, held: Any, tape: Tape
) -> None:
    """Let the boundaries of frame ``t`` make a report of this type, or not."""
    (values, powers), types, zero = held, lattice.below.shape[1], zeros(tape.window)
    low = at(lattice.starts, t)
    for cell in range(at(lattice.starts, t + 1) - 1, low - 1, -1):
        below = at(lattice.below, cell * types + kind)
        column = t * columns + at(lattice.column, cell * types + kind)
        for k in range(0, shape.row, width(zero)):
            i, j, r = (cell - low) * shape.row + k, (below - low) * shape.row + k, kind * shape.row + k
            value = load(values, i, zero) * load(tables.miss[0], r, zero)
            power = load(powers, i, zero) + load(tables.miss[1], r, zero)
            missed, hit = zero + 1.0, zero
            if below >= 0:
                made = load(values, j, zero) * load(tables.hit[0], r, zero) * at(tables.match[0], column)
                made_power = (
                    load(powers, j, zero) + load(tables.hit[1], r, zero) + at(tables.match[1], column)
                )
                value, power, missed, hit = add(value, power, made, made_power)
            store(values, i, value)
            store(powers, i, power)
            place = (cell * types + kind) * shape.pitch + k
            store_first(tape.reported[0], place, shape.period, missed)
            store_first(tape.reported[1], place, shape.period, hit)


@inline
def _outlast(
    newest: int, k: int, age: int, model: Model, shape: Shape, tables: Tables, frame: _Frame, tape: Tape
) -> tuple[Lanes, Lanes, Lanes]:
    """The segments that pass their limit at this frame, and the lanes in which any can be that long."""
    zero = zeros(tape.window)
    for lane in range(min(width(zero), shape.labels - k)):
        place = newest - min(age, at(model.limits, k + lane)) * shape.period + lane
        store(frame.fresh[0], lane, at(tape.opened[0], place))
        store(frame.fresh[1], lane, at(tape.opened[1], place))
    room = minimum(load(frame.window, k, zero), age + 1.0) - load(tables.limits, k, zero)
    fresh = load(frame.fresh[0], 0, zero) * load(tables.oldest[0], k, zero)
    return fresh, load(frame.fresh[1], 0, zero) + load(tables.oldest[1], k, zero), room


@inline
def _close(
    newest: int, k: int, span: Lanes, top: Lanes, shape: Shape, tables: Tables, tape: Tape
) -> tuple[Lanes, Lanes]:
    """The sum over durations up to ``span``, and its exponent, which is at least ``top``."""
    window, total = window_of(newest, k, span, shape), zeros(span)
    for back in range(0, window.reach, width(total)):
        top = maximum(window_powers(tape, tables, window, back), top)
    top = fold_max(top, shape.period)
    unit = if_above(window.floats, 0.0, top, np.inf)
    for back in range(0, window.reach, width(total)):
        total = total + window_terms(tape, tables, window, back, unit)
    return fold_sum(total, shape.period), top


@loop
def _sweep(
    scores: Scores,
    model: Model,
    lattice: Lattice,
    shape: Shape,
    tables: Tables,
    tape: Tape,
    frame: _Frame,
    held: Any,
    long: Any,
) -> None:
    """At each frame: enter segments, let starts be reported, close segments, let ends be reported.

    ``held`` has a row for each cell of the frame, and ``long`` has that for each parity of time.
    """
    zero, (labels, period, pitch, row, _) = zeros(tape.window), shape
    lanes, never, columns, half = width(zero), fill(NEVER, zero), scores.match.shape[1], len(held[0])
    for t in range(len(scores.emissions)):
        low, high = at(lattice.starts, t), at(lattice.starts, t + 1)
        _begin_frame(t, scores, model, shape, tables, frame)
        for k in range(0, row, lanes):
            store(tape.window, t * pitch + k, load(frame.window, k, zero))
            can_start = lane_max(load(frame.lead[1], k, zero)) > NEVER
            for cell in range(low, high):
                total, top, before = zero, never, at(lattice.previous, cell)
                if cell == 0:
                    total, top = from_log(load_first(scores.initial, k, labels - k, never))
                elif before >= 0 and can_start:
                    total, top = _enter(before * pitch, k, model, tables, tape)
                store(tape.entered[0], cell * pitch + k, reciprocal(total))
                store(tape.entered[1], cell * pitch + k, top)
                value, power = split(total * load(frame.lead[0], k, zero))
                store(held[0], (cell - low) * row + k, value)
                store(held[1], (cell - low) * row + k, power + top + load(frame.lead[1], k, zero))
        for kind in range(len(model.at_end)):
            if not at(model.at_end, kind):
                _report(kind, t, columns, lattice, shape, tables, held, tape)
        for k in range(0, row, lanes):
            for cell in range(low, high):
                newest, i = newest_opened(cell, k, lattice, shape, zero), (cell - low) * row + k
                store_first(tape.opened[0], newest, period, load(held[0], i, zero))
                store_first(tape.opened[1], newest, period, load(held[1], i, zero))
            for cell in range(low, high):
                newest, i = newest_opened(cell, k, lattice, shape, zero), (cell - low) * row + k
                age, place, beyond, beyond_power = at(lattice.age, cell), cell * pitch + k, zero, never
                if tables.has_tail and age > 0:
                    fresh, power, room = _outlast(newest, k, age, model, shape, tables, frame, tape)
                    j = (
                        (1 - t % 2) * half
                        + (at(lattice.previous, cell) - at(lattice.starts, t - 1)) * row
                        + k
                    )
                    beyond, power, old, new = add(
                        load(long[0], j, zero), load(long[1], j, zero), fresh, power
                    )
                    beyond = beyond * load(tables.tail[0], k, zero)
                    beyond_power = if_above(room, 0.0, power + load(tables.tail[1], k, zero), NEVER)
                    store(tape.passed[0], place, old)
                    store(tape.passed[1], place, new)
                span = minimum(load(frame.span, k, zero), age + 1.0)
                total, top = _close(
                    newest, k, span, if_above(span, 0.0, beyond_power, NEVER), shape, tables, tape
                )
                top = if_above(span, 0.0, top, NEVER)
                if tables.has_tail:
                    store(long[0], t % 2 * half + i, beyond)
                    store(long[1], t % 2 * half + i, beyond_power)
                    beyond = if_above(span, 0.0, scaled(beyond, beyond_power - top), 0.0)
                    total = total + beyond
                    store(tape.long_share, place, beyond * reciprocal(total))
                store(tape.spanned[0], place, reciprocal(total))
                store(tape.spanned[1], place, top)
                value, power = split(total * load(frame.trail[0], k, zero))
                store(held[0], i, value)
                store(held[1], i, power + top + load(frame.trail[1], k, zero))
        for kind in range(len(model.at_end)):
            if at(model.at_end, kind):
                _report(kind, t, columns, lattice, shape, tables, held, tape)
        for cell in range(low, high):
            for k in range(0, row, lanes):
                store(tape.closed[0], cell * pitch + k, load(held[0], (cell - low) * row + k, zero))
                store(tape.closed[1], cell * pitch + k, load(held[1], (cell - low) * row + k, zero))


@inline
def most_cells(lattice: Lattice) -> int:
    most = 0
    for t in range(len(lattice.starts) - 1):
        most = max(most, lattice.starts[t + 1] - lattice.starts[t])
    return most


@helper
def _pair(count: int, like: Lanes) -> tuple[Array, Array]:
    return aligned(count, like), aligned(count, like)


@spliced
def forward(scores: Scores, model: Model, lattice: Lattice, shape: Shape, tables: Tables) -> Tape:
    zero, (cells, types), row = zeros(scores.emissions), lattice.below.shape, shape.row
    # One allocation, so that a long tape gets huge pages. Rows that are never written cost nothing.
    size = padded(cells * shape.pitch + row, zero)
    rows = aligned((12 + 2 * types) * size, zero).reshape(12 + 2 * types, size)
    for i in range(size):
        store(rows, i, 0.0)
    reported = rows[9 : 9 + 2 * types].reshape(2, types * size)
    tape = Tape(
        (rows[0], rows[1]),
        (rows[2], rows[3]),
        (rows[4], rows[5]),
        (rows[6], rows[7]),
        rows[-3],
        (rows[-2], rows[-1]),
        (reported[0], reported[1]),
        rows[8],
    )
    frame = _Frame(
        (filled(row, 1.0, zero), filled(row, 0.0, zero)),
        _pair(row, zero),
        _pair(row, zero),
        filled(row, 0.0, zero),
        aligned(row, zero),
        (filled(row, 0.0, zero), filled(row, 0.0, zero)),
    )
    held = most_cells(lattice) * row
    _sweep(scores, model, lattice, shape, tables, tape, frame, _pair(held, zero), _pair(2 * held, zero))
    return tape
