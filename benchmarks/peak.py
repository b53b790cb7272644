"""The machine's multiply-add peak: independent vector sums that never leave the registers."""

import numpy as np

from benchmarks.harness import timed
from torch_wsar.kernels.jit import kernel
from torch_wsar.kernels.simd import LINE, fma, lane_sum, zeros
from torch_wsar.kernels.threads import spread


@kernel("")
def _spin(steps: int, factor: float) -> float:
    a = zeros(np.float32(0))
    b, c, d, e, f = a + 1.0, a + 2.0, a + 3.0, a + 4.0, a + 5.0
    for _ in range(steps):
        a, b, c = fma(a, factor, factor), fma(b, factor, factor), fma(c, factor, factor)
        d, e, f = fma(d, factor, factor), fma(e, factor, factor), fma(f, factor, factor)
    return lane_sum(a + b + c + d + e + f)


def multiply_adds_per_second() -> float:
    steps = 20_000_000
    # The best of many, since a virtual machine's two cores are at times one.
    (seconds,) = timed(
        lambda: spread(lambda first, last: _spin(steps, 0.5), 2, 2, steps), budget=6, summary=min
    )
    return 2 * steps * 6 * (LINE // 4) / seconds
