"""Random changes to training signals that leave their labels true."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from torch_wsar.arrays import Array
from torch_wsar.data.signals.windows import sensor_columns
from torch_wsar.tasks.core.schema import Schema


def _levels(x: Array) -> Array:
    """Each channel's mean. A product with ones is far quicker than NumPy's sum down so few columns."""
    ones, present = np.ones(len(x), np.float32), np.isfinite(x)
    if present.all():
        return np.asarray(ones @ x / max(len(x), 1))
    return np.asarray(ones @ np.where(present, x, 0) / np.maximum(ones @ present, 1))


@dataclass(frozen=True)
class Augment:
    """Each number is a standard deviation."""

    #: Degrees about each axis, as if the device sat differently. All sensors turn together.
    rotation: float = 0.0
    gain: float = 0.0  #: Of the log of the movement's size.
    stretch: float = 0.0  #: Of the log of the speed.
    offset: float = 0.0  #: Of each channel's level, in its own deviations.

    #: Channels that change sign together when the device is worn on the other side.
    mirror: Sequence[str] = ()
    #: Of what is added to each of the encoder's inputs. A network that cannot tell one training
    #: movement from the next cannot learn the errors in their labels by heart.
    noise: float = 0.0

    def speed(self, rng: np.random.Generator | None) -> float:
        return 1.0 if rng is None else float(np.exp(np.clip(rng.normal(), -2, 2) * self.stretch))

    def alter(self, values: Array, channels: list[str], rng: np.random.Generator) -> Array:
        """Scale and turn raw ``[time, channels]`` values."""
        x = values.astype(np.float32, copy=False)
        gain = np.float32(np.exp(rng.normal(0, self.gain)))
        x = gain * x + (1 - gain) * _levels(x)
        if self.mirror and rng.random() < 0.5:
            if not set(self.mirror) <= set(channels):
                raise ValueError(
                    f"model.augment.mirror is {list(self.mirror)}, but the channels are {channels}."
                )
            x[:, [channels.index(channel) for channel in self.mirror]] *= -1
        if self.rotation:
            turn = (
                Rotation.from_rotvec(rng.normal(0, self.rotation, 3), degrees=True)
                .as_matrix()
                .astype(np.float32)
            )
            for columns in sensor_columns(tuple(channels)):
                x[:, columns] = x[:, columns] @ turn
        return np.asarray(x)

    def apply(self, values: Array, schema: Schema, rng: np.random.Generator | None) -> Array:
        """Raw values in, standardised out; unchanged but for that if ``rng`` is None."""
        if rng is None:
            return schema.standardise(values)
        altered = schema.standardise(self.alter(values, schema.channels, rng))
        return altered + np.float32(self.offset) * rng.standard_normal(len(schema.channels), np.float32)


def read_rows(values: Array, first: float, count: int, speed: float = 1.0) -> Array:
    """``count`` rows from ``first`` on, ``speed`` apart, interpolated; NaN outside the array."""
    places = first + speed * np.arange(count)
    below = np.floor(places).astype(np.int64)
    rows = values.take(below, 0, mode="clip")
    if speed != 1 or first % 1:
        share = (places - below).astype(np.float32)[:, None]
        rows = rows + (values.take(below + 1, 0, mode="clip") - rows) * share.repeat(values.shape[1], 1)
    rows = rows.astype(np.result_type(rows, np.float32), copy=False)
    rows[(places < 0) | (places >= len(values))] = np.nan
    return rows
