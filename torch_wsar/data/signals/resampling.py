"""Put recordings on a regular grid, without aliasing and without inventing data in gaps."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import firwin, upfirdn

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.recording import GAP_STEPS, Recording

_CHUNK = 1 << 20
# Gaps keep their true length until they would outweigh the data; then each is cut to this.
_SHORT_GAP = 4096
SENSOR_WORD = re.compile(r"(?:linear|total|user)?[ _]?(?:acc|gyr|mag|grav|baro)[a-z]*")


def round_rate(rate: float) -> float:
    """A measured rate as the device's maker would state it."""
    whole = round(rate) if rate >= 1 else 1 / round(1 / rate)
    return float(whole) if abs(whole / rate - 1) < 0.002 else float(f"{rate:.4g}")


def _grid(recording: Recording, rate: float) -> list[tuple[int, int]]:
    """Runs of grid indices, counted from the first sample."""
    start = recording.times[0]
    size = int((recording.times[-1] - start) * rate + 0.02) + 1
    gaps = ((recording.gaps() - start) * rate).astype(np.int64)
    gaps = gaps[gaps[:, 1] - gaps[:, 0] > _SHORT_GAP]
    if (gaps[:, 1] - gaps[:, 0]).sum() < max(size / 2, _CHUNK):
        return [(0, size)]
    return list(zip([0, *gaps[:, 1].tolist()], [*(gaps[:, 0] + _SHORT_GAP).tolist(), size], strict=True))


def _sample(recording: Recording, origin: float, first: int, last: int, rate: float) -> Array:
    """Values at ``origin + i / rate``: interpolated on a fine grid, low-passed, and thinned."""
    factor = math.ceil(recording.rate / rate - 0.05)
    margin, reach = 8 * (factor > 1), GAP_STEPS / recording.rate
    fine = np.arange((first - margin) * factor, (last + margin) * factor) / (rate * factor)
    wanted = np.arange(first, last) / rate
    rows = slice(*np.searchsorted(recording.times, [origin + fine[0] - reach, origin + fine[-1] + reach]))
    times = recording.times[rows] - origin
    out = np.full((last - first, len(recording.channels)), np.nan, np.float32)
    slack = 0.5 / recording.rate
    for c, values in enumerate(recording.values[rows].T):
        known = np.isfinite(values)
        own = times[known]
        if not len(own):
            continue
        samples = np.interp(fine, own, values[known])
        if factor > 1:
            samples = upfirdn(firwin(2 * margin * factor + 1, 0.9 / factor), samples, down=factor)[
                2 * margin :
            ][: last - first]
        edges = np.concatenate([[-np.inf], own, [np.inf]])
        holes = np.flatnonzero(np.diff(edges) > reach)
        for low, high in zip(
            np.searchsorted(wanted, edges[holes] + slack),
            np.searchsorted(wanted, edges[holes + 1] - slack),
            strict=True,
        ):
            samples[low:high] = np.nan
        out[:, c] = samples
    return out


def _fill(
    recording: Recording, origin: float, runs: list[tuple[int, int]], rate: float
) -> tuple[Array, Array]:
    size = sum(last - first for first, last in runs)
    check_cells(recording.name, size, len(recording.channels))
    times, values, row = np.empty(size), np.empty((size, len(recording.channels)), np.float32), 0
    step = max(64, int(_CHUNK * min(1, rate / recording.rate)))
    for begin, end in runs:
        for first in range(begin, end, step):
            last = min(end, first + step)
            times[row : row + last - first] = origin + np.arange(first, last) / rate
            values[row : row + last - first] = _sample(recording, origin, first, last, rate)
            row += last - first
    return times, values


def resample(recording: Recording, rate: float) -> Recording:
    """The recording at ``rate`` samples a second, with NaN in its gaps."""
    runs, start = _grid(recording, rate), float(recording.times[0])
    if (
        runs == [(0, len(recording.times))]
        and np.abs((recording.times - start) * rate - np.arange(runs[0][1])).max() < 0.02
    ):
        return recording
    times, values = _fill(recording, start, runs, rate)
    if len(times) < 2:
        raise DataError(
            f"{recording.name}: it lasts {recording.end - start:g} s, which is under two samples at "
            f"{rate:g} Hz."
        )
    return replace(recording, times=times, values=values)


def sensor_names(stems: list[str]) -> list[str]:
    """What each file's channels are prefixed with: its sensor, if that tells the files apart."""
    found = [SENSOR_WORD.search(stem.lower()) for stem in stems]
    names = [match[0].strip(" _") if match else stem for match, stem in zip(found, stems, strict=True)]
    return names if len(set(names)) == len(names) else stems


def align(
    name: str, sensors: Mapping[str, Recording], rate: float | None = None, prefixes: Sequence[str] = ()
) -> Recording:
    """Several sensors as one recording, over the time they share, at ``rate`` or the fastest one's.

    Each one's channels get its prefix, which by default is its sensor's name.
    """
    parts, prefixes = list(sensors.values()), prefixes or [f"{one} " for one in sensor_names(list(sensors))]
    start, end = max(part.times[0] for part in parts), min(part.times[-1] for part in parts)
    if end <= start:
        spans = "; ".join(
            f"{key} from {part.clock.show(part.times[0])} to {part.clock.show(part.times[-1])}"
            for key, part in sensors.items()
        )
        raise DataError(f"{name}: its sensors share no time ({spans}). Are they one recording, on one clock?")
    fastest = max(parts, key=lambda part: part.rate)
    rate, shared = (
        rate or round_rate(fastest.rate),
        fastest.between(start - 0.25 / fastest.rate, end + 0.5 / fastest.rate),
    )
    filled = [_fill(part, shared.times[0], _grid(shared, rate), rate) for part in parts]
    notes = [note for part in parts for note in part.notes]
    lost = max(part.times[-1] - part.times[0] for part in parts) - (end - start)
    if lost > 1:
        notes.append(Problem(name, f"{lost:,.1f} s that not all of its files cover were left out."))
    channels = [
        prefix + channel for prefix, part in zip(prefixes, parts, strict=True) for channel in part.channels
    ]
    values = np.concatenate([values for _, values in filled], 1)
    subject = next((part.subject for part in parts if part.subject), "")
    labelled = next((part.spans for part in (fastest, *parts) if part.spans), [])
    whole = Recording(filled[0][0], values, channels, name, fastest.clock, notes, subject, labelled)
    return replace(whole, unworn=[span for part in parts for span in part.unworn])
