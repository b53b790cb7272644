"""Bring recordings into the same units where those are plain, and refuse them where they are not."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.windows import find_sensors
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.tables.measures import GRAVITIES, stated_unit

_USUAL_MISTAKES = ((9.81, "g against m/s²"), (57.3, "rad/s against deg/s"), (1000.0, "g against mg"))
#: Sizes that differ by this factor are suspect. Gravity keeps an accelerometer's alike, but a gyroscope's
#: follows the movement, so among recordings it must differ by the second.
SUSPECT, _SUSPECT_WITHOUT_GRAVITY = 5.0, 30.0
# A vector's length is steady if its lower quartile is this share of its median. It is gravity if it is also
# within the second factor of one g.
_STEADY, _NEAR = 0.7, 1.35
_SAMPLED_ROWS = 20_000


class Size(NamedTuple):
    """Of a three-axis sensor's vector."""

    length: float  #: The median.
    steadiness: float

    def gravity(self, channel: str) -> float | None:
        """One g in its units, if that is what it feels."""
        if self.steadiness < _STEADY or re.search(r"gyr|mag", channel.lower()):
            return None
        return next((one for one in GRAVITIES if 1 / _NEAR < self.length / one < _NEAR), None)


#: By the sensor's channels.
Sizes = dict[tuple[str, ...], Size]


def sensors_of(channels: Sequence[str]) -> list[list[str]]:
    """Three channels whose names say nothing may be a sensor too."""
    return list(find_sensors(channels).values()) or [list(channels)] * (len(channels) == 3)


def sensor_sizes(recording: Recording) -> Sizes:
    sample, sizes = recording.values[:: 1 + len(recording.times) // _SAMPLED_ROWS], {}
    for channels in sensors_of(recording.channels):
        lengths = np.linalg.norm(sample[:, recording.columns_of(channels)].astype(float), axis=1)
        if (lengths > 0).any():
            low, middle = np.quantile(lengths[lengths > 0], [0.25, 0.5])
            sizes[tuple(channels)] = Size(float(middle), float(low / middle))
    return sizes


def usual_sizes(recordings: Iterable[Sizes]) -> Sizes:
    found = defaultdict(list)
    for sizes in recordings:
        for sensor, size in sizes.items():
            found[sensor].append(size)
    return {sensor: Size(*np.quantile(own, 0.5, 0, method="lower").tolist()) for sensor, own in found.items()}


def _times(recording: Recording, factors: Array) -> Recording:
    return replace(recording, values=recording.values * factors.astype(np.float32))


def scaled(recording: Recording, scale: float | Mapping[str, float] | None) -> Recording:
    """By ``data.scale``, whose keys are channels or the starts of their names."""
    if scale is None:
        return recording
    factors = np.full(len(recording.channels), np.nan)
    for start, factor in scale.items() if isinstance(scale, Mapping) else [("", scale)]:
        named = [name_key(channel).startswith(name_key(str(start))) for channel in recording.channels]
        if not any(named):
            raise DataError(f"{recording.name}: data.scale names {start!r}, but no channel begins so.")
        factors[named] = factor
    channels = [
        re.sub(r"\s*[(\[].*", "", channel) if np.isfinite(factor) and stated_unit(channel) else channel
        for channel, factor in zip(recording.channels, factors, strict=True)
    ]
    settled = [
        name_key(channel) for channel, factor in zip(channels, factors, strict=True) if np.isfinite(factor)
    ]
    return replace(_times(recording, np.nan_to_num(factors, nan=1.0)), channels=channels, settled=settled)


def in_units(recording: Recording, sizes: Sizes, wanted: Sizes) -> Recording:
    """Each accelerometer, whose ``sizes`` show its unit by gravity, in that of the ``wanted`` ones."""
    factors, notes = np.ones(len(recording.channels)), []
    for sensor in sizes.keys() & wanted.keys():
        ours, theirs = sizes[sensor].gravity(sensor[0]), wanted[sensor].gravity(sensor[0])
        if ours and theirs and ours != theirs and name_key(sensor[0]) not in recording.settled:
            factors[recording.columns_of(sensor)] = theirs / ours
            message = (
                f"{', '.join(sensor)} are in {GRAVITIES[ours]}, and were converted to {GRAVITIES[theirs]}."
            )
            notes.append(Problem(recording.name, message))
    return (
        replace(_times(recording, factors), notes=[*recording.notes, *sorted(notes)]) if notes else recording
    )


def unit_doubt(name: str, channels: Sequence[str], ratio: float, where: str, fatal: bool = True) -> Problem:
    likely = min(_USUAL_MISTAKES, key=lambda pair: abs(abs(np.log(ratio)) - np.log(pair[0])))[1]
    return Problem(
        name,
        f"{', '.join(channels[:6])} are {ratio:.3g} times the size they have in {where}. Are they in other "
        "units, "
        f"such as {likely}? Convert the file or give the factor in data.scale; data.scale=1 says that they "
        "are right.",
        fatal,
    )


def in_usual_units(recordings: Mapping[str, Recording], sizes: Mapping[str, Sizes]) -> dict[str, Recording]:
    """Accelerometers in the unit that most of the recordings have."""
    shown = defaultdict(list)
    for own in sizes.values():
        for sensor, size in own.items():
            if gravity := size.gravity(sensor[0]):
                shown[sensor].append(gravity)
    # A sensor with no gravity in it may have that length by chance in a few recordings.
    usual = {
        sensor: Size(Counter(own).most_common(1)[0][0], 1.0)
        for sensor, own in shown.items()
        if 2 * len(own) > len(sizes)
    }
    return {name: in_units(recording, sizes[name], usual) for name, recording in recordings.items()}


def other_units(recordings: Mapping[str, Recording], sizes: Mapping[str, Sizes]) -> Iterator[Problem]:
    """For each three-axis sensor, the recordings whose usual length of vector is far from the median one."""
    usual = usual_sizes(sizes.values())
    for name, own in sizes.items():
        for sensor, size in own.items():
            ratio, steady = size.length / usual[sensor].length, usual[sensor].gravity(sensor[0]) is not None
            if name_key(sensor[0]) in recordings[name].settled:
                continue
            # A sensor with no gravity in it is as quiet or as lively as its wearer.
            if not 1 / SUSPECT < ratio < SUSPECT if steady else ratio > _SUSPECT_WITHOUT_GRAVITY:
                yield unit_doubt(name, sensor, ratio, "the other recordings", fatal=steady)
