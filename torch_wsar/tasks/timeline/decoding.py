"""Decode one head's timeline over a whole recording, given any bags or reports."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_wsar.data import DataError, Label, Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.lightning.learner import log
from torch_wsar.lightning.teaching import pool_for, usual_pool
from torch_wsar.nn import Timeline, TimelineHead, TimelineLabels
from torch_wsar.tasks.core.bag_scoring import bag_frames, bags_with_data
from torch_wsar.tasks.core.marks import clear_cut, marks_of, to_rows
from torch_wsar.tasks.core.neural import pieces
from torch_wsar.tasks.core.predictions import Correction
from torch_wsar.tasks.timeline.windows import REPORT_WINDOW

# Without reports, a recording is decoded in pieces of this many frames. Each piece has this margin.
_DECODED_AT_ONCE, _MARGIN = 50_000, 500
#: For each activity's number and each kind, the reports in the order of time.
Sorted = dict[tuple[int, str], list[Label]]


@dataclass(frozen=True)
class Decoder:
    recording: Recording
    names: Sequence[str]
    head: TimelineHead
    scores: Tensor  #: [frames, 1 + activities]; NaN where there is no data.
    stride: int
    step: float

    def _structure(self, frames: slice, labels: TimelineLabels | None, pool: int) -> Timeline:
        return self.head.structure(self.scores[None, frames].nan_to_num(), labels, step=self.step, pool=pool)

    def _plain(self) -> Array:
        chances = np.empty((len(self.scores), len(self.names)), np.float32)
        title = f"Decoding {self.recording.name}"
        for low, first, last, high in pieces(len(chances), _DECODED_AT_ONCE, _MARGIN, title):
            piece = self.head.frame_probabilities(self.scores[None, low:high].nan_to_num(), step=self.step)
            chances[first:last] = piece[0, first - low : last - low]
        return chances

    def given_bags(self, labels: Sequence[Label]) -> Array:
        """``[frames, activities]``, from the signal alone outside the bags."""
        chances = self._plain()
        for bag in bags_with_data(self.recording, labels):
            frames, named = bag_frames(bag, self.stride), [name in bag.target.names for name in self.names]
            given = TimelineLabels(named=torch.tensor([named]).long())
            if bag.target.proportion is not None and any(named):
                given = given._replace(share=torch.tensor([min(1.0, sum(named) * bag.target.proportion)]))
            pool = (
                1
                if given.share is None
                else pool_for(self.head, given, frames.stop - frames.start, self.step)
            )
            posterior = self._structure(frames, given, pool).marginals()[0]
            if not posterior.any():  # It is too short for all that it names, so it only rules the others out.
                allowed = TimelineLabels(named=-torch.tensor([named]).long())
                posterior = self._structure(frames, allowed, 1).marginals()[0]
            chances[frames] = posterior[:, 1:]
        return chances

    def _given(self, reports: Sorted, frames: slice) -> Timeline:
        seconds: list[dict[str, Tensor]] = [{} for _ in self.names]
        for (activity, kind), labels in reports.items():
            rows = to_rows(self.recording, (label.start for label in labels))
            seconds[activity][kind] = torch.from_numpy((rows / self.stride - frames.start) * self.step)[None]
        return self._structure(frames, TimelineLabels(reports=seconds), usual_pool(self.head, self.step))

    def _corrections(self, timeline: Timeline, reports: Sorted, low: int) -> Iterator[Correction]:
        for (activity, kind), matches in timeline.match_marginals(0).items():
            frames = low + timeline.pool * (Correction.points(matches) + (kind == "end"))
            edges = np.append(self.recording.times[:: self.stride], self.recording.end)
            times = edges[frames.clip(max=len(edges) - 1)].tolist()
            for label, points in zip(reports[activity, kind], times, strict=True):
                yield Correction(label, *points)

    def _unexplained(self, reports: Sorted) -> str:
        """Name the report that comes soonest after one of its own kind."""
        waits = [
            (wait, label)
            for labels in reports.values()
            for wait, label in zip(
                np.diff([one.start for one in labels], prepend=-np.inf), labels, strict=True
            )
        ]
        label = min(waits, key=lambda pair: pair[0])[1]
        where = f" ({label.where})" if label.where else ""
        return (
            f"{self.recording.name}: no timeline explains the reports around the {label.kind} of "
            f"{label.names[0]!r} at {self.recording.clock.show(label.start)}{where}."
        )

    def _between(self, reports: Sorted, low: int, high: int) -> Sorted:
        near = {}
        for key, labels in reports.items():
            frames = to_rows(self.recording, (label.start for label in labels)) // self.stride
            near[key] = labels[slice(*np.searchsorted(frames.clip(0, len(self.scores) - 1), [low, high]))]
        return near

    def given_reports(
        self,
        labels: Sequence[Label],
        kinds: Mapping[str, Collection[str]],
        reach: Mapping[str, float],
        strict: bool,
    ) -> tuple[Array, list[Correction]]:
        """Given each activity's ``kinds``. If ``strict``, reports are corrected, and must be possible."""
        labels = sorted(labels, key=lambda label: label.start)
        reports = {
            (activity, kind): [label for label in labels if label.names == (name,) and label.kind == kind]
            for activity, name in enumerate(self.names)
            for kind in sorted(kinds[name])
        }
        count, marks = len(self.scores), marks_of(self.recording, labels)
        chances, corrections = np.empty((count, len(self.names)), np.float32), list[Correction]()
        for low, first, last, high in pieces(
            count, REPORT_WINDOW, _MARGIN, f"Decoding {self.recording.name}"
        ):
            low, high = (
                clear_cut(
                    marks,
                    reach,
                    edge * self.stride,
                    _MARGIN * self.stride // 2,
                    count * self.stride,
                    self.stride,
                )
                // self.stride
                for edge in (low, high)
            )
            near = self._between(reports, low, high)
            timeline = self._given(near, slice(low, high))
            posterior = timeline.marginals()[0]
            if not posterior.any():
                if strict:
                    raise DataError(f"{self._unexplained(near)} Correct or remove it.")
                log.warning("%s That stretch is decoded without reports.", self._unexplained(near))
                posterior = self._structure(slice(low, high), None, 1).marginals()[0]
            elif strict:
                kept = {label for some in self._between(near, first, last).values() for label in some}
                corrections += [one for one in self._corrections(timeline, near, low) if one.report in kept]
            chances[first:last] = posterior[first - low : last - low, 1:]
        return chances, corrections
