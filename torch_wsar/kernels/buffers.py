"""Working arrays, laid out for vectors."""

import sys
from typing import Any

import numpy as np
from numba import types

from torch_wsar.kernels.jit import Array, helper, inline
from torch_wsar.kernels.simd import WIDTH, store

_LINUX, _LARGE, _HUGE_PAGES = sys.platform == "linux", 4 << 20, 14
_madvise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


@inline
def padded(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@helper
def aligned(count: int) -> Array:
    """Uninitialised floats that start on a cache line: a vector across two lines is slow."""
    spare = np.empty(count + WIDTH)
    address = np.int64(spare.ctypes.data)
    if _LINUX and 8 * count >= _LARGE:  # As NumPy does. Faulting in small pages can outlast the kernel.
        _madvise(address - address % 4096, 8 * count, _HUGE_PAGES)
    skip = (-address // 8) % WIDTH
    return spare[skip : skip + count]


@helper
def filled(count: int, value: float) -> Array:
    out = aligned(count)
    for i in range(count):
        store(out, i, value)
    return out
