"""A well-mixed dense chain whose frames are each negative or positive, run in many layers.

At every frame, mass stays in its layer or moves up by ``shift`` layers, with a score that depends
on the layer it lands in and on the frame's sign. With one layer for each count, that is the count
DP; with two for each quadrature node, the bag likelihood in linear time. Lanes run across layers,
and each layer has a wide exponent of its own, because counts differ by thousands of nats.
"""

from typing import NamedTuple

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.dense import scaled_matrices
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.products import ROWS, add_outer, multiply
from torch_wsar.kernels.simd import WIDTH, at, fma, lane_sum, load, maximum, store, zeros
from torch_wsar.kernels.wide import NEVER, from_logs, normalise, pow2, split, to_log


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


@inline
def _shape(states: int, layers: int, shift: int) -> tuple[int, int, int, int]:
    """Padded states, the margin before a row, the row's stride, and the size of a frame's tape."""
    rows, margin = (states + ROWS - 1) // ROWS * ROWS, padded(shift)
    stride = margin + padded(layers)
    stride += WIDTH * (1 - stride // WIDTH % 2)  # An odd number of lines spreads rows over the cache.
    return rows, margin, stride, (rows + 4) * stride


@kernel("")
def frame_size(states: int, layers: int, shift: int) -> int:
    return int(_shape(states, layers, shift)[3])


@inline
def _reach(t: int, layers: int, shift: int) -> int:
    """The layers that can hold mass after frame ``t``, in whole vectors."""
    return int(padded(min(layers, (t + 2) * shift)))


@helper
def _likelihoods(emissions: Array) -> tuple[Array, Array]:
    """Likelihoods relative to the best state of each frame and sign, and that state's exponent."""
    values, powers = from_logs(emissions)
    states = emissions.shape[2]
    tops = aligned(2 * len(emissions))
    for row in range(len(tops)):
        top = NEVER
        for i in range(row * states, (row + 1) * states):
            top = maximum(at(powers, i), top)
        for i in range(row * states, (row + 1) * states):
            store(values, i, at(values, i) * pow2(at(powers, i) - top))
        tops[row] = top
    return values, tops


@inline
def _emit(
    tape: Array,
    slot: int,
    values: Array,
    frame: int,
    states: int,
    rows: int,
    stride: int,
    shift: int,
    reach: int,
    alpha: Array,
    margin: int,
    sums: int,
) -> None:
    """Rebuild a frame's mass, and its sum in each layer, from the predictions and factors on tape."""
    zero, factors = zeros(), slot + rows * stride
    for c in range(0, reach, WIDTH):
        f0, f1 = load(tape, factors + c, zero), load(tape, factors + stride + c, zero)
        f2, f3 = load(tape, factors + 2 * stride + c, zero), load(tape, factors + 3 * stride + c, zero)
        total = zero
        for j in range(states):
            negative, positive, i = at(values, frame + j), at(values, frame + states + j), j * stride + c
            stayed = load(tape, slot + i, zero) * fma(negative, f0, positive * f1)
            value = fma(load(tape, slot + i - shift, zero), fma(negative, f2, positive * f3), stayed)
            store(alpha, margin + i, value)
            total = total + value
        store(alpha, sums + c, total)


@loop
def _advance(
    begin: int,
    end: int,
    states: int,
    layers: int,
    shift: int,
    values: Array,
    tops: Array,
    back: Array,
    weights: Array,
    powers: Array,
    alpha: Array,
    tape: Array,
    keep: bool,
) -> None:
    """Take ``alpha`` through some frames. After its states come rows of sums, exponents and scales."""
    rows, margin, stride, size = _shape(states, layers, shift)
    zero, sums = zeros(), margin + rows * stride
    exponents, scales = sums + stride, sums + 2 * stride
    for t in range(begin, end):
        slot, reach = margin + ((t - begin) * size if keep else 0), _reach(t, layers, shift)
        if t == 0:
            for j in range(states):
                for c in range(reach):
                    store(tape, slot + j * stride + c, 1.0)
        else:
            multiply((tape, slot, stride), (back, 0, rows, 1), (alpha, margin, stride), rows, states, reach)
        negative, positive = at(tops, 2 * t - 2 * begin), at(tops, 2 * t - 2 * begin + 1)
        for c in range(reach - WIDTH, -1, -WIDTH):  # Downwards: a layer reads the old one below it.
            own, below = load(alpha, exponents + c, zero), load(alpha, exponents + c - shift, zero)
            x0 = own + negative + load(powers, c, zero)
            x1 = own + positive + load(powers, stride + c, zero)
            x2 = below + negative + load(powers, 2 * stride + c, zero)
            x3 = below + positive + load(powers, 3 * stride + c, zero)
            top = maximum(maximum(x0, x1), maximum(x2, x3))
            own, below = load(alpha, scales + c, zero), load(alpha, scales + c - shift, zero)
            i = slot + rows * stride + c
            store(tape, i, own * load(weights, c, zero) * pow2(x0 - top))
            store(tape, i + stride, own * load(weights, stride + c, zero) * pow2(x1 - top))
            store(tape, i + 2 * stride, below * load(weights, 2 * stride + c, zero) * pow2(x2 - top))
            store(tape, i + 3 * stride, below * load(weights, 3 * stride + c, zero) * pow2(x3 - top))
            store(alpha, exponents + c, top)
        _emit(
            tape,
            slot,
            values,
            (t - begin) * 2 * states,
            states,
            rows,
            stride,
            shift,
            reach,
            alpha,
            margin,
            sums,
        )
        for c in range(0, reach, WIDTH):
            _, power = split(maximum(load(alpha, sums + c, zero), 1e-100))
            store(alpha, exponents + c, load(alpha, exponents + c, zero) + power)
            store(alpha, scales + c, pow2(zero - power))


@loop
def _retreat(
    begin: int,
    end: int,
    length: int,
    states: int,
    layers: int,
    shift: int,
    values: Array,
    ahead: Array,
    slope: Array,
    alpha: Array,
    tape: Array,
    message: Array,
    pulled: Array,
    pairs: Array,
    out: Array,
) -> float:
    """Go back through some frames. ``pulled`` is the gradient in the next frame's predictions."""
    rows, margin, stride, size = _shape(states, layers, shift)
    zero = tilt = zeros()
    for t in range(end - 1, begin - 1, -1):
        slot, reach, frame = margin + (t - begin) * size, _reach(t, layers, shift), (t - begin) * 2 * states
        factors = slot + rows * stride
        if t < length - 1:
            _emit(
                tape,
                slot,
                values,
                frame,
                states,
                rows,
                stride,
                shift,
                reach,
                alpha,
                margin,
                margin + rows * stride,
            )
            add_outer(pairs, (alpha, margin, stride), (pulled, 0, stride), rows, reach)
            multiply((message, 0, stride), (ahead, 0, rows, 1), (pulled, 0, stride), rows, states, reach)
        for j in range(states):
            negative, positive = at(values, frame + j), at(values, frame + states + j)
            negatives = positives = tilted = zero
            for c in range(0, reach, WIDTH):
                f0, f1 = load(tape, factors + c, zero), load(tape, factors + stride + c, zero)
                f2 = load(tape, factors + 2 * stride + c, zero)
                f3 = load(tape, factors + 3 * stride + c, zero)
                i = j * stride + c
                beta = load(message, i, zero)
                own, below = beta * load(tape, slot + i, zero), beta * load(tape, slot + i - shift, zero)
                negatives = fma(own, f0, fma(below, f2, negatives))
                part = fma(own, f1, below * f3)
                positives, tilted = positives + part, fma(part, load(slope, c, zero), tilted)
                store(pulled, i, beta * fma(negative, f0, positive * f1))
                store(message, i, beta * fma(negative, f2, positive * f3))
            store(out, (2 * t) * states + j, negative * lane_sum(negatives))
            store(out, (2 * t + 1) * states + j, positive * lane_sum(positives))
            tilt = fma(positive, tilted, tilt)
        for j in range(states):
            for i in range(j * stride, j * stride + reach, WIDTH):
                store(pulled, i, load(pulled, i, zero) + load(message, i + shift, zero))
    return float(lane_sum(tilt))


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
    frames, _, states = scores.emissions.shape[1:]
    layers, shift, keep = scores.final.shape[1], spec.shift, grads.emissions.size > 0
    rows, margin, stride, size = _shape(states, layers, shift)
    sums = margin + rows * stride
    exponents, scales = sums + stride, sums + 2 * stride
    tape = filled((block if keep else 1) * size + margin, 0.0)
    saved = aligned((frames + block - 1) // block * size if keep else 0)
    ahead, back, closing = filled(rows * rows, 0.0), filled(rows * rows, 0.0), aligned(layers)
    for b in range(first, last):
        length, emissions = lengths[b], scores.emissions[b]
        offset = scaled_matrices(scores.transitions[b % len(scores.transitions)], rows, ahead, back)
        table, slope, alpha = filled(4 * stride, NEVER), filled(stride, 0.0), filled(size, 0.0)
        for c in range(layers):
            slope[c] = spec.slope[b % len(spec.slope), c]
            for kind in range(4):
                table[kind * stride + c] = spec.table[b % len(spec.table), kind, c]
        weights, powers = from_logs(table)
        for c in range(-margin, stride - margin):
            alpha[exponents + c], alpha[scales + c] = 0.0 if 0 <= c < shift else NEVER, 1.0
        values = tops = slope
        for begin in range(0, length, block):
            for i in range(size if keep else 0):
                store(saved, begin // block * size + i, at(alpha, i))
            end = min(begin + block, length)
            values, tops = _likelihoods(emissions[begin:end])
            _advance(
                begin, end, states, layers, shift, values, tops, back, weights, powers, alpha, tape, keep
            )
        for c in range(layers):
            ends[b, c] = to_log(alpha[sums + c] * alpha[scales + c], alpha[exponents + c]) + offset * (
                length - 1
            )
            closing[c] = ends[b, c] + scores.final[b % len(scores.final), c]
        totals[b] = normalise(closing)
        if not keep:
            continue
        message, pulled = filled(rows * stride + margin, 0.0), filled(rows * stride, 0.0)
        pairs = filled(rows * rows * WIDTH, 0.0)
        for c in range(layers):
            if ends[b, c] > NEVER:
                grads.final[b, c] = upstream[b, c] if upstream.size > 0 else closing[c]
                for j in range(states):
                    message[j * stride + c] = grads.final[b, c] / alpha[sums + c]
        for begin in range((length - 1) // block * block, -1, -block):
            end = min(begin + block, length)
            if end < length:
                for i in range(size):
                    store(alpha, i, at(saved, begin // block * size + i))
                values, tops = _likelihoods(emissions[begin:end])
                _advance(
                    begin, end, states, layers, shift, values, tops, back, weights, powers, alpha, tape, keep
                )
            tilts[b] += _retreat(
                begin,
                end,
                length,
                states,
                layers,
                shift,
                values,
                ahead,
                slope,
                alpha,
                tape,
                message,
                pulled,
                pairs,
                grads.emissions[b],
            )
        for i in range(states):
            for j in range(states):
                used = lane_sum(load(pairs, (i * rows + j) * WIDTH, zeros()))
                grads.transitions[b, i, j] = used * ahead[i * rows + j]
