"""Join the two halves of a count.

A frame costs as much as there are counts so far. So it is half the work to count each half of a sequence
from its own end, and then to add the two counts, which is a convolution of wide numbers.
"""

from typing import NamedTuple

from torch_wsar.kernels.access import at, load, store
from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.jit import Array, helper, loop
from torch_wsar.kernels.layer_steps import Shape, WayBack, mass_rows
from torch_wsar.kernels.products import multiply
from torch_wsar.kernels.simd import fill, fma, maximum, width, zeros
from torch_wsar.kernels.wide import NEVER, scaled


class Joint(NamedTuple):
    """The mass of each total count, as ``sums * 2 ** tops``."""

    sums: Array
    tops: Array


@loop
def _normalise_layers(alpha: Array, shape: Shape, out: Array) -> None:
    """The states' rows times their layers' scales."""
    zero, scales = zeros(alpha), mass_rows(shape)[1]
    for j in range(shape.rows):
        for c in range(0, shape.stride, width(zero)):
            i = j * shape.stride + c
            store(out, i, load(alpha, i, zero) * load(alpha, scales + c, zero))


@helper
def join(first: Array, second: Array, shape: Shape, ahead: Array) -> Joint:
    """From the two halves' last mass. The result has room for every sum of their rows' places."""
    states, layers, _, rows, stride, _, _ = shape
    zero, (exponents, scales, _) = zeros(first), mass_rows(shape)
    lanes, size = width(zero), padded(layers, zero)
    # What each state of the first half leads to. A read may begin or end a vector outside a row.
    rest, pitch = aligned(rows * stride, zero), size + lanes
    onward, powers = filled(rows * pitch + lanes, 0.0, zero), filled(pitch + lanes, NEVER, zero)
    _normalise_layers(second, shape, rest)
    multiply((onward, lanes, pitch), (ahead, 0, rows, 1), (rest, 0, stride), rows, states, size)
    for c in range(0, size, lanes):
        store(powers, lanes + c, load(second, exponents + c, zero))
    joint = Joint(aligned(2 * size, zero), aligned(2 * size, zero))
    for n in range(0, 2 * size, lanes):
        counts, top, total = range(max(0, n - size + 1), min(layers, n + lanes)), fill(NEVER, zero), zero
        for c in counts:
            top = maximum(load(powers, lanes + n - c, zero) + at(first, exponents + c), top)
        for c in counts:
            product, scale = zero, at(first, scales + c)
            for j in range(states):
                mass = at(first, j * stride + c) * scale
                product = fma(mass, load(onward, j * pitch + lanes + n - c, zero), product)
            gap = load(powers, lanes + n - c, zero) + at(first, exponents + c) - top
            total = total + scaled(product, gap)
        store(joint.sums, n, total)
        store(joint.tops, n, top)
    return joint


@helper
def part(own: Array, other: Array, shape: Shape, ahead: Array, seeds: Joint, work: WayBack) -> None:
    """Start one half on its way back. ``seeds.sums`` is the gradient in the joint's sums."""
    states, layers, _, rows, stride, _, _ = shape
    zero, (exponents, scales, _) = zeros(own), mass_rows(shape)
    lanes, size = width(zero), padded(layers, zero)
    rest, weights = aligned(rows * stride, zero), aligned(layers * lanes, zero)
    _normalise_layers(other, shape, rest)
    for c in range(0, size, lanes):
        powers, scale = load(own, exponents + c, zero), load(own, scales + c, zero)
        for d in range(layers):
            gap = powers + at(other, exponents + d) - load(seeds.tops, c + d, zero)
            store(weights, d * lanes, scaled(load(seeds.sums, c + d, zero), gap) * scale)
        multiply((work.pulled, c, work.pitch), (rest, 0, stride, 1), (weights, 0, lanes), rows, layers, lanes)
    multiply((work.message, 0, stride), (ahead, 0, rows, 1), (work.pulled, 0, work.pitch), rows, states, size)
