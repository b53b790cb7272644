"""A well-mixed dense chain whose frames are each negative or positive, run in many layers.

At every frame, mass stays in its layer or moves up by ``shift`` layers, with a score that depends
on the layer it lands in and on the frame's sign. With one layer for each count, that is the count
DP; with two for each quadrature node, the bag likelihood in linear time. Lanes run across layers,
and each layer has a wide exponent of its own, because counts differ by thousands of nats.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, prefetch, store
from torch_wsar.kernels.buffers import DRAIN_EVERY, RESCALE_EVERY, aligned, copy, drain, filled, padded
from torch_wsar.kernels.dense import scaled_matrices
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.products import add_outer, multiply, tiled
from torch_wsar.kernels.simd import Lanes, fill, fma, lane_max, lane_sum, maximum, width, zeros
from torch_wsar.kernels.wide import (
    NEVER,
    from_log,
    from_logs,
    normalise,
    reciprocal,
    rescaler,
    scaled,
    split,
    to_log,
)

# The transitions' uses are counted over at least this many vectors at once, from several frames if need be.
_COUNTED_AT_ONCE = 9


class Scores(NamedTuple):
    """Each has a leading axis of the batch's size, or of one if the batch shares it."""

    emissions: Array  #: [batch, time, 2, states] for a negative and a positive frame.
    transitions: Array  #: [batch, states, states]
    final: Array  #: [batch, layers]


class Layers(NamedTuple):
    """Mass starts in the first ``shift`` layers."""

    table: Array  #: [batch, 4, layers]: stay negative, stay positive, move negative, move positive.
    slope: Array  #: [batch, layers]; the expected sum of this over positive frames is returned.
    shift: int


class _Shape(NamedTuple):
    states: int
    layers: int
    shift: int
    rows: int  #: The states, made up to whole tiles.
    stride: int  #: Of a row of layers.
    margin: int  #: What a read ``shift`` layers down may touch before an array's first row.
    size: int  #: A frame's tape: a row of predictions for each state, and four of factors.


@inline
def _shape(states: int, layers: int, shift: int, like: Lanes) -> _Shape:
    rows, stride, lanes = tiled(states), padded(layers, like), width(like)
    if stride % (4 * lanes) == 0:  # Otherwise the rows would compete for the same places in the cache.
        stride += lanes
    return _Shape(states, layers, shift, rows, stride, padded(shift, like), (rows + 4) * stride)


@inline
def _reach(t: int, shape: _Shape, like: Lanes) -> int:
    """The layers that can hold mass after frame ``t``, in whole vectors."""
    return int(padded(min(shape.layers, (t + 2) * shape.shift), like))


@loop
def _likelihoods(emissions: Array, begin: int, end: int, values: Array, tops: Array) -> None:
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


@loop
def _advance(
    begin: int,
    end: int,
    shape: _Shape,
    frames: Any,
    back: Array,
    table: Any,
    alpha: Array,
    tape: Array,
    keep: bool,
) -> None:
    """Take ``alpha`` through some frames. After its states come rows of exponents and of scales."""
    states, _, shift, rows, stride, margin, size = shape
    (values, tops), (weights, powers), zero = frames, table, zeros(alpha)
    exponents = rows * stride + margin
    scales = exponents + stride + margin
    for t in range(begin, end):
        slot, reach = margin + ((t - begin) * size if keep else 0), _reach(t, shape, zero)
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
            x0 = own + (load(powers, c, zero) + negative)
            x1 = own + (load(powers, stride + c, zero) + positive)
            x2 = below + (load(powers, 2 * stride + c, zero) + negative)
            x3 = below + (load(powers, 3 * stride + c, zero) + positive)
            top = maximum(maximum(x0, x1), maximum(x2, x3))
            own, below = load(alpha, scales + c, zero), load(alpha, scales + c - shift, zero)
            f0 = scaled(load(weights, c, zero), x0 - top) * own
            f1 = scaled(load(weights, stride + c, zero), x1 - top) * own
            f2 = scaled(load(weights, 2 * stride + c, zero), x2 - top) * below
            f3 = scaled(load(weights, 3 * stride + c, zero), x3 - top) * below
            total, factors = zero, slot + rows * stride + c
            store(tape, factors, f0)
            store(tape, factors + stride, f1)
            store(tape, factors + 2 * stride, f2)
            store(tape, factors + 3 * stride, f3)
            for j in range(states):
                minus, plus, i = at(values, frame + j), at(values, frame + states + j), j * stride + c
                stayed = load(tape, slot + i, zero) * fma(minus, f0, plus * f1)
                value = fma(load(tape, slot + i - shift, zero), fma(minus, f2, plus * f3), stayed)
                store(alpha, i, value)
                total = total + value
            store(alpha, exponents + c, top + split(total)[1])
            store(alpha, scales + c, rescaler(total))


@loop
def _retreat(
    begin: int,
    end: int,
    shape: _Shape,
    values: Array,
    ahead: Array,
    slope: Array,
    tape: Array,
    work: tuple[Array, ...],
    used: Array,
    sums_to_one: bool,
    out: Array,
) -> float:
    """Go back through some frames. ``message`` is the gradient in the last one's mass, and then the next's.

    ``masses`` and ``pulled`` hold some frames side by side: one's mass, and the gradient in the predictions
    of the frame after it. The first columns of ``pulled`` are left for the next call.
    """
    states, _, shift, rows, stride, margin, size = shape
    message, moved, masses, pulled, pairs = work
    zero, pitch, column, tilt = zeros(tape), len(pulled) // rows, 0, 0.0
    tilts, most = zero, np.float32(1 if sums_to_one else np.inf)
    for t in range(end - 1, begin - 1, -1):
        slot, reach, frame = margin + (t - begin) * size, _reach(t, shape, zero), (t - begin) * 2 * states
        factors, scale = slot + rows * stride, 1.0
        for j in range(states):
            minus, plus = at(values, frame + j), at(values, frame + states + j)
            negatives = positives = tilted = zero
            for c in range(0, reach, width(zero)):
                f0, f1 = load(tape, factors + c, zero), load(tape, factors + stride + c, zero)
                f2 = load(tape, factors + 2 * stride + c, zero)
                f3 = load(tape, factors + 3 * stride + c, zero)
                i = j * stride + c
                prefetch(tape, slot - size + i)
                own, below = load(tape, slot + i, zero), load(tape, slot + i - shift, zero)
                negative, positive = fma(own, f0, below * f2), fma(own, f1, below * f3)
                store(masses, j * pitch + column + c, fma(minus, negative, plus * positive))
                beta = load(message, i, zero)
                negatives, positive = fma(beta, negative, negatives), beta * positive
                positives, tilted = positives + positive, fma(positive, load(slope, c, zero), tilted)
                store(message, i, beta * fma(minus, f0, plus * f1))
                store(moved, i, beta * fma(minus, f2, plus * f3))
            store(out, 2 * t * states + j, min(lane_sum(negatives) * minus, most))
            store(out, (2 * t + 1) * states + j, min(lane_sum(positives) * plus, most))
            tilts = fma(plus, tilted, tilts)
        if t % RESCALE_EVERY == 0:
            total, tilt, tilts = 0.0, tilt + lane_sum(tilts), zero
            for i in range(2 * t * states, 2 * (t + 1) * states):
                total += at(out, i)
            scale = reciprocal(total) if sums_to_one else 1.0
        column += reach
        if column + reach > pitch or t == begin:
            add_outer(pairs, masses, pulled, pitch, rows, column)
            column = 0
        if t % DRAIN_EVERY == 0:
            drain(pairs, used, 1.0)
        for j in range(states):
            for c in range(0, reach, width(zero)):
                i = j * stride + c
                store(
                    pulled,
                    j * pitch + column + c,
                    (load(message, i, zero) + load(moved, i + shift, zero)) * scale,
                )
        multiply((message, 0, stride), (ahead, 0, rows, 1), (pulled, column, pitch), rows, states, reach)
    return float(tilt + lane_sum(tilts))


@helper
def _blank_tape(frames: int, shape: _Shape, like: Lanes) -> Array:
    """A row's lowest layers read the end of the row before. It counts for nothing, but must be a number."""
    tape = aligned(frames * shape.size + shape.margin, like)
    for row in range(0, frames * shape.size, shape.stride):
        for c in range(0, shape.margin, width(like)):
            store(tape, row + c, like)
    return tape


@kernel("count and bag")
def layered_chain(
    first: int,
    last: int,
    block: int,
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
    shape = _shape(states, layers, spec.shift, zero)
    _, _, shift, rows, stride, margin, _ = shape
    exponents, pitch = rows * stride + margin, max(stride, _COUNTED_AT_ONCE * width(zero))
    scales, size = exponents + stride + margin, exponents + 2 * stride + margin
    tape = _blank_tape(block if keep else 1, shape, zero)
    saved = aligned((time + block - 1) // block * size if keep else 0, zero)
    frames = aligned(3 * (padded(2 * block * states, zero) + width(zero)), zero), aligned(2 * block, zero)
    ahead, back = filled(rows * rows, 0.0, zero), filled(rows * rows, 0.0, zero)
    closing, sums, offset = np.empty(layers), np.empty(layers), 0.0
    for b in range(first, last):
        length, emissions = lengths[b], scores.emissions[b]
        if b == first or len(scores.transitions) > 1:
            offset = scaled_matrices(scores.transitions[b % len(scores.transitions)], rows, ahead, back)
        logs, slope, alpha = (
            filled(4 * stride, NEVER, zero),
            filled(stride, 0.0, zero),
            filled(size, 0.0, zero),
        )
        copy(slope, 0, spec.slope, b % len(spec.slope) * layers, layers)
        for kind in range(4):
            copy(logs, kind * stride, spec.table, (b % len(spec.table) * 4 + kind) * layers, layers)
        table = from_logs(logs, zero)
        for c in range(-margin, stride):
            alpha[exponents + c], alpha[scales + c] = 0.0 if 0 <= c < shift else NEVER, 1.0
        for begin in range(0, length, block):
            copy(saved, begin // block * size, alpha, 0, size if keep else 0)
            end = min(begin + block, length)
            _likelihoods(emissions, begin, end, *frames)
            _advance(begin, end, shape, frames, back, table, alpha, tape, keep)
        for c in range(layers):
            sums[c] = 0.0
            for j in range(states):
                sums[c] += alpha[j * stride + c]
            ends[b, c] = to_log(sums[c] * alpha[scales + c], alpha[exponents + c]) + offset * (length - 1)
            closing[c] = ends[b, c] + scores.final[b % len(scores.final), c]
        totals[b] = normalise(closing)
        if not keep:
            continue
        message, moved = filled(rows * stride, 0.0, zero), filled(rows * stride + margin, 0.0, zero)
        masses, pulled = filled(rows * pitch, 0.0, zero), filled(rows * pitch, 0.0, zero)
        work = message, moved, masses, pulled, filled(rows * rows * width(zero), 0.0, zero)
        used, plain, out = np.zeros((rows, rows, width(zero))), upstream.size == 0, grads.emissions[b]
        for c in range(layers):
            if ends[b, c] > NEVER:
                grads.final[b, c] = closing[c] if plain else upstream[b, c]
                for j in range(states):
                    message[j * stride + c] = grads.final[b, c] / sums[c]
        for begin in range((length - 1) // block * block, -1, -block):
            end = min(begin + block, length)
            if end < length:
                copy(alpha, 0, saved, begin // block * size, size)
                _likelihoods(emissions, begin, end, *frames)
                _advance(begin, end, shape, frames, back, table, alpha, tape, keep)
            tilts[b] += _retreat(begin, end, shape, frames[0], ahead, slope, tape, work, used, plain, out)
        for i in range(states):
            for j in range(states):
                for lane in range(width(zero)):
                    grads.transitions[b, i, j] += used[i, j, lane] * ahead[i * rows + j]
