"""A recording's windows, each as a bag of its sensors' features."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Recording, SensorBags, bags_of_sensors
from torch_wsar.data.signals.windows import find_sensors
from torch_wsar.options.classical import SensorOptions
from torch_wsar.tasks.sensors.faults import with_fault

Sensors = Mapping[str, Sequence[str]]
# Features do not depend on the fold, so they are kept for as long as their recording is.
_KEPT: "WeakKeyDictionary[Recording, dict[str, SensorBags]]" = WeakKeyDictionary()


def sensors_among(channels: Sequence[str], chosen: Sensors | Sequence[str] | str | None) -> Sensors:
    if isinstance(chosen, Mapping):
        return chosen
    found = find_sensors(channels)
    names = list(found) if chosen is None else chosen.split("+") if isinstance(chosen, str) else chosen
    if not names or not set(names) <= set(found):
        raise DataError(
            f"The sensors found are {list(found)}, not {list(names)}. "
            f"Name each one's channels, as in +model.sensors='{{acc:[ax,ay,az]}}'."
        )
    return {name: found[name] for name in names}


def sensor_bags(options: SensorOptions, recording: Recording) -> SensorBags:
    arguments = (
        sensors_among(recording.channels, options.sensors),
        options.window,
        options.overlap,
        options.context,
    )
    kept, key = _KEPT.setdefault(recording, {}), repr(arguments)
    if key not in kept:
        kept[key] = bags_of_sensors(recording, *arguments)
    return kept[key]


def instances(options: SensorOptions, found: SensorBags) -> Array:
    dead = found.stuck & ~(found.stuck | np.isnan(found.bags[..., 0])).all(1, keepdims=True)
    return np.where(dead[..., None], np.nan, found.bags) if options.ignore_stuck else found.bags


def as_windows(options: SensorOptions, corpus: Corpus) -> Corpus:
    """One label for each window that lies wholly inside a stretch of one activity."""
    labels = []
    for label in (label for label in corpus.labels if len(label.names) == 1):
        recording = corpus.recordings[label.recording]
        found, whole = sensor_bags(options, recording), np.isnan(label.start)
        first, last = (0, len(recording.times)) if whole else map(recording.index, (label.start, label.end))
        inside = (
            (found.starts >= first)
            & (found.starts + found.size <= last)
            & np.isfinite(found.bags).any((1, 2))
        )
        times = recording.times[found.starts[inside]].tolist()
        labels += [label._replace(start=time, end=time + found.size / recording.rate) for time in times]
    if not labels:
        raise DataError(
            "No window lies wholly inside a stretch with exactly one label. Shorten model.window."
        )
    return replace(corpus, labels=labels)


def _with_fault(options: SensorOptions, recording: Recording, sensor: str, fault: str) -> SensorBags:
    found, s = sensor_bags(options, recording), list(options.sensors).index(sensor)
    found = found._replace(bags=found.bags.copy(), stuck=found.stuck.copy())
    found.bags[:, s], found.stuck[:, s] = np.nan, False
    if fault != "without":
        channels = options.sensors[sensor]
        broken = sensor_bags(
            replace(options, sensors={sensor: channels}), with_fault(recording, channels, fault)
        )
        found.bags[:, s], found.stuck[:, s] = broken.bags[:, 0], broken.stuck[:, 0]
    return found


def labelled(
    options: SensorOptions, corpus: Corpus, names: Sequence[str], dead: tuple[str, str] | None = None
) -> tuple[Array, Array]:
    """Every labelled window's bag and class. ``dead`` is a sensor and its fault."""
    bags, classes = [], []
    for recording, labels in corpus.with_labels():
        found = _with_fault(options, recording, *dead) if dead else sensor_bags(options, recording)
        bags.append(
            instances(options, found)[
                np.searchsorted(recording.times[found.starts], [label.start for label in labels])
            ]
        )
        classes += [names.index(label.names[0]) for label in labels]
    return np.concatenate(bags), np.array(classes, int)
