"""Hand-made window features: those of HAR-MIL, and those of the two papers' baselines."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal, special

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.windows import take_windows, unbroken, window_starts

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
_BAND_EDGES = (0, 0.5, 1.4, 2.5, 4, 7, 12.5)  # In Hz: from sway, through strides and steps, to impacts.
CONTEXT_FEATURES = 4 * (5 + len(_BAND_EDGES) - 1) + 6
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


def context_features(windows: Array, rate: float) -> Array:
    """:data:`CONTEXT_FEATURES` of ``[windows, 3, time]``: the level, shape and spectrum of each axis and of
    the magnitude, and their correlations. A second is too short to show a sway, or a whole stride.
    """
    x = np.concatenate([windows, np.linalg.norm(windows, axis=1, keepdims=True)], 1).astype(np.float64)
    size, centred = x.shape[-1], x - x.mean(-1, keepdims=True)
    deviation = centred.std(-1, keepdims=True)
    scaled, steps = _ratio(centred, deviation), np.diff(centred)
    steps = _ratio(steps, steps.std(-1, keepdims=True))
    bands = np.digitize(fft.rfftfreq(size, 1 / rate), _BAND_EDGES, right=True)[:, None] == np.arange(
        1, len(_BAND_EDGES)
    )
    power = np.abs(fft.rfft(centred * np.hanning(size))) ** 2 @ (bands / bands.sum(0).clip(1)) / size
    square, (i, j) = scaled * scaled, np.triu_indices(4, 1)
    parts = [
        x.mean(-1),
        np.log(deviation[..., 0] + 1e-6),
        _mean_product(square, scaled),
        np.log(_mean_product(square, square).clip(1)),
        _mean_product(steps * steps, steps),
        _mean_product(scaled[:, i], scaled[:, j]),
        np.log(power + 1e-12).reshape(len(x), -1),
    ]
    return np.concatenate(parts, 1)


def _surroundings(xyz: Array, middles: Array, size: int) -> Array:
    """Windows of an unbroken signal about these rows, moved or shortened to fit it."""
    size = min(size, len(xyz))
    return take_windows(xyz, (middles - size // 2).clip(0, len(xyz) - size), size)


class SensorBags(NamedTuple):
    starts: Array  #: [windows] each window's first row.
    size: int  #: Rows in a window.
    bags: Array  #: [windows, sensors, features]; NaN for a sensor that is missing from a window.
    stuck: Array  #: [windows, sensors] true where all three axes hold one value throughout.


def bags_of_sensors(
    recording: Recording,
    sensors: Mapping[str, Sequence[str]],
    seconds: float = 1.0,
    overlap: float = 0.5,
    context: float = 0.0,
) -> SensorBags:
    """One bag for each window, and in it one instance for each sensor, named by its three channels.

    An instance has 112 features. With ``context``, 50 more describe that many seconds around the window.
    """
    size = round(seconds * recording.rate)
    if size < 2 or not 0 <= overlap < 1:
        raise DataError(
            f"A window of {seconds:g} s at {recording.rate:.4g} Hz must hold two samples, and overlap "
            f"({overlap}) must be in [0, 1)."
        )
    starts = window_starts(recording, size, max(1, int(size * (1 - overlap))))
    plain, around = len(SIGNALS) * len(STATISTICS), max(size, round(context * recording.rate))
    bags = np.full((len(starts), len(sensors), plain + CONTEXT_FEATURES * (context > 0)), np.nan, np.float32)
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
                bags[own, s, :plain] = statistics.reshape(len(own), -1)
                stuck[own, s] = ~statistics[:, :3, 1].any(1)
                if context > 0:
                    wider = _surroundings(xyz[first:last], starts[own] + size // 2 - first, around)
                    bags[own, s, plain:] = context_features(wider, recording.rate)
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
