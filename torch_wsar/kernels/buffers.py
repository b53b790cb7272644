"""Working arrays, laid out for vectors. They hold the same floats as ``like``."""

import sys
from typing import Any

import numpy as np
from numba import types

from torch_wsar.kernels.access import at, load, store
from torch_wsar.kernels.jit import Array, helper, inline, loop
from torch_wsar.kernels.simd import LINE, Lanes, dtype_of, width, zeros

#: A sum over time is moved to float64 this often, in frames, before float32 would lose its small terms.
DRAIN_EVERY = 256
#: Posterior weight is made to sum to 1 again this often, so that rounding cannot build up along a sequence.
RESCALE_EVERY = 16

_LINUX, _LARGE, _HUGE_PAGES = sys.platform == "linux", 4 << 20, 14
_madvise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


def lanes_of(array: Array) -> int:
    """The lanes in a vector of this array's floats, for code that is not compiled."""
    return LINE // array.itemsize


@inline
def padded(count: int, like: Lanes) -> int:
    lanes = width(zeros(like))
    return int((count + lanes - 1) // lanes * lanes)


@helper
def aligned(count: int, like: Lanes) -> Array:
    """Uninitialised floats that start on a cache line: a vector across two lines is slow."""
    spare = np.empty(count + width(zeros(like)), dtype_of(like))
    address = np.int64(spare.ctypes.data)
    if _LINUX and spare.nbytes >= _LARGE:  # As NumPy does. Faulting in small pages can outlast the kernel.
        _madvise(address - address % 4096, spare.nbytes, _HUGE_PAGES)
    skip = (-address % LINE) // spare.itemsize
    return spare[skip : skip + count]


@helper
def filled(count: int, value: float, like: Lanes) -> Array:
    out = aligned(count, like)
    for i in range(count):
        store(out, i, value)
    return out


@loop
def copy(target: Array, start: int, source: Array, first: int, count: int) -> None:
    for i in range(count):
        store(target, start + i, load(source, first + i, 0.0))


@loop
def drain(sums: Array, totals: Array, scale: float) -> None:
    """Add ``sums`` times ``scale`` to the float64 ``totals``, and clear them."""
    for i in range(sums.size):
        store(totals, i, at(totals, i) + at(sums, i) * scale)
        store(sums, i, 0.0)
