"""Decode one head's timeline over a whole recording, given any labels."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import DataError, Label
from torch_wsar.lightning.batches import collate
from torch_wsar.lightning.timeline.batches import labels_for
from torch_wsar.lightning.timeline.ticks import pool_for
from torch_wsar.nn import Timeline, TimelineHead, TimelineLabels
from torch_wsar.tasks.core.examples import bag_frames, bags_with_data
from torch_wsar.tasks.core.marks import clear_cut, to_rows
from torch_wsar.tasks.core.predictions import Correction
from torch_wsar.tasks.timeline.boundaries import Boundaries
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.windows import WINDOW

log = logging.getLogger(__name__)
# Without labels, a recording is decoded in pieces of this many frames. Each piece has this margin.
_DECODED_AT_ONCE, _MARGIN = 50_000, 500
#: For each activity's number and each kind, the reports in the order of time.
Sorted = dict[tuple[int, str], list[Label]]


class Decoded(NamedTuple):
    chances: Array  #: [frames, activities]
    corrections: list[Correction]
    #: The start and the end of each entry of the log, if there is one.
    logged: list[tuple[Correction, Correction]] | None = None


@dataclass(frozen=True)
class Decoder:
    given: Given
    activities: slice  #: The head's, among all.
    head: TimelineHead
    scores: Tensor  #: [frames, 1 + activities]; NaN where there is no data.
    step: float
    tap_error: float
    blur: int  #: The frames by which the encoder can misplace an edge.
    #: Whether boundaries are wanted, and labels that nothing explains are an error.
    strict: bool

    @property
    def names(self) -> Sequence[str]:
        return self.given.names[self.activities]

    @cached_property
    def _edges(self) -> Array:
        """When each frame begins, and when the last one ends."""
        recording = self.given.recording
        return np.append(recording.times[:: self.given.stride], recording.end)

    def _pieces(self, size: int) -> Iterator[tuple[int, int, int, int]]:
        return pieces(len(self.scores), size, _MARGIN, f"Decoding {self.given.recording.name}")

    def _rows(self, frames: slice) -> tuple[int, int]:
        return frames.start * self.given.stride, frames.stop * self.given.stride

    def _labels(self, frames: slice, more: Mapping[str, Any]) -> TimelineLabels:
        on_frames = self.given.on_frames(self._rows(frames), frames.stop - frames.start, "labels" not in more)
        return labels_for(self.activities, collate([{**on_frames, **more}]), self.tap_error)

    def _structure(self, frames: slice, labels: TimelineLabels | None) -> Timeline:
        """On single frames, unless the labels' program is a slow one."""
        pool = 1
        if labels is not None and (labels.has_reports(0) or labels.has_share(0)):
            pool = pool_for(self.head, labels, frames.stop - frames.start, self.step)
        return self.head.structure(self.scores[None, frames].nan_to_num(), labels, step=self.step, pool=pool)

    def _plain(self) -> Array:
        chances = np.empty((len(self.scores), len(self.names)), np.float32)
        for low, first, last, high in self._pieces(_DECODED_AT_ONCE):
            piece = self.head.frame_probabilities(self.scores[None, low:high].nan_to_num(), step=self.step)
            chances[first:last] = piece[0, first - low : last - low]
        return chances

    def _boundaries(self, timeline: Timeline, frames: slice) -> Boundaries:
        return Boundaries(timeline, self._edges[frames.start : frames.stop + 1], self.blur)

    def _corrections(
        self, found: Boundaries, posterior: Tensor, reports: Sorted, low: int, kept: slice
    ) -> list[Correction]:
        """Of these reports, and of the taps in the ``kept`` frames."""
        taps = [tap for tap in self.given.taps_in(self._rows(kept)) if set(tap.names) & set(self.names)]
        tapped = ((tap, posterior[:, 1 + self.names.index(tap.names[0])].numpy()) for tap in taps)
        told = [
            (label, 1 + activity, seconds)
            for (activity, _), own in reports.items()
            for label, seconds in zip(own, self._seconds(own, low).tolist(), strict=True)
        ]
        return [*found.of_taps(tapped, int(self.tap_error / self.step) + 1), *found.of_reports(told)]

    def _within_bags(self, chances: Array) -> None:
        """Each bag is decoded alone, as only then can what it names be made to occur."""
        for bag in bags_with_data(self.given.recording, self.given.bags):
            frames = bag_frames(bag, self.given.stride)
            labels = self._labels(frames, self.given.bag(bag.target))
            posterior = self._structure(frames, labels).marginals()[0]
            if not posterior.any():  # It is too short for all that it names, so it only rules the others out.
                allowed = labels._replace(named=-torch.as_tensor(labels.named), share=None)
                posterior = self._structure(frames, allowed).marginals()[0]
            chances[frames] = posterior[:, 1:]

    def _seconds(self, labels: Sequence[Label], low: int) -> Array:
        frames = to_rows(self.given.recording, (label.start for label in labels)) / self.given.stride
        return np.asarray((frames - low) * self.step)

    def _with_reports(self, labels: TimelineLabels, reports: Sorted, low: int) -> TimelineLabels:
        seconds: list[dict[str, Tensor]] = [{} for _ in self.names]
        for (activity, kind), own in reports.items():
            seconds[activity][kind] = torch.from_numpy(self._seconds(own, low))[None]
        return labels._replace(reports=seconds) if reports else labels

    def _unexplained(self, reports: Sorted) -> str:
        """Name the report that comes soonest after one of its own kind."""
        waits = [
            (wait, label)
            for labels in reports.values()
            for wait, label in zip(
                np.diff([one.start for one in labels], prepend=-np.inf), labels, strict=True
            )
        ]
        label, recording = min(waits, key=lambda pair: pair[0])[1], self.given.recording
        where = f" ({label.where})" if label.where else ""
        return (
            f"{recording.name}: no timeline explains the reports around the {label.kind} of "
            f"{label.names[0]!r} at {recording.clock.show(label.start)}{where}."
        )

    def _refuse(self, message: str) -> None:
        if self.strict:
            raise DataError(f"{message} Correct or remove it.")
        log.warning("%s That stretch is decoded without them.", message)

    def _between(self, reports: Sorted, low: int, high: int) -> Sorted:
        near = {}
        for key, labels in reports.items():
            frames = to_rows(self.given.recording, (label.start for label in labels)) // self.given.stride
            near[key] = labels[slice(*np.searchsorted(frames.clip(0, len(self.scores) - 1), [low, high]))]
        return near

    def _in_pieces(self, reports: Sorted, reach: Mapping[str, float]) -> Decoded:
        stride, count = self.given.stride, len(self.scores)
        chances, corrections = np.empty((count, len(self.names)), np.float32), list[Correction]()
        for low, first, last, high in self._pieces(WINDOW):
            low, high = (
                clear_cut(
                    self.given.marks, reach, edge * stride, _MARGIN * stride // 2, count * stride, stride
                )
                // stride
                for edge in (low, high)
            )
            near, frames = self._between(reports, low, high), slice(low, high)
            timeline = self._structure(frames, self._with_reports(self._labels(frames, {}), near, low))
            posterior = timeline.marginals()[0]
            if posterior.any() and self.strict:
                kept, found = self._between(near, first, last), self._boundaries(timeline, frames)
                corrections += self._corrections(found, posterior, kept, low, slice(first, last))
            elif not posterior.any():
                self._refuse(self._unexplained(near))
                posterior = self._structure(frames, None).marginals()[0]
            chances[first:last] = posterior[first - low : last - low, 1:]
        return Decoded(chances, corrections)

    def _in_order(self, reports: Sorted) -> Decoded:
        frames = slice(0, len(self.scores))
        entries = [label for label in self.given.log or () if label.names[0] in self.names]
        labels = self._with_reports(self._labels(frames, self.given.in_order()), reports, 0)
        timeline = self._structure(frames, labels)
        posterior = timeline.marginals()[0]
        if not posterior.any():
            where = f" (from {entries[0].where})" if entries and entries[0].where else ""
            self._refuse(
                f"{self.given.recording.name}: its {len(entries)} bouts{where} cannot be laid in order. "
                "One may be listed or tapped twice, or be at odds with a report."
            )
            return Decoded(self._plain(), [])
        if not self.strict:
            return Decoded(posterior[:, 1:].numpy(), [])
        found = self._boundaries(timeline, frames)
        ends, others = list(found.of_log(entries)), self._corrections(found, posterior, reports, 0, frames)
        return Decoded(posterior[:, 1:].numpy(), ends + others, list(zip(ends[::2], ends[1::2], strict=True)))

    def decode(self, kinds: Mapping[str, Collection[str]], reach: Mapping[str, float]) -> Decoded:
        """Of the reports, only each activity's ``kinds`` are used."""
        labels = sorted(self.given.reports, key=lambda label: label.start)
        reports = {
            (activity, kind): [label for label in labels if label.names == (name,) and label.kind == kind]
            for activity, name in enumerate(self.names)
            for kind in sorted(kinds[name])
        }
        if self.given.log is not None:
            return self._in_order(reports)
        if reports:
            return self._in_pieces(reports, reach)
        has_times = self.given.taps or self.given.exact
        decoded = self._in_pieces({}, reach) if has_times else Decoded(self._plain(), [])
        self._within_bags(decoded.chances)
        return decoded
