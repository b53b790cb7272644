"""Forward-backward on a well-mixed dense chain: scaled probabilities, lanes across states."""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, store, store_first
from torch_wsar.kernels.buffers import RESCALE_EVERY, aligned, filled, padded
from torch_wsar.kernels.jit import Array, inline, kernel, loop
from torch_wsar.kernels.products import ROWS, multiply
from torch_wsar.kernels.simd import (
    Lanes,
    fill,
    fma,
    fold_sum,
    lane_max,
    maximum,
    minimum,
    width,
    zeros,
)
from torch_wsar.kernels.wide import LN2, NEVER, from_log, reciprocal, rescaler, scaled, split

#: Frames whose likelihoods are made together, just before use, while they fit the first cache.
CHUNK = 64


class Walk(NamedTuple):
    """The frames of a sequence, in the order of the recursion."""

    origin: int
    step: int  #: 1, or -1 to run against time.
    length: int


@loop
def scaled_matrices(transitions: Array, stride: int, ahead: Array, back: Array) -> float:
    """Fill in ``exp(transitions - shift)`` and its transpose, and return the shift."""
    states, shift = len(transitions), NEVER
    for i in range(states * states):
        shift = max(shift, load(transitions, i, 0.0))
    for i in range(states):
        for j in range(states):
            mantissa, exponent = from_log(transitions[i, j] - shift)
            ahead[i * stride + j] = back[j * stride + i] = scaled(mantissa, exponent)
    return shift


@inline
def _vector_product(
    vector: Array, offset: int, matrix: Array, column: int, stride: int, states: int
) -> Lanes:
    """One vector of columns of ``vector @ matrix``, as four sums so that none waits for the last."""
    a = b = c = d = zeros(matrix)
    for i in range(0, states, ROWS):
        row = i * stride + column
        a = fma(at(vector, offset + i), load(matrix, row, a), a)
        b = fma(at(vector, offset + i + 1), load(matrix, row + stride, a), b)
        c = fma(at(vector, offset + i + 2), load(matrix, row + 2 * stride, a), c)
        d = fma(at(vector, offset + i + 3), load(matrix, row + 3 * stride, a), d)
    return (a + b) + (c + d)


@inline
def _likelihoods(
    emissions: Array,
    walk: Walk,
    first: int,
    last: int,
    initial: Array,
    final: Array,
    out: Array,
    base: int,
    stride: int,
) -> float:
    """Write ``exp(emissions - top)`` for a chunk of frames, and return the sum of the tops."""
    states, zero = emissions.shape[1], zeros(out)
    never, total = fill(NEVER, zero), 0.0
    for t in range(first, last):
        row, frame, tops = base + (t - first) * stride, (walk.origin + walk.step * t) * states, never
        for k in range(0, stride, width(zero)):
            scores = load_first(emissions, frame + k, states - k, never)
            if t == 0:
                scores = scores + load_first(initial, k, states - k, zero)
            if t == walk.length - 1:
                scores = scores + load_first(final, k, states - k, zero)
            store(out, row + k, scores)
            tops = maximum(scores, tops)
        top = lane_max(tops)
        total += top
        for k in range(0, stride, width(zero)):
            store(out, row + k, load(out, row + k, zero) - top)
    for i in range(base, base + (last - first) * stride, width(zero)):
        mantissa, exponent = from_log(load(out, i, zero))
        store(out, i, scaled(mantissa, exponent))
    return total


@inline
def _advance(
    first: int, last: int, base: int, previous: int, total: Lanes, arrays: Any, states: int, stride: int
) -> tuple[Lanes, Lanes]:
    """Go through a chunk that begins at ``base``. Returns its last scaled sum and the powers taken out."""
    (ahead, alpha, weights), zero = arrays, zeros(total)
    powers = zero
    for t in range(first, last):
        row, sums = base + (t - first) * stride, zero
        # Scaling by the last frame's sum keeps this frame's off the critical path.
        scale, powers = rescaler(total), powers + split(total)[1]
        for k in range(0, stride, width(zero)):
            value = load(weights, row + k, zero) * scale
            store(weights, row + k, value)
            if t > 0:
                value = value * _vector_product(alpha, previous, ahead, k, stride, states)
            store(alpha, row + k, value)
            sums = sums + value if k else value
        total, previous = fold_sum(sums, 1), row
    return total, powers


@loop
def forward(
    emissions: Array,
    walk: Walk,
    initial: Array,
    final: Array,
    ahead: Array,
    alpha: Array,
    weights: Array,
    keep: bool,
) -> tuple[float, float]:
    """Return the log of the scale and the last frame's scaled sum.

    ``weights`` ends up holding the factor that took each predicted mass to ``alpha``. Unless
    ``keep``, both arrays are rings of one chunk.
    """
    states, zero, arrays = emissions.shape[1], zeros(alpha), (ahead, alpha, weights)
    stride, lanes, total, shift, previous = padded(states, zero), width(zero), fill(1.0, zero), 0.0, 0
    for first in range(0, walk.length, CHUNK):
        last, base = min(walk.length, first + CHUNK), first * stride if keep else 0
        if stride == lanes:  # The same calls, but with a constant, for which the compiler drops their loops.
            shift += _likelihoods(emissions, walk, first, last, initial, final, weights, base, lanes)
            total, powers = _advance(first, last, base, previous, total, arrays, states, lanes)
        else:
            shift += _likelihoods(emissions, walk, first, last, initial, final, weights, base, stride)
            total, powers = _advance(first, last, base, previous, total, arrays, states, stride)
        if shift == NEVER:
            break
        shift += LN2 * lane_max(powers)
        previous = base + (last - first - 1) * stride
    return shift, np.float64(lane_max(total))


@inline
def _retreat(first: int, last: int, walk: Walk, arrays: Any, out: Array, stride: int) -> None:
    (closing, back, alpha, weights), states = arrays, out.shape[1]
    zero = zeros(alpha)
    for t in range(last - 1, first - 1, -1):
        row, frame, sums = t * stride, (walk.origin + walk.step * t) * states, zero
        for k in range(0, stride, width(zero)):
            if t == walk.length - 1:
                message = load(closing, k, zero)
            else:
                message = _vector_product(weights, row + stride, back, k, stride, states)
            store(weights, row + k, load(weights, row + k, zero) * message)
            marginal = load(alpha, row + k, zero) * message
            store_first(out, frame + k, states - k, minimum(marginal, 1.0))
            sums = sums + marginal
        if t % RESCALE_EVERY == 0:
            scale = reciprocal(fold_sum(sums, 1))
            for k in range(0, stride, width(zero)):
                store(weights, row + k, load(weights, row + k, zero) * scale)


@loop
def backward(
    walk: Walk,
    closing: Array,
    matrices: tuple[Array, ...],
    alpha: Array,
    weights: Array,
    out: Array,
    used: Array,
) -> None:
    """From the last frame's message, write the marginals and add the transitions' expected uses to ``used``.

    ``matrices`` are the scaled transitions, their transpose and room for a third.
    """
    states, zero = out.shape[1], zeros(alpha)
    stride, (ahead, back, pairs) = padded(states, zero), matrices
    for first in range((walk.length - 1) // CHUNK * CHUNK, -1, -CHUNK):
        last = min(walk.length, first + CHUNK)
        count, base = min(last, walk.length - 1) - first, first * stride
        if stride == width(zero):  # As in ``forward``.
            _retreat(first, last, walk, (closing, back, alpha, weights), out, width(zero))
        else:
            _retreat(first, last, walk, (closing, back, alpha, weights), out, stride)
        multiply(
            (pairs, 0, stride),
            (alpha, base, 1, stride),
            (weights, base + stride, stride),
            states,
            count,
            stride,
        )
        for i in range(states):
            for j in range(states):
                pair = at(pairs, i * stride + j) * at(ahead, i * stride + j)
                store(used, i * states + j, at(used, i * states + j) + pair)


@kernel("dense chain")
def dense_chain(
    first: int,
    last: int,
    emissions: Array,
    transitions: Array,
    initial: Array,
    final: Array,
    lengths: Array,
    values: Array,
    d_emissions: Array,
    d_transitions: Array,
    d_initial: Array,
    d_final: Array,
) -> None:
    """Log-partitions of sequences ``first`` to ``last``, and gradients unless those are empty."""
    frames, states = emissions.shape[1:]
    zero, keep = zeros(emissions), d_emissions.size > 0
    stride = padded(states, zero)
    size = (frames if keep else CHUNK) * stride
    alpha, weights, closing = aligned(size, zero), aligned(size, zero), aligned(stride, zero)
    ahead, back = filled(stride * stride, 0.0, zero), filled(stride * stride, 0.0, zero)
    pairs, shift = aligned(stride * stride, zero), 0.0
    for b in range(first, last):
        walk = Walk(0, 1, lengths[b])
        if b == first or len(transitions) > 1:
            shift = scaled_matrices(transitions[b % len(transitions)], stride, ahead, back)
        opening, ending = initial[b % len(initial)], final[b % len(final)]
        scale, total = forward(emissions[b], walk, opening, ending, ahead, alpha, weights, keep)
        values[b] = scale + np.log(total) + shift * (walk.length - 1)
        if not keep:
            continue
        used = walk.length if scale > NEVER else 0
        for i in range((b * frames + used) * states, (b + 1) * frames * states):
            store(d_emissions, i, 0.0)
        if used == 0:
            continue
        for k in range(stride):
            store(closing, k, 1.0 / total)
        backward(walk, closing, (ahead, back, pairs), alpha, weights, d_emissions[b], d_transitions[b])
        for k in range(states):
            d_initial[b, k], d_final[b, k] = d_emissions[b, 0, k], d_emissions[b, used - 1, k]
