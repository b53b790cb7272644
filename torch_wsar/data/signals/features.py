"""Hand-made window features: those of HAR-MIL, and those of the two papers' baselines."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal, special

from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.windows import take_windows, unbroken, window_starts
from torch_wsar.kernels.jit import Array

STATISTICS = (
    "zero crossings",
    "peak to peak",
    "rms",
    "kurtosis",
    "skewness",
    "crest factor",
    "rms velocity",
    "entropy",
)
SIGNALS = (
    *(f"{part} {axis}" for part in ("raw", "gravity", "body") for axis in ("x", "y", "z", "magnitude")),
    "body vertical",
    "body horizontal",
)
_CUTOFF = 0.6
_WINDOWS_AT_ONCE = 2048


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


def _mean_product(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...t,...t->...", a, b) / a.shape[-1])


def window_statistics(windows: Array, rate: float) -> Array:
    """The eight :data:`STATISTICS` over the last axis. What a constant window leaves undefined is zero."""
    x = np.ascontiguousarray(windows, np.float64)
    high, low = x.max(-1), x.min(-1)
    # Rounding makes a constant window ripple after filtering; its shape would be pure noise.
    centred = (x - x.mean(-1, keepdims=True)) * (high - low > 1e-9 * np.abs(high))[..., None]
    square = centred * centred
    variance, rms, velocity = square.mean(-1), np.sqrt(_mean_product(x, x)), x.cumsum(-1) / rate
    spectrum = fft.rfft(centred)[..., 1:]
    power = spectrum.real**2 + spectrum.imag**2
    positive = x >= 0
    return np.stack(
        [
            (positive[..., 1:] != positive[..., :-1]).sum(-1),
            high - low,
            rms,
            _ratio(_mean_product(square, square), variance**2),
            _ratio(_mean_product(square, centred), variance**1.5),
            _ratio(high, rms),
            np.sqrt(_mean_product(velocity, velocity)),
            special.entr(_ratio(power, power.sum(-1, keepdims=True))).sum(-1) / np.log(2),
        ],
        -1,
    )


def sensor_signals(xyz: Array, rate: float) -> Array:
    """``[time, 14]`` :data:`SIGNALS` from an unbroken ``[time, 3]``; gravity is what lies below 0.6 Hz."""
    if rate <= 2 * _CUTOFF:
        raise DataError(
            f"Gravity cannot be split off at {rate:g} Hz: the rate must be above {2 * _CUTOFF} Hz."
        )
    raw = xyz.astype(np.float64)
    gravity = signal.sosfiltfilt(
        signal.butter(3, _CUTOFF, fs=rate, output="sos"),
        raw,
        axis=0,
        padtype="even",
        padlen=min(len(raw) - 1, int(3 * rate)),
    )
    body = np.where(np.abs(raw - gravity) > 1e-9 * np.abs(raw), raw - gravity, 0.0)
    sizes = [np.linalg.norm(part, axis=1, keepdims=True) for part in (raw, gravity, body)]
    vertical = _ratio((body * gravity).sum(1, keepdims=True), sizes[1])
    return np.concatenate(
        [
            raw,
            sizes[0],
            gravity,
            sizes[1],
            body,
            sizes[2],
            vertical,
            np.sqrt(np.maximum(sizes[2] ** 2 - vertical**2, 0)),
        ],
        1,
    )


class SensorBags(NamedTuple):
    starts: Array  #: [windows] each window's first row.
    size: int  #: Rows in a window.
    bags: Array  #: [windows, sensors, 112]; NaN for a sensor that is missing from a window.
    stuck: Array  #: [windows, sensors] true where all three axes hold one value throughout.


def bags_of_sensors(
    recording: Recording, sensors: Mapping[str, Sequence[str]], seconds: float = 1.0, overlap: float = 0.5
) -> SensorBags:
    """One bag for each window, and in it one instance for each sensor, named by its three channels."""
    size = round(seconds * recording.rate)
    if size < 2 or not 0 <= overlap < 1:
        raise DataError(
            f"A window of {seconds:g} s at {recording.rate:.4g} Hz must hold two samples, and overlap "
            f"({overlap}) must be in [0, 1)."
        )
    starts = window_starts(recording, size, max(1, int(size * (1 - overlap))))
    bags = np.full((len(starts), len(sensors), len(SIGNALS) * len(STATISTICS)), np.nan, np.float32)
    stuck, margin = np.zeros(bags.shape[:2], bool), int(20 * recording.rate)
    for s, (name, channels) in enumerate(sensors.items()):
        if len(channels) != 3:
            raise DataError(
                f"The sensor {name!r} has the channels {list(channels)}, but needs exactly three: x, y and z."
            )
        xyz = recording.select(channels).values
        for first, last in unbroken(recording, np.isfinite(xyz).all(1)):
            inside = np.flatnonzero((starts >= first) & (starts + size <= last))
            for own in (inside[i : i + _WINDOWS_AT_ONCE] for i in range(0, len(inside), _WINDOWS_AT_ONCE)):
                low, high = max(first, starts[own[0]] - margin), min(last, starts[own[-1]] + size + margin)
                windows = take_windows(sensor_signals(xyz[low:high], recording.rate), starts[own] - low, size)
                statistics = window_statistics(windows, recording.rate)
                bags[own, s], stuck[own, s] = statistics.reshape(len(own), -1), ~statistics[:, :3, 1].any(1)
    return SensorBags(starts, size, bags, stuck)


def _bands(windows: Array, count: int) -> Array:
    magnitudes = np.abs(fft.rfft(windows - windows.mean(-1, keepdims=True)))[..., 1:]
    return np.stack([band.sum(-1) for band in np.array_split(magnitudes, count, -1)], -1)


def spectral_features(windows: Array) -> Array:
    """For mi-SVM: each channel's mean, log deviation and five log spectral bands, and the correlations."""
    centred, deviation = windows - windows.mean(-1, keepdims=True), windows.std(-1)
    i, j = np.triu_indices(windows.shape[1], 1)
    correlations = _ratio(_mean_product(centred[:, i], centred[:, j]), deviation[:, i] * deviation[:, j])
    bands = np.log(_bands(windows, 5) + 1e-2).reshape(len(windows), -1)
    return np.concatenate([windows.mean(-1), np.log(deviation + 1e-3), bands, correlations], 1)


def periodicity_features(windows: Array) -> Array:
    """Section 7.2.1 of Lake's thesis: autocorrelation peaks, mean, deviation, norm and ten spectral bands."""
    size = windows.shape[-1]
    lagged = fft.irfft(np.abs(fft.rfft(windows - windows.mean(-1, keepdims=True), 2 * size)) ** 2)[..., :size]
    lagged = _ratio(lagged, lagged[..., :1])
    middle = lagged[..., 1:-1]
    peaks = (middle > lagged[..., :-2]) & (middle > lagged[..., 2:])
    later = peaks & np.logical_or.accumulate(middle < 0, -1)
    first = np.take_along_axis(middle, later.argmax(-1)[..., None], -1)[..., 0] * later.any(-1)
    simple = [
        peaks.sum(-1),
        first,
        (middle * peaks).max(-1),
        windows.mean(-1),
        windows.std(-1),
        np.linalg.norm(windows, axis=-1),
    ]
    return np.concatenate([np.stack(simple, -1), _bands(windows, 10)], -1).reshape(len(windows), -1)
