"""The simulated problems of Lake's thesis, chapter 6. Its Norm(0, 1/2) is read as a deviation of 1/2."""

from collections.abc import Callable

import numpy as np

from torch_wsar.arrays import Array

_NOISE = 0.5
_SHAPES: tuple[Callable[[Array], Array], ...] = (
    np.sin,
    lambda t: np.sin(t) + np.sin(t / 2),
    lambda t: np.clip(np.tan(t / 4), -2, 2),
    lambda t: np.maximum(0, 2 * np.cos(t / 4)),
)


def trick_coin(
    rng: np.random.Generator, flips: int = 500, tails: float = 0.9, swap: float = 0.05
) -> tuple[Array, Array]:
    """Section 6.1: flips (1 for tails), and whether the biased coin made each."""
    biased = (rng.integers(2) + np.cumsum(rng.random(flips) < swap)) % 2
    return (rng.random(flips) < np.where(biased, tails, 0.5)).astype(np.int64), biased


def embedded_sine(rng: np.random.Generator) -> tuple[Array, Array]:
    """Section 6.2: ``[time, 1]`` noise with a sine in its middle part, and where that part is."""
    start, stop, end = np.cumsum(100 * rng.beta(5, 5, 3) + 10).astype(int)
    t = np.arange(1, end + 1)
    inside = (t > start) & (t <= stop)
    return (np.sin(t) * inside + rng.normal(0, _NOISE, end))[:, None], inside


def recurrent_shapes(rng: np.random.Generator, each: int = 10) -> tuple[list[Array], Array]:
    """Section 6.3: ``[time, 1]`` noisy stretches of four periodic functions, and which each is."""
    shapes, sequences = np.repeat(np.arange(len(_SHAPES)), each), []
    for shape in shapes:
        t = rng.integers(201) + np.arange(rng.geometric(0.1) + 51)
        sequences.append((_SHAPES[shape](t) + rng.normal(0, _NOISE, len(t)))[:, None])
    return sequences, shapes
