"""Decode one reported activity in one recording, given any of its reports."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import DataError, Label, Recording
from torch_wsar.functional import Timestamps
from torch_wsar.lightning.report_batches import anchor_offset
from torch_wsar.nn import NestedSegments, SemiCRF
from torch_wsar.tasks.core.marks import Marks, clear_cut, marks_of, pair_up, to_rows
from torch_wsar.tasks.core.predictions import Correction

log = logging.getLogger(__name__)
ByKind = dict[str, list[Label]]
# So many reports are tried, the most crowded first, in search of the one that cannot be explained.
_SUSPECTS = 20
_CROPS_AT_ONCE = 10


class Decoded(NamedTuple):
    active: Array  #: [frames] the chance that the activity is going on,
    events: Array  #: and that of an event.
    corrections: list[Correction]


@dataclass(frozen=True)
class Decoder:
    recording: Recording
    activity: str
    head: SemiCRF | NestedSegments
    scores: Tensor  #: [frames, outputs]
    stride: int
    rate: float
    crop: int  #: The frames of margin around each piece that is decoded.
    reach: Mapping[str, float]
    exact: float | None  #: As in the head's ``structure``.

    @property
    def has_events(self) -> bool:
        return isinstance(self.head, NestedSegments)

    def _anchor(self, kind: str) -> float:
        return anchor_offset("event" if self.has_events else kind, self.stride)

    def time_of(self, frames: Array, kind: str) -> Array:
        """When a boundary of this kind falls, if its frame is known."""
        starts = self.recording.times[frames.clip(0, len(self.scores) - 1) * self.stride]
        return np.asarray(starts + self._anchor(kind) / self.rate)

    def _rows(self, labels: Sequence[Label]) -> Array:
        return to_rows(self.recording, (label.start for label in labels))

    def _structure(self, low: int, high: int, reports: ByKind) -> Any:
        places = {kind: self._rows(labels) - low * self.stride for kind, labels in reports.items()}
        if self.exact is not None and not self.has_events and len(places) == 2:
            starts, ends = pair_up(places["start"], places["end"]).T  # Hard constraints must not overlap.
            places = {"start": starts[np.isfinite(starts)], "end": ends[np.isfinite(ends)]}
        given, step = {}, self.stride / self.rate
        for kind, rows in places.items():
            times = (rows - self._anchor(kind)) / self.rate
            if self.exact is not None:
                times = np.unique(np.round(times / step).clip(0, high - low - 1)) * step
            given[kind] = torch.from_numpy(times)[None]
        frame_times = step * torch.arange(high - low, dtype=torch.float64)[None]
        return self.head.structure(self.scores[None, low:high], frame_times, given, exact=self.exact)

    def _corrections(self, structure: Timestamps, low: int, reports: ByKind) -> Iterator[Correction]:
        for (kind, labels), matches in zip(reports.items(), structure.match_marginals(), strict=True):
            frames = Correction.points(matches[0])
            for label, times in zip(labels, self.time_of(low + frames, kind).tolist(), strict=True):
                yield Correction(label, *times)

    def _cut(self, marks: Marks, frame: int) -> int:
        stride = self.stride
        row = clear_cut(
            marks, self.reach, frame * stride, self.crop * stride // 2, len(self.scores) * stride, stride
        )
        return row // stride

    def _culprit(self, low: int, high: int, reports: ByKind) -> str:
        """Name a report without which the rest can be explained, or failing that the first."""
        ordered = sorted(
            (label for labels in reports.values() for label in labels), key=lambda label: label.start
        )
        waits = np.diff([label.start for label in ordered], prepend=-np.inf)
        culprit = ordered[0]
        for i in np.argsort(waits, kind="stable")[:_SUSPECTS]:
            rest = {
                kind: [one for one in labels if one is not ordered[i]] for kind, labels in reports.items()
            }
            if self._structure(low, high, rest).log_partition() > -torch.inf:
                culprit = ordered[i]
                break
        where = f" ({culprit.where})" if culprit.where else ""
        return (
            f"{self.recording.name}: no segmentation explains the {culprit.kind} of {self.activity!r} at "
            f"{self.recording.clock.show(culprit.start)}{where} with the other reports."
        )

    def decode(
        self, labels: Sequence[Label], kinds: Collection[str], strict: bool, joint: bool = False
    ) -> Decoded:
        """Given these kinds of report. If ``strict``, they are corrected, and must be possible.

        If ``joint``, the chances are those of the best segmentation alone.
        """
        count, kinds = len(self.scores), [kind for kind in self.head.reporters if kind in kinds]
        labels = [label for label in labels if label.names == (self.activity,) and label.kind in kinds]
        labels = sorted(labels, key=lambda label: label.start)
        frames = (self._rows(labels) // self.stride).clip(0, count - 1)
        marks = marks_of(self.recording, labels)
        decoded = Decoded(np.zeros(count, np.float32), np.zeros(count, np.float32), [])
        title = f"Decoding {self.recording.name}"
        for low, first, last, high in pieces(count, _CROPS_AT_ONCE * self.crop, self.crop, title):
            low, high = self._cut(marks, low), self._cut(marks, high)
            near = labels[slice(*np.searchsorted(frames, [low, high]))]
            reports = {kind: [label for label in near if label.kind == kind] for kind in kinds}
            structure = self._structure(low, high, reports)
            posterior = structure.posterior()
            if posterior.log_partition == -torch.inf:
                if strict:
                    raise DataError(f"{self._culprit(low, high, reports)} Correct or remove it.")
                log.warning("%s That stretch is decoded without reports.", self._culprit(low, high, reports))
                structure = self._structure(low, high, {})
                posterior = structure.posterior()
            elif near and strict and self.exact is None:
                kept = set(labels[slice(*np.searchsorted(frames, [first, last]))])
                decoded.corrections.extend(
                    one for one in self._corrections(structure, low, reports) if one.report in kept
                )
            if joint:
                labelled, starts, _ = structure.best_segmentation()
                states = torch.nn.functional.one_hot(labelled, posterior.states.shape[2]).float()
                posterior = posterior._replace(states=states, starts=states * starts[..., None])
            inner = slice(first - low, last - low)
            decoded.active[first:last] = self.head.activity(posterior.states)[0, inner]
            if isinstance(self.head, NestedSegments):
                decoded.events[first:last] = self.head.events(posterior.starts)[0, inner]
        return decoded
