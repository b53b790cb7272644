"""Sliding windows, and the channels that make up each sensor."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from torch_wsar.arrays import Array, runs
from torch_wsar.data.recording import GAP_STEPS, Recording

#: From this rate on, channels are taken to be a movement itself, and not summaries such as counts.
RAW_RATE = 5.0


def find_sensors(channels: Sequence[str]) -> dict[str, list[str]]:
    """Channels that differ only by an x, y or z, as in ``acc_x``, ``ax`` or ``X (g)``."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for channel in filter(re.compile("[xyzXYZ]").search, channels):
        bare = re.sub(r"\s*[(\[].*[)\]]\s*$", "", channel.lower())
        axis = re.search(r"(?<![a-z])[xyz](?![a-z])", bare) or re.search(r"[xyz]$", bare)
        if axis:
            name = re.sub(
                r"[\W_]+", "_", (bare[: axis.start()] + bare[axis.end() :]).replace("axis", "")
            ).strip("_")
            found[name or "sensor"][axis[0]] = channel
    return {name: [axes[axis] for axis in "xyz"] for name, axes in found.items() if len(axes) == 3}


def mirror_images(channels: Sequence[str]) -> list[list[str]]:
    """For a mirror across each axis, the channels that change sign; nothing without three-axis sensors.

    A mirror reverses that axis of a force, but the other two of a rotation. A gyroscope is told by its name.
    """
    mirrors: list[list[str]] = [[], [], []]
    for sensor, axes in find_sensors(channels).items():
        rotation = re.search(r"gyr|rot|angular|(^|_)[gw]$", sensor) is not None
        for mirror, across in zip(mirrors, axes, strict=True):
            mirror += [axis for axis in axes if axis != across] if rotation else [across]
    return [mirror for mirror in mirrors if mirror]


def unbroken(recording: Recording, valid: Any) -> list[tuple[int, int]]:
    """Ranges of rows that are all ``valid`` and have no gap in time."""
    breaks = np.flatnonzero(np.diff(recording.times) > GAP_STEPS / recording.rate) + 1
    out = []
    for first, last in runs(valid):
        cuts = [first, *breaks[(breaks > first) & (breaks < last)], last]
        out += [(int(a), int(b)) for a, b in pairwise(cuts)]
    return out


@lru_cache(maxsize=16)
def sensor_columns(channels: tuple[str, ...]) -> list[list[int]]:
    """The three columns of each sensor. Kept, because every augmented example asks."""
    return [[channels.index(axis) for axis in axes] for axes in find_sensors(channels).values()]


def window_starts(recording: Recording, size: int, step: int) -> Array:
    """The first row of each window. None crosses a gap, or a row in which every channel is missing."""
    pieces = unbroken(recording, ~np.isnan(recording.values).all(1))
    return np.concatenate(
        [np.zeros(0, np.int64), *(np.arange(first, last - size + 1, step) for first, last in pieces)]
    )


def take_windows(values: Array, starts: Array, size: int) -> Array:
    """``[windows, channels, size]`` from ``[time, channels]``."""
    return np.asarray(values[starts[:, None] + np.arange(size)].transpose(0, 2, 1))
