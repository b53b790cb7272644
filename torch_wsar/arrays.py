"""NumPy's array type, and ways of cutting up a long axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

Array = NDArray[Any]


def runs(mask: Array) -> Array:
    """``[runs, 2]`` the first index of each run of true values, and the index after it."""
    return np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).reshape(-1, 2)


def bouts(events: Array, gap: float) -> list[Array]:
    """Sorted event times, cut wherever two are ``gap`` or more apart."""
    return np.split(events, np.flatnonzero(np.diff(events) >= gap) + 1) if len(events) else []


def pieces(frames: int, size: int, margin: int, name: str) -> Iterator[tuple[int, int, int, int]]:
    """Cut ``frames`` into pieces to keep, each with the wider range to work it out from."""
    for first in tqdm(range(0, frames, size), name, delay=2, mininterval=1, leave=False):
        last = min(frames, first + size)
        yield max(0, first - margin), first, last, min(frames, last + margin)
