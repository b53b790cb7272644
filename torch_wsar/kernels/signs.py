"""``[batch, time, states]`` scores plus ``[batch or 1, 1, 2, states]``, and the gradient of that."""

from torch_wsar.kernels.access import load_first, store_first
from torch_wsar.kernels.jit import Array, kernel
from torch_wsar.kernels.simd import width, zeros


@kernel("")
def add_signs(scores: Array, signs: Array, signed: Array) -> None:
    (batch, frames, states), zero = scores.shape, zeros(scores)
    for b in range(batch):
        own = b % len(signs) * 2 * states
        for k in range(0, states, width(zero)):
            minus = load_first(signs, own + k, states - k, zero)
            plus = load_first(signs, own + states + k, states - k, zero)
            for row in range(b * frames * states, (b + 1) * frames * states, states):
                values = load_first(scores, row + k, states - k, zero)
                store_first(signed, 2 * row + k, states - k, values + minus)
                store_first(signed, 2 * row + states + k, states - k, values + plus)


@kernel("")
def sum_signs(signed: Array, scores: Array, signs: Array) -> None:
    """``signs`` is float64, and is added to."""
    (batch, frames, states), zero = scores.shape, zeros(0.0)
    for b in range(batch):
        own = b % len(signs) * 2 * states
        for k in range(0, states, width(zero)):
            minuses = load_first(signs, own + k, states - k, zero)
            pluses = load_first(signs, own + states + k, states - k, zero)
            for row in range(b * frames * states, (b + 1) * frames * states, states):
                minus = load_first(signed, 2 * row + k, states - k, zero)
                plus = load_first(signed, 2 * row + states + k, states - k, zero)
                store_first(scores, row + k, states - k, minus + plus)
                minuses, pluses = minuses + minus, pluses + plus
            store_first(signs, own + k, states - k, minuses)
            store_first(signs, own + states + k, states - k, pluses)
