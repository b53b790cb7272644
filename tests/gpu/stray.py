"""A kernel that stores wherever it is told to."""

import triton
import triton.language as tl


@triton.jit
def store_at(values, places):
    tl.store(values + tl.load(places + tl.arange(0, 2)), 1.0)
