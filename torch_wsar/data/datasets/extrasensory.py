"""ExtraSensory (Vaizman, Ellis and Lanckriet 2017), as the sleep sessions of Adams and Marlin."""

import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from torch_wsar.arrays import runs
from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.datasets.published import matching
from torch_wsar.data.devices.reading import read_entry
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording, Span
from torch_wsar.data.time.clock import Clock

_ZONE = "America/Los_Angeles"  # The study was run in San Diego.
_STEP, _SLEEP = 120, "label:SLEEPING"


def _sessions(subject: Recording) -> Iterator[Recording]:
    """14:00 to 14:00, one row every two minutes, with four hours of data and one of sleep."""
    first, last = (datetime.fromtimestamp(subject.times[i], ZoneInfo(_ZONE)).date() for i in (0, -1))
    for offset in range(-1, (last - first).days + 1):
        start, end = (
            datetime.combine(first + timedelta(offset + day), time(14), ZoneInfo(_ZONE)) for day in (0, 1)
        )
        day = subject.between(start.timestamp(), end.timestamp())
        if len(day.times) < 240 or np.nansum(day.values[:, day.channels.index(_SLEEP)]) < 60:
            continue
        slots, rows = np.unique(np.maximum(day.times - start.timestamp(), 0) // _STEP, return_index=True)
        times = np.arange(start.timestamp(), end.timestamp(), _STEP)
        values = np.full((len(times), len(day.channels)), np.nan, np.float32)
        values[slots.astype(int)] = day.values[rows]
        yield Recording(
            times, values, day.channels, f"{subject.name} {start.date()}", Clock("epoch", zone=_ZONE)
        )


def read_extrasensory(root: str, noise_minutes: float = 60.0, seed: int = 0) -> Corpus:
    """Each sleep is reported to begin early and end late, by exponential times of this mean."""
    if noise_minutes < 0:
        raise DataError(f"data.noise_minutes is {noise_minutes}, but must not be negative.")
    recordings, groups, labels, truth = {}, {}, [], {}
    for match, entry in matching(
        root, r"([^/]+)\.features_labels\.csv(?:\.gz)?", "<uuid>.features_labels.csv.gz"
    ):
        subject = read_entry(entry, ReadOptions(time_column="timestamp"))
        features = [name for name in subject.channels if not name.lower().startswith("label")]
        subject = subject.select([*features, _SLEEP])
        for session in _sessions(Recording(subject.times, subject.values, subject.channels, match[1][:8])):
            name, times, asleep = session.name, session.times, session.values[:, -1]
            recordings[name], groups[name] = session.select(features), match[1]
            known = np.flatnonzero(np.isfinite(asleep))
            sleeps = [(known[a], known[b - 1]) for a, b in runs(asleep[known] == 1)]
            truth[name] = [Span(times[a], times[b] + _STEP, "sleep") for a, b in sleeps]
            truth[name] += [Span(times[a], times[b - 1] + _STEP, "") for a, b in runs(np.isnan(asleep))]
            rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
            for a, b in sleeps:
                early, late = rng.exponential(60 * noise_minutes, 2)
                for kind, moment in (
                    ("start", max(times[0], times[a] - early)),
                    ("end", min(session.end, times[b] + _STEP + late)),
                ):
                    labels.append(Label(name, ("sleep",), moment, moment, kind))
    if not recordings:
        raise DataError(f"{root}: no day has four hours of data and one of sleep.")
    return Corpus("reports", recordings, groups, labels, truth)
