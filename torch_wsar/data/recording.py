"""One recording in memory, or mapped from a cache."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.time.clock import Clock
from torch_wsar.kernels.jit import Array

#: A step of more than this many usual steps is a gap. Shorter ones are bridged.
GAP_STEPS = 4.5


@dataclass(frozen=True, eq=False)
class Recording:
    times: Array  #: ``[time]`` float64 seconds, strictly increasing.
    values: Array  #: ``[time, channels]`` float32; NaN where missing.
    channels: list[str]
    name: str = ""
    clock: Clock = field(default_factory=Clock)
    notes: list[Problem] = field(default_factory=list)  #: What was repaired or assumed in reading.

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.times), len(self.channels)):
            raise ValueError(
                f"values has shape {list(self.values.shape)}, but times and channels need "
                f"{[len(self.times), len(self.channels)]}."
            )

    @cached_property
    def rate(self) -> float:
        """Samples a second, gaps apart."""
        if len(self.times) < 2:
            raise DataError(f"{self.name}: it has only one row, so its rate is unknown.")
        steps = np.diff(self.times[:2_000_000])
        # Samples that come in bursts have a tiny median step, so a high quantile sets the scale.
        usual = steps[steps <= GAP_STEPS * np.quantile(steps, 0.9, method="lower")]
        median = np.median(usual)
        # The mean evens out rounded stamps, and the median is not fooled by dropped samples.
        near = usual[np.abs(usual - median) <= 0.6 * median]
        return float(1 / (near if len(near) > 0.7 * len(usual) else usual).mean())

    @property
    def end(self) -> float:
        """One step after the last sample."""
        return float(self.times[-1] + 1 / self.rate)

    def gaps(self) -> Array:
        """``[gaps, 2]`` the times on either side of each."""
        before = np.flatnonzero(np.diff(self.times) > GAP_STEPS / self.rate)
        return np.stack([self.times[before], self.times[before + 1]], 1)

    def index(self, time: float) -> int:
        """The first sample at or after a time, allowing for rounding."""
        return int(np.searchsorted(self.times, time - 0.01 / self.rate))

    def between(self, start: float, end: float) -> "Recording":
        rows = slice(self.index(start), self.index(end))
        return replace(self, times=self.times[rows], values=self.values[rows])

    def select(self, channels: Sequence[str]) -> "Recording":
        """These channels in this order, matched by name; case, spacing and units may differ."""
        if list(channels) == self.channels:
            return self
        keys, columns = [name_key(name) for name in self.channels], []
        for name in channels:
            if name not in self.channels and keys.count(name_key(name)) != 1:
                raise DataError(
                    f"{self.name}: it has no channel {name!r}. "
                    f"Its channels are {', '.join(self.channels[:30])}."
                )
            columns.append(self.channels.index(name) if name in self.channels else keys.index(name_key(name)))
        return replace(
            self,
            values=self.values if columns == list(range(len(keys))) else self.values[:, columns],
            channels=list(channels),
        )

    def renamed(self, name: str) -> "Recording":
        """Unlike ``replace``, this leaves a cached recording on disk."""
        other = copy.copy(self)
        vars(other)["name"] = name
        return other
