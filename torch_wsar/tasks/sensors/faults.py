"""Ways for a sensor to fail, applied to its raw signal at test time."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_wsar.data import Recording

#: As they are named in the metrics. A model is told of none of them.
FAULTS = ("stuck", "drifting", "saturated", "noisy")


def with_fault(recording: Recording, channels: Sequence[str], fault: str) -> Recording:
    """A fault's size follows from the sensor's root mean square. What was missing still is."""
    columns = [recording.channels.index(channel) for channel in channels]
    xyz, rng = recording.values[:, columns], np.random.default_rng(zlib.crc32(recording.name.encode()))
    present = np.isfinite(xyz).all(1)
    if not present.any():
        return recording
    size = np.sqrt(np.square(xyz[present], dtype=float).sum(1).mean())
    if fault == "stuck":
        values = np.broadcast_to(xyz[present][0], xyz.shape)
    elif fault == "drifting":
        direction = rng.normal(size=3)
        values = xyz + np.linspace(0, size, len(xyz))[:, None] * direction / np.linalg.norm(direction)
    elif fault == "saturated":
        values = xyz.clip(-size / 2, size / 2)
    else:
        values = rng.normal(0, size / np.sqrt(3), xyz.shape)
    broken = np.array(recording.values)
    broken[np.flatnonzero(present)[:, None], columns] = values[present]
    return replace(recording, values=broken)
