"""The European Data Format, through edfio."""

import warnings
from datetime import UTC
from typing import Any

import numpy as np

from torch_wsar.data.devices.raw.samples import Samples, needed
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.tables.sources import Entry


def _start(edf: Any) -> float | None:
    try:
        return float(edf.startdatetime.replace(tzinfo=UTC).timestamp())
    except ValueError:  # The date is withheld.
        return None


def _samples(name: str, edf: Any) -> Samples:
    """Slower channels are interpolated to the fastest one's rate."""
    signals = edf.signals
    if not signals:
        raise DataError(f"{name}: it holds annotations, and no signal.")
    if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise DataError(f"{name}: it is EDF+D with interruptions. Save it as a continuous EDF.")
    rate, rows = max(one.sampling_frequency for one in signals), max(len(one.digital) for one in signals)
    if not 0 < rate < np.inf:
        raise DataError(f"{name}: its header is damaged, as it gives a rate of {rate:g}.")
    check_cells(name, rows, len(signals))
    times, values, channels = np.arange(rows) / rate, np.empty((rows, len(signals)), np.float32), list[str]()
    for c, signal in enumerate(signals):
        data, title = signal.data, signal.label or f"channel_{c + 1}"
        slower = len(data) < rows
        values[:, c] = (
            np.interp(times, np.arange(len(data)) / signal.sampling_frequency, data) if slower else data
        )
        channels.append(f"{title}_{c + 1}" if title in channels else title)
    values[np.isinf(values)] = np.nan
    start = _start(edf)
    if start is None:
        seconds = 3600 * edf.starttime.hour + 60 * edf.starttime.minute + edf.starttime.second
        return Samples(times, values, channels, dated=False, time_of_day=seconds)
    return Samples(times + start, values, channels)


def read_edf(entry: Entry, notes: list[Problem]) -> Samples:
    edfio, content = needed(entry.name, "edfio"), entry.read()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            samples = _samples(entry.name, edfio.read_edf(content, header_encoding="latin-1"))
        except DataError:
            raise
        except Exception as error:  # It raises whatever a damaged header leads to.
            raise DataError(
                f"{entry.name}: it is not an EDF file, or its header is damaged ({error})."
            ) from None
    said = dict.fromkeys(str(one.message) for one in caught if one.category is UserWarning)
    # The older field for the date is often blanked while EDF+'s own is kept, which is the one that is read.
    faults = [message for message in said if "startdate" not in message.lower()]
    notes += [Problem(entry.name, f"it is damaged or cut off: {message}") for message in faults]
    return samples
