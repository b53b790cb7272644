"""Sums of log-scores, and how a gradient divides among their terms.

Logs are float64, so a path loses no digits however far behind it falls. Only their differences go through
``exp``, in the floats that ``sums`` names: "float32" or "float64". With "best" a sum is its largest term,
which takes the whole gradient. The gradient in the emissions is then the best path.
"""

import triton
import triton.language as tl

NEVER = tl.constexpr(float("-inf"))


@triton.jit
def weigh(terms: tl.tensor, top: tl.tensor, sums: tl.constexpr) -> tl.tensor:
    """``exp(terms - top)``, which is zero if all terms are impossible."""
    gap = terms - tl.where(top > NEVER, top, 0.0)
    if sums == "float32":
        gap = gap.to(tl.float32)
    return tl.exp(gap)


@triton.jit
def to_log(top: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """The largest term weighs one, unless it is impossible."""
    return top + tl.log(tl.maximum(weight, 1.0))


@triton.jit
def log_add(first: tl.tensor, second: tl.tensor, sums: tl.constexpr) -> tl.tensor:
    top = tl.maximum(first, second)
    if sums != "best":
        top = top + tl.log(1.0 + weigh(tl.minimum(first, second), top, sums))
    return top


@triton.jit
def log_sum(terms: tl.tensor, axis: tl.constexpr, sums: tl.constexpr) -> tl.tensor:
    top = tl.max(terms, axis)
    if sums != "best":
        top = to_log(top, tl.sum(weigh(terms, tl.expand_dims(top, axis), sums), axis))
    return top


@triton.jit
def split(flow: tl.tensor, first: tl.tensor, second: tl.tensor, sums: tl.constexpr) -> tl.tuple:
    """The gradients of :func:`log_add`'s two terms, given its own."""
    if sums == "best":
        smaller = tl.zeros_like(flow)
    else:
        weight = weigh(tl.minimum(first, second), tl.maximum(first, second), sums)
        smaller = flow * (weight / (1.0 + weight))
    larger = flow - smaller
    return tl.where(first >= second, larger, smaller), tl.where(first >= second, smaller, larger)


@triton.jit
def shares(terms: tl.tensor, position: tl.tensor, axis: tl.constexpr, sums: tl.constexpr) -> tl.tensor:
    """Each term's part of :func:`log_sum`. ``position`` counts along the axis."""
    if sums == "best":
        parts = (position == tl.expand_dims(tl.argmax(terms, axis), axis)).to(tl.float64)
    else:
        # Normalised in float64, so that the posterior still sums to one after a million frames.
        weights = weigh(terms, tl.expand_dims(tl.max(terms, axis), axis), sums).to(tl.float64)
        parts = weights * tl.expand_dims(1.0 / tl.maximum(tl.sum(weights, axis), 1.0), axis)
    return parts


@triton.jit
def add_to(address: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """The addresses must differ from one another."""
    total = tl.load(address, mask, 0.0) + values
    tl.debug_barrier()
    tl.store(address, total, mask)
    tl.debug_barrier()
