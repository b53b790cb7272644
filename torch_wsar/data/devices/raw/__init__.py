"""The binary files that devices write themselves."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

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
from torch_wsar.data.time.clock import Clock, Notation, localise, row_knots

_READERS: dict[str, Callable[[Entry, list[Problem]], Samples]] = {
    ".cwa": read_pages,
    ".bin": read_pages,
    ".gt3x": read_gt3x,
    ".edf": read_edf,
}


def is_raw(entry: Entry) -> bool:
    if entry.suffix == ".bin":  # Many other things are called that.
        try:
            return GENEACTIV in entry.head(64)
        except OSError:  # Reading it then says what is wrong.
            return True
    return entry.suffix in _READERS


def _refuse_other_zone(name: str, start: float, east: float, zone: str) -> None:
    """A device may have been set before the clocks changed, so either of the zone's offsets will do."""
    moments = (datetime.fromtimestamp(start, UTC) + timedelta(days) for days in (0, -120, 120))
    if timedelta(seconds=east) not in {moment.astimezone(ZoneInfo(zone)).utcoffset() for moment in moments}:
        raise DataError(
            f"{name}: its clock was set to UTC{east / 3600:+g}, which disagrees with data.timezone={zone}. "
            "Name "
            f"the zone where it was worn, or Etc/GMT{-round(east / 3600):+d} to go by the device's clock."
        )


def _clock(name: str, samples: Samples, zone: str | None) -> tuple[Clock, float]:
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
    _refuse_other_zone(name, samples.times[0], east, zone)
    return Clock("date", zone=zone), east


def read_raw(entry: Entry, options: ReadOptions) -> Recording:
    notes = list[Problem]()
    samples = _READERS[entry.suffix](entry, notes)
    if len(samples.times) < 2:
        raise DataError(" ".join([f"{entry.name}: it holds no samples.", *(note.message for note in notes)]))
    clock, east = _clock(entry.name, samples, options.timezone)
    times = np.subtract(samples.times, east, out=samples.times)
    times, values = put_in_order(entry.name, times, samples.values, notes)
    if (
        options.idle == "hold" and samples.idle_until
    ):  # One sample at its end makes a gap of it, to be filled.
        last = samples.idle_until - east - (times[1] - times[0])
        times, values = np.append(times, last), np.concatenate([values, values[-1:]])
    rows = row_knots(times)
    clock = replace(clock.from_origin(times[0]), notation=Notation(rows, time_of_day=samples.time_of_day))
    return Recording(times, values, samples.channels, entry.stem, clock, notes)
