"""Signs that a recording is in other units than the rest."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.windows import find_sensors

_UNITS = ((9.81, "g against m/s²"), (57.3, "rad/s against deg/s"), (1000.0, "g against mg"))
#: Sizes that differ by this factor are suspect. Gravity keeps an accelerometer's alike, but a gyroscope's
#: follows the movement, so among recordings it must differ by the second.
SUSPECT, _SUSPECT_WITHOUT_GRAVITY = 5.0, 30.0
_SAMPLED_ROWS = 20_000
#: For the channels of each three-axis sensor, its usual length of vector, and how steady that is.
Sizes = dict[tuple[str, ...], tuple[float, float]]


def likely_units(ratio: float) -> str:
    return min(_UNITS, key=lambda pair: abs(abs(np.log(ratio)) - np.log(pair[0])))[1]


def sensor_sizes(recording: Recording) -> Sizes:
    sample, sizes = recording.values[:: 1 + len(recording.times) // _SAMPLED_ROWS], {}
    for channels in find_sensors(recording.channels).values():
        columns = [recording.channels.index(one) for one in channels]
        lengths = np.linalg.norm(sample[:, columns].astype(float), axis=1)
        if (lengths > 0).any():
            low, middle = np.quantile(lengths[lengths > 0], [0.25, 0.5])
            sizes[tuple(channels)] = (float(middle), float(low / middle))
    return sizes


def other_units(recordings: Mapping[str, Sizes]) -> Iterator[Problem]:
    """For each three-axis sensor, the recordings whose usual length of vector is far from the median one."""
    sizes: dict[tuple[str, ...], dict[str, tuple[float, float]]] = defaultdict(dict)
    for name, own in recordings.items():
        for sensor, size in own.items():
            sizes[sensor][name] = size
    for sensor, found in sizes.items():
        middles, steadiness = np.array(list(found.values())).T
        usual = np.quantile(middles, 0.5, method="lower")
        suspect = SUSPECT if np.median(steadiness) > 0.7 else _SUSPECT_WITHOUT_GRAVITY
        for name, ratio in zip(found, middles / usual, strict=True):
            # A sensor with no gravity in it may also be this quiet because its wearer is.
            if ratio > suspect or (ratio < 1 / suspect and suspect == SUSPECT):
                yield Problem(
                    name,
                    f"{', '.join(sensor)} are {ratio:.2g} times the size they have in the other recordings. "
                    f"Are they in other units, such as {likely_units(ratio)}?",
                )
