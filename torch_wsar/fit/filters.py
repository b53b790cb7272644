"""SciPy's smoothing and peaks, along the first axis and with sizes that need not be whole."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from torch_wsar.arrays import Array


def moving_mean(values: Array, size: float, outside: str = "constant") -> Array:
    """``outside`` says what lies beyond the ends, as SciPy's ``mode`` does."""
    return np.asarray(uniform_filter1d(values, max(1, round(size)), 0, mode=outside))


def blur(values: Array, deviation: float) -> Array:
    return np.asarray(gaussian_filter1d(values, deviation, 0))


def peaks(values: Array, apart: float = 1.0) -> Array:
    """The local maxima, ends included, from the highest down; none within ``apart`` of a higher one."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    places = find_peaks(padded, distance=max(1, apart), plateau_size=1)[1]["left_edges"] - 1
    return np.asarray(places[np.argsort(-values[places], kind="stable")])
