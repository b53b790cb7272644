"""Window statistics against tsfel's functions, called directly, which is its fastest route."""

from collections.abc import Iterator

import numpy as np
import tsfel

from benchmarks.harness import Row, timed
from torch_wsar.data import window_statistics


def rows() -> Iterator[Row]:
    windows = np.random.default_rng(0).normal(size=(1400, 50))
    shared = (tsfel.zero_cross, tsfel.pk_pk_distance, tsfel.rms, tsfel.kurtosis, tsfel.skewness)

    def theirs() -> np.ndarray:
        return np.array([[function(window) for function in shared] for window in windows])

    # tsfel gives the excess kurtosis.
    np.testing.assert_allclose(
        window_statistics(windows, 50)[:, :5], theirs() + np.array([0, 0, 0, 3, 0]), atol=1e-9
    )
    ours, other = timed(lambda: window_statistics(windows, 50), theirs)
    yield Row("8 statistics of 1,400 windows", ours, other / ours, "× tsfel on the 5 it shares", at_least=10)
