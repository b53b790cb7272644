"""Where labelled bouts start and end: the median, and the 5% and 95% points, from the marginals."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Label
from torch_wsar.nn import Timeline
from torch_wsar.nn.timeline_listing import KINDS
from torch_wsar.tasks.core.predictions import Correction

_LEVELS = (0.5, 0.05, 0.95)


class Boundaries(NamedTuple):
    """Of a timeline of one sequence that was given labels."""

    timeline: Timeline
    edges: Array  #: The time at which each frame begins, and at which the last one ends.
    blur: int  #: The frames by which the encoder can misplace an edge, which the posterior does not know.

    def _of_entries(self) -> Array:
        """``[entries, 2, 3]`` frames."""
        assert self.timeline.listing is not None
        return np.asarray(self.timeline.pool * self.timeline.listing.program.boundaries(0, _LEVELS))

    def _correction(self, label: Label, frames: Array, blur: int) -> Correction:
        middle, low, high = frames
        frames = np.array(
            [middle, middle - np.hypot(middle - low, blur), middle + np.hypot(high - middle, blur)]
        )
        return Correction(
            label, *self.edges[frames.round().astype(int).clip(0, len(self.edges) - 1)].tolist()
        )

    def of_log(self, entries: Sequence[Label]) -> Iterator[Correction]:
        for label, sides in zip(entries, self._of_entries(), strict=True):
            for kind, frames in zip(KINDS, sides, strict=True):
                yield self._correction(label._replace(kind=kind), frames, self.blur)

    def of_reports(self, reports: Iterable[tuple[Label, int, float]]) -> Iterator[Correction]:
        """Each comes with its class and its seconds in the timeline. One that seems wrong is not moved."""
        listing, found = self.timeline.listing, defaultdict(list)
        assert listing is not None
        (items, _, times), step = listing.entries[0], self.timeline.tick / self.timeline.pool
        for item, told, sides in zip(items.tolist(), times.tolist(), self._of_entries(), strict=True):
            for side in np.flatnonzero(np.isfinite(told) & np.isfinite(sides[:, 0])).tolist():
                found[item, side, told[side]].append(sides[side])
        for label, item, seconds in reports:
            side = KINDS.index(label.kind)
            unmoved = (seconds + listing.reaches[side] * np.array([0, -1, 1])) / step
            yield self._correction(label, (found[item, side, seconds] or [unmoved]).pop(0), 0)

    def of_taps(self, taps: Iterable[tuple[Label, Array]], error: int) -> Iterator[Correction]:
        """Each comes with its activity's chances. A bout reaches as far as they stay above each level."""
        for tap, chances in taps:
            frame = int(np.searchsorted(self.edges, tap.start, "right").clip(1, len(chances))) - 1
            near = np.arange(max(0, frame - error), min(len(chances), frame + error + 1))
            frame = near[(chances[near] - 1e-3 * np.abs(near - frame) / (error + 1)).argmax()]
            before, after = (-np.minimum.accumulate(side) for side in (chances[frame::-1], chances[frame:]))
            levels = -np.array(_LEVELS)
            yield self._correction(
                tap._replace(kind="start"), frame + 1 - before.searchsorted(levels), self.blur
            )
            yield self._correction(
                tap._replace(kind="end"), frame + after.searchsorted(-1 - levels), self.blur
            )
