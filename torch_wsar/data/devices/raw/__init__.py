"""The binary files that devices write themselves."""

from collections.abc import Callable
from pathlib import PurePosixPath

import numpy as np

from torch_wsar.data.devices.raw.edf import read_edf
from torch_wsar.data.devices.raw.gt3x import read_gt3x
from torch_wsar.data.devices.raw.pages import GENEACTIV, read_pages
from torch_wsar.data.devices.raw.samples import Samples
from torch_wsar.data.devices.repairs import put_in_order
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.time.clock import Clock, localise

_READERS: dict[str, Callable[[Entry, list[Problem]], Samples]] = {
    ".cwa": read_pages,
    ".bin": read_pages,
    ".gt3x": read_gt3x,
    ".edf": read_edf,
}


def _suffix(entry: Entry) -> str:
    return PurePosixPath(entry.name.lower().removesuffix(".gz")).suffix


def is_raw(entry: Entry) -> bool:
    if _suffix(entry) == ".bin":  # Many other things are called that.
        try:
            return GENEACTIV in entry.head(64)
        except OSError:  # Reading it then says what is wrong.
            return True
    return _suffix(entry) in _READERS


def _clock(samples: Samples, zone: str | None) -> tuple[Clock, float]:
    """And the seconds east of UTC. A device keeps the time that it was set to, through daylight saving."""
    if not samples.dated:
        return Clock(), 0.0
    east = samples.east
    if zone is None:
        return (Clock("date"), 0.0) if east is None else (Clock("date", offsets=((0.0, east),)), east)
    if east is None:
        walls = samples.times[0] - np.array([0.0, 7200.0])  # The first may fall in the hour of the change.
        known = walls - localise(walls, zone)
        east = float(known[np.isfinite(known)][0])
    return Clock("date", zone=zone), east


def read_raw(entry: Entry, options: ReadOptions) -> Recording:
    notes = list[Problem]()
    samples = _READERS[_suffix(entry)](entry, notes)
    if len(samples.times) < 2:
        raise DataError(" ".join([f"{entry.name}: it holds no samples.", *(note.message for note in notes)]))
    clock, east = _clock(samples, options.timezone)
    times = np.subtract(samples.times, east, out=samples.times)
    times, values = put_in_order(entry.name, times, samples.values, notes)
    return Recording(times, values, samples.channels, entry.stem, clock.from_origin(times[0]), notes)
