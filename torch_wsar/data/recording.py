"""One recording in memory, or mapped from a cache."""

import copy
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import bracket, name_key
from torch_wsar.data.tables.measures import conversion
from torch_wsar.data.time.clock import Clock

#: A step of more than this many usual steps is a gap. Shorter ones are bridged.
GAP_STEPS = 4.5
_UNIT_WORD = re.compile(r"count|deg|rad|gauss|tesla|volt|milli|micro|met|pixel|cels|mmhg|mbar|unit")


class Span(NamedTuple):
    """A stretch of one activity, or an event if ``start == end``."""

    start: float
    end: float
    label: str


def row_spans(times: Array, codes: Array, names: Sequence[str]) -> list[Span]:
    """A span for each run of rows with the same one of ``names``, but for "". None crosses a gap."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    broken = np.append(steps > GAP_STEPS * usual, True)
    lasts = np.flatnonzero(broken | np.append(np.diff(codes) != 0, True))
    ends = np.where(broken, times + usual, np.roll(times, -1))[lasts]
    starts = times[np.concatenate([[0], lasts[:-1] + 1])]
    found = zip(starts.tolist(), ends.tolist(), codes[lasts].tolist(), strict=True)
    return [Span(start, end, names[code]) for start, end, code in found if names[code]]


def _qualifier(name: str) -> str:
    """A word in brackets that is no unit, as in ``acc (left)``."""
    word = bracket(name)
    return word if re.fullmatch(r"[^\W\d]{4,}|hip|arm|leg|raw", word) and not _UNIT_WORD.match(word) else ""


@dataclass(frozen=True, eq=False)
class Recording:
    times: Array  #: ``[time]`` float64 seconds, strictly increasing.
    values: Array  #: ``[time, channels]`` float32; NaN where missing.
    channels: list[str]
    name: str = ""
    clock: Clock = field(default_factory=Clock)
    notes: list[Problem] = field(default_factory=list)  #: What was repaired or assumed in reading.
    subject: str = ""  #: Whose it is, if its file says.
    spans: list[Span] = field(default_factory=list)  #: From a column with a label for each row.
    #: The ``name_key`` of each channel whose unit the user has settled with ``data.scale``.
    settled: list[str] = field(default_factory=list)
    #: The start and the end of each time that the device was not worn, whose samples are taken as missing.
    unworn: list[list[float]] = field(default_factory=list)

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

    def columns_of(self, channels: Sequence[str]) -> list[int]:
        """Matched by name; case, spacing and units may differ."""
        places, alike = {name: i for i, name in enumerate(self.channels)}, defaultdict(list)
        for name in places if set(channels) - set(places) else ():
            alike[name_key(name)].append(name)
        columns = []
        for name in channels:
            found = [name]
            if name not in places:
                found = [own for own in alike[name_key(name)] if _qualifier(own) == _qualifier(name)]
                found = found or [
                    own for own in alike[name_key(name)] if not (bracket(own) and bracket(name))
                ]
            if len(found) != 1:
                raise DataError(
                    f"{self.name}: it has no channel {name!r}. "
                    f"Its channels are {', '.join(self.channels[:30])}."
                )
            columns.append(places[found[0]])
        return columns

    def select(self, channels: Sequence[str]) -> "Recording":
        """These channels in this order, as :meth:`columns_of` finds them, in any units that they state."""
        if list(channels) == self.channels:
            return self
        columns = self.columns_of(channels)
        values = self.values if columns == list(range(len(self.channels))) else self.values[:, columns]
        factors = [conversion(self.channels[i], name) for i, name in zip(columns, channels, strict=True)]
        if set(factors) - {1.0}:
            values = values * np.array(factors, np.float32)
        return replace(self, values=values, channels=list(channels))

    def renamed(self, name: str) -> "Recording":
        """Unlike ``replace``, this leaves a cached recording on disk."""
        other = copy.copy(self)
        vars(other)["name"] = name
        return other
