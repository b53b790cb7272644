"""A well-mixed dense chain whose frames are each negative or positive, run in many layers.

At every frame, mass stays in its layer or moves up by ``shift`` layers, with a score that depends
on the layer it lands in and on the frame's sign. With one layer for each count, that is the count
DP; with two for each quadrature node, the bag likelihood in linear time.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, store
from torch_wsar.kernels.buffers import aligned, copy, filled, padded
from torch_wsar.kernels.dense import scaled_matrices
from torch_wsar.kernels.jit import Array, helper, kernel, loop, spliced
from torch_wsar.kernels.layer_join import Joint, join, part
from torch_wsar.kernels.layer_steps import (
    Shape,
    WayBack,
    advance,
    blank_tape,
    likelihoods,
    mass_rows,
    retreat,
    shape_of,
    way_back,
)
from torch_wsar.kernels.simd import Lanes, width, zeros
from torch_wsar.kernels.wide import NEVER, from_logs, normalise, to_log


class Scores(NamedTuple):
    """Each has a leading axis of the batch's size, or of one if the batch shares it."""

    emissions: Array  #: [batch, time, 2, states] for a negative and a positive frame.
    transitions: Array  #: [batch, states, states]
    final: Array  #: [batch, layers]


class Layers(NamedTuple):
    """Mass starts in the first ``shift`` layers."""

    table: Array  #: [batch, 4, layers]: stay negative, stay positive, move negative, move positive.
    #: [batch, layers], alike ``shift`` layers apart. Its expected sum over the positive frames is returned.
    slope: Array
    shift: int


class Plan(NamedTuple):
    block: int  #: The frames that are taped at a time.
    #: The layers in each half of a count that is run from both ends; all of them if it is run from one.
    layers: int


class _Side(NamedTuple):
    """The memory of a run from one end."""

    alpha: Array
    saved: Array  #: What ``alpha`` was before each block.
    tape: Array
    values: Array
    tops: Array
    ahead: Array
    back: Array


@helper
def _side(frames: int, block: int, keep: bool, shape: Shape, ahead: Array, back: Array) -> _Side:
    zero, size, block = zeros(ahead), mass_rows(shape)[2], min(block, max(frames, 1))
    return _Side(
        aligned(size, zero),
        aligned((frames + block - 1) // block * size if keep else 0, zero),
        blank_tape(block if keep else 1, shape, zero),
        aligned(3 * (padded(2 * block * shape.states, zero) + width(zero)), zero),
        aligned(2 * block, zero),
        ahead,
        back,
    )


@spliced
def _run_block(begin: int, end: int, emissions: Array, shape: Shape, table: Any, side: _Side) -> None:
    likelihoods(emissions, begin, end, side.values, side.tops)
    keep = side.saved.size > 0
    advance(begin, end, shape, (side.values, side.tops), side.back, table, side.alpha, side.tape, keep)


@spliced
def _inwards(emissions: Array, block: int, shape: Shape, table: Any, side: _Side) -> None:
    (exponents, scales, size), alpha = mass_rows(shape), side.alpha
    for i in range(size):
        store(alpha, i, 0.0)
    for c in range(-shape.margin, shape.stride):
        store(alpha, exponents + c, 0.0 if 0 <= c < shape.shift else NEVER)
        store(alpha, scales + c, 1.0)
    for begin in range(0, len(emissions), block):
        copy(side.saved, begin // block * size, alpha, 0, min(size, side.saved.size))
        _run_block(begin, min(begin + block, len(emissions)), emissions, shape, table, side)


@spliced
def _outwards(
    emissions: Array,
    block: int,
    shape: Shape,
    table: Any,
    side: _Side,
    slope: Array,
    work: WayBack,
    sums_to_one: bool,
    out: Array,
) -> float:
    length, size, tilt = len(emissions), len(side.alpha), 0.0
    for begin in range((length - 1) // block * block, -1, -block):
        end = min(begin + block, length)
        if end < length:
            copy(side.alpha, 0, side.saved, begin // block * size, size)
            _run_block(begin, end, emissions, shape, table, side)
        tilt += retreat(begin, end, shape, side.values, side.ahead, slope, side.tape, work, sums_to_one, out)
    return tilt


@helper
def _layer_sums(alpha: Array, shape: Shape) -> Joint:
    """What :func:`join` gives, for a sequence in one piece."""
    (exponents, scales, _), zero = mass_rows(shape), zeros(alpha)
    joint = Joint(filled(shape.layers, 0.0, zero), aligned(shape.layers, zero))
    for c in range(shape.layers):
        total = 0.0
        for j in range(shape.states):
            total += at(alpha, j * shape.stride + c)
        store(joint.sums, c, total * at(alpha, scales + c))
        store(joint.tops, c, at(alpha, exponents + c))
    return joint


@loop
def _start_whole(alpha: Array, shape: Shape, seeds: Joint, message: Array) -> None:
    """What :func:`part` does, for a sequence in one piece."""
    scales = mass_rows(shape)[1]
    for c in range(shape.layers):
        for j in range(shape.states):
            store(message, j * shape.stride + c, at(seeds.sums, c) * at(alpha, scales + c))


@loop
def _reverse(source: Array, length: int, frames: int, target: Array) -> None:
    """Copy the last ``frames`` of the first ``length``, the latest first."""
    size = 2 * source.shape[2]
    for t in range(frames):
        copy(target, t * size, source, (length - 1 - t) * size, size)


@helper
def _tables(spec: Layers, b: int, shape: Shape, like: Lanes) -> tuple[Any, Array]:
    """The table in wide numbers, with the four kinds of each vector side by side; and the slope."""
    logs, slope = filled(4 * shape.stride, NEVER, like), filled(shape.stride, 0.0, like)
    layers, lanes = spec.slope.shape[1], width(like)
    copy(slope, 0, spec.slope, b % len(spec.slope) * layers, shape.layers)
    for kind in range(4):
        row = (b % len(spec.table) * 4 + kind) * layers
        for c in range(0, shape.layers, lanes):
            copy(logs, 4 * c + kind * lanes, spec.table, row + c, min(lanes, shape.layers - c))
    return from_logs(logs, like), slope


@loop
def _add_uses(work: WayBack, shape: Shape, ahead: Array, transposed: bool, out: Array) -> None:
    lanes = width(zeros(ahead))
    for i in range(shape.states):
        for j in range(shape.states):
            pair, total = i * shape.rows + j, 0.0
            for lane in range(lanes):
                total += at(work.used, pair * lanes + lane)
            place = j * shape.states + i if transposed else i * shape.states + j
            store(out, place, at(out, place) + total * at(ahead, pair))


@loop
def _log_masses(joint: Joint, offset: float, ends: Array) -> None:
    for c in range(len(ends)):
        ends[c] = NEVER
        if c < len(joint.sums):
            ends[c] = to_log(joint.sums[c], joint.tops[c]) + offset


@helper
def _seeds(joint: Joint, ends: Array, weights: Array, out: Array) -> Joint:
    """The gradient in the joint's sums, from that in their logs. ``out`` gets the weights that count."""
    seeds = Joint(filled(len(joint.sums), 0.0, zeros(joint.sums)), joint.tops)
    for c in range(len(ends)):
        if ends[c] > NEVER:
            out[c] = weights[c]
            seeds.sums[c] = weights[c] / joint.sums[c]
    return seeds


@kernel("count and bag")
def layered_chain(
    first: int,
    last: int,
    plan: Plan,
    lengths: Array,
    scores: Scores,
    spec: Layers,
    upstream: Array,
    totals: Array,
    ends: Array,
    grads: Scores,
    tilts: Array,
) -> None:
    """Fill in the log mass of each layer (``ends``), their sum with ``final``, and gradients.

    The gradient is that of ``totals``, or of ``upstream * ends`` if that is given.
    """
    time, _, states = scores.emissions.shape[1:]
    zero, layers, keep = zeros(scores.emissions), scores.final.shape[1], grads.emissions.size > 0
    shape, block, plain = shape_of(states, plan.layers, spec.shift, zero), plan.block, upstream.size == 0
    ahead, back = filled(shape.rows**2, 0.0, zero), filled(shape.rows**2, 0.0, zero)
    # The second half, read against time with the transitions transposed, is a chain like the first.
    most_turned = time // 2 if plan.layers < layers else 0
    sides = (
        _side(time - most_turned, block, keep, shape, ahead, back),
        _side(most_turned, block, keep, shape, back, ahead),
    )
    turned = np.empty((2, most_turned, 2, states), scores.emissions.dtype)
    closing, offset = np.empty(layers), 0.0
    for b in range(first, last):
        length, emissions = lengths[b], scores.emissions[b]
        if b == first or len(scores.transitions) > 1:
            offset = scaled_matrices(scores.transitions[b % len(scores.transitions)], shape.rows, ahead, back)
        table, slope = _tables(spec, b, shape, zero)
        late = min(length // 2, most_turned)
        _reverse(emissions, length, late, turned[0])
        pieces, count = (emissions[: length - late], turned[0][:late]), 2 if late else 1
        for s in range(count):
            _inwards(pieces[s], block, shape, table, sides[s])
        if late:
            joint = join(sides[0].alpha, sides[1].alpha, shape, ahead)
        else:
            joint = _layer_sums(sides[0].alpha, shape)
        _log_masses(joint, offset * (length - 1), ends[b])
        for c in range(layers):
            closing[c] = ends[b, c] + scores.final[b % len(scores.final), c]
        totals[b] = normalise(closing)
        if not keep:
            continue
        seeds = _seeds(joint, ends[b], closing if plain else upstream[b], grads.final[b])
        work = way_back(shape, zero)
        works = work, way_back(shape, zero) if late else work
        for s in range(count):
            if late:
                part(sides[s].alpha, sides[1 - s].alpha, shape, sides[s].ahead, seeds, works[s])
            else:
                _start_whole(sides[s].alpha, shape, seeds, works[s].message)
        outs = grads.emissions[b], turned[1]
        for s in range(count):
            if s == 1:  # The first half has counted the step between the two.
                for i in range(len(works[s].pulled)):
                    store(works[s].pulled, i, 0.0)
            tilts[b] += _outwards(pieces[s], block, shape, table, sides[s], slope, works[s], plain, outs[s])
            _add_uses(works[s], shape, sides[s].ahead, s == 1, grads.transitions[b])
        _reverse(turned[1], late, late, grads.emissions[b][length - late :])
