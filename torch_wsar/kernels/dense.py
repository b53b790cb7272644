"""Forward-backward on a well-mixed dense chain: scaled probabilities, lanes across states."""

import numpy as np

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.jit import Array, inline, kernel, loop
from torch_wsar.kernels.products import ROWS, multiply
from torch_wsar.kernels.simd import (
    WIDTH,
    Lanes,
    at,
    fill,
    fma,
    lane_max,
    lane_sum,
    load,
    maximum,
    store,
    zeros,
)
from torch_wsar.kernels.wide import LN2, NEVER, from_log, pow2, split

# Frames whose likelihoods are made together, just before use, while they fit the first cache.
_CHUNK = 64


@loop
def scaled_matrices(transitions: Array, stride: int, ahead: Array, back: Array) -> float:
    """Fill in ``exp(transitions - shift)`` and its transpose, and return the shift."""
    states, shift = len(transitions), NEVER
    for i in range(states * states):
        shift = max(shift, load(transitions, i, 0.0))
    for i in range(states):
        for j in range(states):
            mantissa, exponent = from_log(transitions[i, j] - shift)
            ahead[i * stride + j] = back[j * stride + i] = mantissa * pow2(exponent)
    return shift


@inline
def _vector_product(
    vector: Array, offset: int, matrix: Array, column: int, stride: int, states: int
) -> Lanes:
    """Eight columns of ``vector @ matrix``, as four sums so that none waits for the last."""
    a = b = c = d = zeros()
    for i in range(0, states, ROWS):
        row = i * stride + column
        a = fma(at(vector, offset + i), load(matrix, row, a), a)
        b = fma(at(vector, offset + i + 1), load(matrix, row + stride, a), b)
        c = fma(at(vector, offset + i + 2), load(matrix, row + 2 * stride, a), c)
        d = fma(at(vector, offset + i + 3), load(matrix, row + 3 * stride, a), d)
    return (a + b) + (c + d)


@inline
def _likelihoods(
    emissions: Array, first: int, last: int, length: int, initial: Array, final: Array, out: Array, base: int
) -> float:
    """Write ``exp(emissions - top)`` for a chunk of frames, and return the sum of the tops."""
    states = emissions.shape[1]
    stride, whole, total, zero = padded(states), states // WIDTH * WIDTH, 0.0, zeros()
    for t in range(first, last):
        row = base + (t - first) * stride
        for k in range(0, whole, WIDTH):
            store(out, row + k, load(emissions, t * states + k, zero))
        for k in range(whole, stride):
            store(out, row + k, load(emissions, t * states + k, 0.0) if k < states else NEVER)
        if t == 0:
            for k in range(states):
                out[row + k] += initial[k]
        if t == length - 1:
            for k in range(states):
                out[row + k] += final[k]
    for row in range(base, base + (last - first) * stride, stride):
        tops = fill(NEVER, zero)
        for k in range(0, stride, WIDTH):
            tops = maximum(load(out, row + k, zero), tops)
        top = lane_max(tops)
        total += top
        for k in range(0, stride, WIDTH):
            store(out, row + k, load(out, row + k, zero) - top)
    for i in range(base, base + (last - first) * stride, WIDTH):
        mantissa, exponent = from_log(load(out, i, zero))
        store(out, i, mantissa * pow2(exponent))
    return total


@loop
def _forward(
    emissions: Array,
    length: int,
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
    states = emissions.shape[1]
    stride, zero = padded(states), zeros()
    shift, powers, total, previous = 0.0, 0.0, 1.0, 0
    for first in range(0, length, _CHUNK):
        last, base = min(length, first + _CHUNK), first * stride if keep else 0
        shift += _likelihoods(emissions, first, last, length, initial, final, weights, base)
        if shift == NEVER:
            break
        for t in range(first, last):
            row, sums = base + (t - first) * stride, zero
            # Scaling by the last frame's sum keeps this frame's off the critical path.
            _, exponent = split(total)
            scale = pow2(-exponent)
            powers += exponent
            for k in range(0, stride, WIDTH):
                value = load(weights, row + k, zero) * scale
                store(weights, row + k, value)
                if t > 0:
                    value = value * _vector_product(alpha, previous, ahead, k, stride, states)
                store(alpha, row + k, value)
                sums = sums + value
            total, previous = lane_sum(sums), row
    return shift + powers * LN2, total


@loop
def _backward(
    length: int, total: float, back: Array, alpha: Array, weights: Array, out: Array, ends: Array
) -> None:
    """Write the marginals, and scale ``weights`` by the backward message for the pair counts."""
    states = out.shape[1]
    stride, zero = padded(states), zeros()
    for t in range(length - 1, -1, -1):
        row = t * stride
        for k in range(0, stride, WIDTH):
            if t == length - 1:
                message = fill(1.0 / total, zero)
            else:
                message = _vector_product(weights, row + stride, back, k, stride, states)
            store(weights, row + k, load(weights, row + k, zero) * message)
            marginal = load(alpha, row + k, zero) * message
            if t == 0:
                store(ends, k, marginal)
            if t == length - 1:
                store(ends, stride + k, marginal)
            if k + WIDTH <= states:
                store(out, t * states + k, marginal)
            else:
                store(ends, 2 * stride, marginal)
                for lane in range(states - k):
                    store(out, t * states + k + lane, at(ends, 2 * stride + lane))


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
    stride, keep = padded(states), d_emissions.size > 0
    size = (frames if keep else _CHUNK) * stride
    alpha, weights, ends = aligned(size), aligned(size), aligned(2 * stride + WIDTH)
    ahead, back = filled(stride * stride, 0.0), filled(stride * stride, 0.0)
    pairs, shift = aligned(stride * stride), 0.0
    for b in range(first, last):
        length = lengths[b]
        if b == first or len(transitions) > 1:
            shift = scaled_matrices(transitions[b % len(transitions)], stride, ahead, back)
        scale, total = _forward(
            emissions[b],
            length,
            initial[b % len(initial)],
            final[b % len(final)],
            ahead,
            alpha,
            weights,
            keep,
        )
        values[b] = scale + np.log(total) + shift * (length - 1)
        if not keep:
            continue
        used = length if scale > NEVER else 0
        for i in range((b * frames + used) * states, (b + 1) * frames * states):
            store(d_emissions, i, 0.0)
        if used == 0:
            continue
        _backward(length, total, back, alpha, weights, d_emissions[b], ends)
        for k in range(states):
            d_initial[b, k], d_final[b, k] = ends[k], ends[stride + k]
        for t in range(0, length - 1, 2 * _CHUNK):
            count, row = min(2 * _CHUNK, length - 1 - t), t * stride
            multiply(
                (pairs, 0, stride),
                (alpha, row, 1, stride),
                (weights, row + stride, stride),
                states,
                count,
                stride,
            )
            for i in range(states):
                for j in range(states):
                    d_transitions[b, i, j] += at(pairs, i * stride + j) * at(ahead, i * stride + j)
