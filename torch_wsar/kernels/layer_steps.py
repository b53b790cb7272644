"""The steps of a layered chain through a block of frames, forward and back.

Lanes run across layers, and each layer has a wide exponent of its own, because counts differ by thousands
of nats.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, prefetch, store
from torch_wsar.kernels.buffers import DRAIN_EVERY, RESCALE_EVERY, aligned, drain, filled, padded
from torch_wsar.kernels.jit import Array, helper, inline, loop
from torch_wsar.kernels.products import add_outer, multiply, tiled
from torch_wsar.kernels.simd import Lanes, fill, fma, lane_max, lane_sum, maximum, width, zeros
from torch_wsar.kernels.wide import NEVER, from_log, reciprocal, rescaler, scaled, split

# The transitions' uses are counted over at least this many vectors at once, from several frames if need be.
_COUNTED_AT_ONCE = 9


class WayBack(NamedTuple):
    """``masses`` and ``pulled`` hold some frames side by side, in rows ``pitch`` apart."""

    message: Array  #: The gradient in a frame's mass.
    masses: Array  #: A frame's mass,
    pulled: Array  #: and the gradient in the predictions of the frame after it.
    pitch: int
    pairs: Array  #: The sum of their outer products, lane by lane,
    used: Array  #: and its float64 total.
    moving: Array  #: A frame's two rows of factors for moving up, each followed by zeros.
    marginals: Array  #: A vector for each sign and state, which sums to its marginal.


class Shape(NamedTuple):
    states: int
    layers: int
    shift: int
    rows: int  #: The states, made up to whole tiles.
    stride: int  #: Of a row of layers.
    margin: int  #: What a read ``shift`` layers down may touch before an array's first row.
    size: int  #: A frame's tape: a row of predictions for each state, and then four factors for each vector.


@inline
def shape_of(states: int, layers: int, shift: int, like: Lanes) -> Shape:
    rows, stride, lanes = tiled(states), padded(layers, like), width(like)
    if stride % (4 * lanes) == 0:  # Otherwise the rows would compete for the same places in the cache.
        stride += lanes
    return Shape(states, layers, shift, rows, stride, padded(shift, like), (rows + 4) * stride)


@inline
def mass_rows(shape: Shape) -> tuple[int, int, int]:
    """Where a frame's exponents and scales begin, after the states' rows of mass, and where they end."""
    exponents = shape.rows * shape.stride + shape.margin
    scales = exponents + shape.stride + shape.margin
    return exponents, scales, scales + shape.stride


@inline
def reach_of(t: int, shape: Shape, like: Lanes) -> int:
    """The layers that can hold mass after frame ``t``, in whole vectors."""
    return int(padded(min(shape.layers, (t + 2) * shape.shift), like))


@loop
def likelihoods(emissions: Array, begin: int, end: int, values: Array, tops: Array) -> None:
    """Likelihoods relative to the best state of each frame and sign, and that state's exponent."""
    states, zero = emissions.shape[2], zeros(values)
    first, size, never = 2 * begin * states, 2 * (end - begin) * states, fill(NEVER, zero)
    third = len(values) // 3  # The last two are for working in.
    for i in range(0, size, width(zero)):
        mantissas, exponents = from_log(load_first(emissions, first + i, size - i, zero))
        store(values, i, mantissas)
        store(values, third + i, exponents)
    for row in range(2 * (end - begin)):
        highest, start = never, row * states
        for k in range(0, states, width(zero)):
            highest = maximum(load_first(values, third + start + k, states - k, never), highest)
        top = lane_max(highest)
        store(tops, row, top)
        for k in range(0, states, width(zero)):  # What spills into the next row is written over.
            store(values, 2 * third + start + k, fill(top, zero))
    for i in range(0, size, width(zero)):
        gaps = load(values, third + i, zero) - load(values, 2 * third + i, zero)
        store(values, i, scaled(load(values, i, zero), gaps))


@inline
def _mix(shape: Shape, frame: Any, predictions: Any, factors: Any, out: Any) -> Lanes:
    """Write one vector of layers of each state's mass, and return their sum.

    ``frame`` and ``predictions`` are ``(array, offset)``, and ``out`` adds its row stride.
    """
    (values, first), (tape, slot), (f0, f1, f2, f3) = frame, predictions, factors
    total = zeros(tape)
    for j in range(shape.states):
        minus, plus, i = at(values, first + j), at(values, first + shape.states + j), slot + j * shape.stride
        stayed = load(tape, i, total) * fma(minus, f0, plus * f1)
        mass = fma(load(tape, i - shape.shift, total), fma(minus, f2, plus * f3), stayed)
        store(out[0], out[1] + j * out[2], mass)
        total = total + mass
    return total


@inline
def _advance(
    begin: int,
    end: int,
    shape: Shape,
    frames: Any,
    back: Array,
    table: Any,
    alpha: Array,
    tape: Array,
    keep: bool,
) -> None:
    """Take ``alpha`` through some frames."""
    states, _, shift, rows, stride, margin, size = shape
    (values, tops), (weights, powers), zero = frames, table, zeros(alpha)
    (exponents, scales, _), lanes = mass_rows(shape), width(zero)
    for t in range(begin, end):
        slot, reach = margin + ((t - begin) * size if keep else 0), reach_of(t, shape, zero)
        if t == 0:
            for j in range(states):
                for c in range(0, reach, width(zero)):
                    store(tape, slot + j * stride + c, zero + 1.0)
        else:
            multiply((tape, slot, stride), (back, 0, rows, 1), (alpha, 0, stride), rows, states, reach)
        negative, positive = at(tops, 2 * (t - begin)), at(tops, 2 * (t - begin) + 1)
        frame = (t - begin) * 2 * states
        for c in range(reach - width(zero), -1, -width(zero)):  # A layer reads the old one below it.
            own, below = load(alpha, exponents + c, zero), load(alpha, exponents + c - shift, zero)
            x0 = own + (load(powers, 4 * c, zero) + negative)
            x1 = own + (load(powers, 4 * c + lanes, zero) + positive)
            x2 = below + (load(powers, 4 * c + 2 * lanes, zero) + negative)
            x3 = below + (load(powers, 4 * c + 3 * lanes, zero) + positive)
            top = maximum(maximum(x0, x1), maximum(x2, x3))
            own, below = load(alpha, scales + c, zero), load(alpha, scales + c - shift, zero)
            f0 = scaled(load(weights, 4 * c, zero), x0 - top) * own
            f1 = scaled(load(weights, 4 * c + lanes, zero), x1 - top) * own
            f2 = scaled(load(weights, 4 * c + 2 * lanes, zero), x2 - top) * below
            f3 = scaled(load(weights, 4 * c + 3 * lanes, zero), x3 - top) * below
            factors = slot + rows * stride + 4 * c
            store(tape, factors, f0)
            store(tape, factors + lanes, f1)
            store(tape, factors + 2 * lanes, f2)
            store(tape, factors + 3 * lanes, f3)
            total = _mix(shape, (values, frame), (tape, slot + c), (f0, f1, f2, f3), (alpha, c, stride))
            store(alpha, exponents + c, top + split(total)[1])
            store(alpha, scales + c, rescaler(total))


@inline
def _of_two(shape: Shape) -> Shape:
    """The same shape with constants, for which the compiler drops the loops over an off/on chain's states."""
    two: Any = np.int64(2)  # Numba would compile apart for a literal.
    return Shape(two, shape.layers, shape.shift, two, shape.stride, shape.margin, shape.size)


@loop
def advance(
    begin: int,
    end: int,
    shape: Shape,
    frames: Any,
    back: Array,
    table: Any,
    alpha: Array,
    tape: Array,
    keep: bool,
) -> None:
    if shape.states == 2:
        _advance(begin, end, _of_two(shape), frames, back, table, alpha, tape, keep)
    else:
        _advance(begin, end, shape, frames, back, table, alpha, tape, keep)


@helper
def blank_tape(frames: int, shape: Shape, like: Lanes) -> Array:
    """A row's lowest layers read the end of the row before. It counts for nothing, but must be a number."""
    tape = aligned(frames * shape.size + shape.margin, like)
    for row in range(0, frames * shape.size, shape.stride):
        for c in range(0, shape.margin, width(like)):
            store(tape, row + c, like)
    return tape


@helper
def way_back(shape: Shape, like: Lanes) -> WayBack:
    """All zero."""
    rows, lanes = shape.rows, width(like)
    pitch = max(shape.stride, _COUNTED_AT_ONCE * lanes)
    return WayBack(
        filled(rows * shape.stride + shape.margin, 0.0, like),
        filled(rows * pitch, 0.0, like),
        filled(rows * pitch, 0.0, like),
        pitch,
        filled(rows * rows * lanes, 0.0, like),
        np.zeros(rows * rows * lanes),
        filled(2 * (shape.stride + shape.margin), 0.0, like),
        filled(2 * rows * lanes, 0.0, like),
    )


@inline
def _pull(shape: Shape, frame: Any, predictions: Any, c: int, work: WayBack, column: int) -> Lanes:
    """Take one vector of the message back to the predictions. Returns its weight as a positive frame."""
    (values, first), (tape, slot), message, marginals = frame, predictions, work.message, work.marginals
    states, _, shift, rows, stride, margin, size = shape
    positives = zero = zeros(tape)
    factors = slot + rows * stride + 4 * c
    f0, f1 = load(tape, factors, zero), load(tape, factors + width(zero), zero)
    f2, f3 = load(work.moving, c + shift, zero), load(work.moving, stride + margin + c + shift, zero)
    for j in range(states):
        i = j * stride + c
        own, above = load(message, i, zero), load(message, i + shift, zero)
        negative = fma(own, f0, above * f2) * at(values, first + j)
        positive = fma(own, f1, above * f3) * at(values, first + states + j)
        store(work.pulled, j * work.pitch + column + c, negative + positive)
        predicted, minus, plus = load(tape, slot + i, zero), j * width(zero), (states + j) * width(zero)
        prefetch(tape, slot - size + i)
        negative, positive = predicted * negative, predicted * positive
        positives = positives + positive
        if c > 0:
            negative, positive = (
                negative + load(marginals, minus, zero),
                positive + load(marginals, plus, zero),
            )
        store(marginals, minus, negative)
        store(marginals, plus, positive)
    return positives


@inline
def _retreat(
    begin: int,
    end: int,
    shape: Shape,
    values: Array,
    ahead: Array,
    slope: Array,
    tape: Array,
    work: WayBack,
    sums_to_one: bool,
    out: Array,
) -> float:
    """Go back through some frames, and return the expected sum of ``slope`` over the positive ones.

    The message and the first columns of ``pulled`` pass from each call to the next.
    """
    states, _, _, rows, stride, margin, size = shape
    message, masses, pulled, pitch, pairs, used, moving, marginals = work
    zero, column, tilt = zeros(tape), 0, 0.0
    tilts, most, lanes = zero, np.float32(1 if sums_to_one else np.inf), width(zero)
    for t in range(end - 1, begin - 1, -1):
        slot, reach, frame = margin + (t - begin) * size, reach_of(t, shape, zero), (t - begin) * 2 * states
        for c in range(0, reach, lanes):
            i = slot + rows * stride + 4 * c
            f0, f1 = load(tape, i, zero), load(tape, i + lanes, zero)
            f2, f3 = load(tape, i + 2 * lanes, zero), load(tape, i + 3 * lanes, zero)
            store(moving, c, f2)
            store(moving, stride + margin + c, f3)
            _mix(shape, (values, frame), (tape, slot + c), (f0, f1, f2, f3), (masses, column + c, pitch))
        for c in range(reach, reach + margin, lanes):
            store(moving, c, zero)
            store(moving, stride + margin + c, zero)
        column += reach
        if column + reach > pitch or t == begin:
            add_outer(pairs, masses, pulled, pitch, rows, column)
            column = 0
        if t % DRAIN_EVERY == 0:
            drain(pairs, used, 1.0)
        for c in range(0, reach, lanes):
            tilts = fma(
                _pull(shape, (values, frame), (tape, slot), c, work, column), load(slope, c, zero), tilts
            )
        for i in range(2 * states):
            store(out, 2 * t * states + i, min(lane_sum(load(marginals, i * lanes, zero)), most))
        if t % RESCALE_EVERY == 0:
            tilt, tilts = tilt + lane_sum(tilts), zero
        if t % RESCALE_EVERY == 0 and sums_to_one:
            total = 0.0
            for i in range(2 * t * states, 2 * (t + 1) * states):
                total += at(out, i)
            scale = reciprocal(fill(total, zero))
            for j in range(states):
                for i in range(j * pitch + column, j * pitch + column + reach, lanes):
                    store(pulled, i, load(pulled, i, zero) * scale)
        multiply((message, 0, stride), (ahead, 0, rows, 1), (pulled, column, pitch), rows, states, reach)
    return float(tilt + lane_sum(tilts))


@loop
def retreat(
    begin: int,
    end: int,
    shape: Shape,
    values: Array,
    ahead: Array,
    slope: Array,
    tape: Array,
    work: WayBack,
    sums_to_one: bool,
    out: Array,
) -> float:
    if shape.states == 2:
        return _retreat(begin, end, _of_two(shape), values, ahead, slope, tape, work, sums_to_one, out)
    return _retreat(begin, end, shape, values, ahead, slope, tape, work, sums_to_one, out)
