"""Learn segments and events from roughly reported times: prediction and scoring."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_wsar.data import DataError, Label, Recording, Span
from torch_wsar.data.corpus import bouts
from torch_wsar.functional import Timestamps
from torch_wsar.kernels.jit import Array
from torch_wsar.metrics import EventF1
from torch_wsar.nn import NestedSegments
from torch_wsar.tasks.core.marks import clear_cut, marks_of, pair_up, to_rows
from torch_wsar.tasks.core.neural import pieces
from torch_wsar.tasks.core.predictions import Correction, Prediction, Segment
from torch_wsar.tasks.core.scoring import Evidence, frame_evidence, frame_truth, mean_of
from torch_wsar.tasks.core.task import log
from torch_wsar.tasks.reports.event_picking import pick_by_count, pick_by_matches

if TYPE_CHECKING:
    from torch_wsar.tasks.reports.task import ReportsTask

_CONDITIONS = {"_given_starts": ("start",), "_given_ends": ("end",), "_given_reports": ("start", "end")}
# For the naive model, a report forces its boundary. So small a chance leaves all others free.
_FORCED = 1e-3


class Decoder:
    """Encodes a recording once, and then decodes it given any of its reports."""

    def __init__(self, task: "ReportsTask", recording: Recording) -> None:
        self.task, self.recording, self.times = task, recording, task.frame_times(recording)
        scores, self.observed = task.score_recording(
            recording, lambda features: torch.cat([head.scores(features) for head in task.heads], 2)
        )
        scores *= task.frame_weight or 1.0
        self.scores = (scores * torch.from_numpy(self.observed)[:, None]).split(
            [head.linear.out_features for head in task.heads], 1
        )

    def _time(self, frames: Array, kind: str) -> Array:
        """When a boundary of this kind falls, if its frame is known."""
        return np.asarray(
            self.times[frames.clip(0, len(self.times) - 1)] - self.task.report_times(np.zeros(()), kind)
        )

    def _structure(self, a: int, low: int, high: int, reports: dict[str, list[Label]]) -> Any:
        task, head = self.task, self.task.heads[a]
        events, given = isinstance(head, NestedSegments), {}
        places = {
            kind: to_rows(self.recording, (label.start for label in own)) - low * task.stride
            for kind, own in reports.items()
        }
        if task.supervision != "weak" and not events and len(places) == 2:
            spans = pair_up(places["start"], places["end"])  # Hard constraints must not overlap.
            places = {
                kind: own[np.isfinite(own)] for kind, own in zip(("start", "end"), spans.T, strict=True)
            }
        for kind, own in places.items():
            times = task.report_times(own, "event" if events else kind)
            given[kind] = torch.from_numpy(
                times if task.supervision == "weak" else task.snap(times, high - low)
            )[None]
        exact = None if task.supervision == "weak" else 1.0 if task.certain else _FORCED
        return head.structure(
            self.scores[a][None, low:high],
            task.frame_seconds * torch.arange(high - low, dtype=torch.float64)[None],
            given,
            exact=exact,
        )

    def _corrections(
        self, structure: Timestamps, low: int, reports: dict[str, list[Label]], events: bool
    ) -> Iterator[Correction]:
        for (kind, own), matches in zip(reports.items(), structure.match_marginals(), strict=True):
            points = torch.searchsorted(
                matches[0].cumsum(1), torch.tensor([0.5, 0.05, 0.95]).repeat(len(own), 1)
            ).numpy()
            for label, times in zip(
                own, self._time(low + points, "event" if events else kind).tolist(), strict=True
            ):
                yield Correction(label, *times)

    def _decode(
        self, a: int, labels: Sequence[Label], kinds: Collection[str], strict: bool
    ) -> tuple[Array, Array, list[Correction]]:
        """Each frame's chance of the activity and of an event, and the corrected reports."""
        task, head, name = self.task, self.task.heads[a], self.recording.name
        own = sorted(
            (label for label in labels if label.names == (task.schema.labels[a],) and label.kind in kinds),
            key=lambda label: label.start,
        )
        frames = (to_rows(self.recording, (label.start for label in own)) // task.stride).clip(
            0, len(self.times) - 1
        )
        marks, events = marks_of(self.recording, own), isinstance(head, NestedSegments)
        active = np.zeros(len(self.times), np.float32)
        starts = np.zeros(len(self.times), np.float32)
        corrections = []
        for edges in pieces(len(self.times), 10 * task.crop, task.crop, f"Decoding {name}"):
            first, last = edges[1:3]
            low, high = (
                clear_cut(
                    marks,
                    task.reach,
                    edge * task.stride,
                    task.crop * task.stride // 2,
                    len(self.times) * task.stride,
                    task.stride,
                )
                // task.stride
                for edge in edges[::3]
            )
            near = own[slice(*np.searchsorted(frames, [low, high]))]
            reports = {
                kind: [label for label in near if label.kind == kind]
                for kind in head.reporters
                if kind in kinds
            }
            structure = self._structure(a, low, high, reports)
            posterior = structure.posterior()
            if posterior.log_partition == -torch.inf:
                message = f"{name}: {self._culprit(a, low, high, reports)}"
                if strict:
                    raise DataError(f"{message} Correct or remove it.")
                log.warning("%s That stretch is decoded without reports.", message)
                posterior = self._structure(a, low, high, {}).posterior()
            elif near and strict and task.supervision == "weak":
                kept = set(own[slice(*np.searchsorted(frames, [first, last]))])
                corrections += [
                    one for one in self._corrections(structure, low, reports, events) if one.report in kept
                ]
            active[first:last] = head.activity(posterior.states)[0, first - low : last - low]
            starts[first:last] = head.events(posterior.starts)[0, first - low : last - low] if events else 0
        return active, starts, corrections

    def _culprit(self, a: int, low: int, high: int, reports: dict[str, list[Label]]) -> str:
        """Name a report without which the rest can be explained, or failing that the first."""
        ordered = sorted((label for own in reports.values() for label in own), key=lambda label: label.start)
        crowded = sorted(
            range(len(ordered)), key=lambda i: ordered[i].start - ordered[i - 1].start if i else np.inf
        )

        def explained_without(label: Label) -> bool:
            rest = {kind: [other for other in own if other is not label] for kind, own in reports.items()}
            return bool(self._structure(a, low, high, rest).log_partition() > -torch.inf)

        label = next((ordered[i] for i in crowded[:20] if explained_without(ordered[i])), ordered[0])
        where = f" ({label.where})" if label.where else ""
        return (
            f"no segmentation explains the {label.kind} of {label.names[0]!r} at "
            f"{self.recording.clock.show(label.start)}{where} with the other reports."
        )

    def predict(self, labels: Sequence[Label], kinds: Collection[str] | None = None) -> Prediction:
        """Given these ``kinds`` of report; by default, for each activity, those that ``labels`` has."""
        task, chances = self.task, np.empty((len(self.times), len(self.task.heads)), np.float32)
        prediction = Prediction(self.recording, task.schema.labels, self.times, task.frame_seconds, chances)
        for a, (name, head) in enumerate(zip(task.schema.labels, task.heads, strict=True)):
            own = {label.kind for label in labels if label.names == (name,)} if kinds is None else kinds
            chances[:, a], starts, corrections = self._decode(a, labels, own, kinds is None)
            prediction.corrections += sorted(corrections, key=lambda correction: correction.time)
            if isinstance(head, NestedSegments):
                if task.picking == "matches":
                    frames = pick_by_matches(
                        starts * self.observed, int(task.tolerances[name] / task.frame_seconds + 1e-6)
                    )
                else:
                    frames = pick_by_count(
                        starts * self.observed,
                        max(1, round(0.25 * task.schema.settings[name]["usual"] / task.frame_seconds)),
                    )
                for bout in bouts(frames, head.durations.longest + 1):
                    times = self._time(bout, "event").tolist()
                    inside = chances[bout[0] : bout[-1], a]
                    prediction.segments.append(
                        Segment(
                            times[0],
                            times[-1],
                            name,
                            float(inside.mean()) if len(inside) else 0.5,
                            len(times),
                        )
                    )
                    prediction.repetitions += [Span(time, time, name) for time in times]
            else:
                prediction.add_runs(a, chances[:, a] > 0.5)  # A segment goes on through missing frames.
        chances[~self.observed] = np.nan
        return prediction

    def evidence(self, plain: Prediction, labels: Sequence[Label], truth: Any) -> Iterator[Evidence]:
        """Without truth, the reports stand in for it, under names that say so."""
        task = self.task
        prefix = "" if isinstance(truth, list) else "reported_"
        marks = marks_of(self.recording, labels)
        truth, spans, bouted = list(truth or []), [], []
        for a, (name, head) in enumerate(zip(task.schema.labels, task.heads, strict=True)):
            if not isinstance(head, NestedSegments):
                spans.append(a)
                pairs = pair_up(*(marks.get((name, kind), np.zeros(0)) for kind in ("start", "end"))).clip(
                    0, len(self.recording.times) - 1
                )
                truth += [
                    Span(first, last, name)
                    for first, last in self.recording.times[pairs.astype(int)]
                    if prefix
                ]
                continue
            true = (
                [label.start for label in labels if (*label.names, label.kind) == (name, "event")]
                if prefix
                else [span.start for span in truth if span.label == name]
            )
            found = np.array([span.start for span in plain.repetitions if span.label == name])
            yield Evidence(
                f"{prefix}event_f1/{name}",
                partial(EventF1, task.tolerances[name]),
                (found, np.array(true)),
            )
            truth += [
                Span(bout[0], bout[-1], name)
                for bout in bouts(
                    np.sort(true),
                    (head.durations.longest + 1) * task.frame_seconds - 0.01 * task.frame_seconds,
                )
            ]
            if true:
                yield mean_of(f"{prefix}event_count_ratio/{name}", len(found) / len(true))
            bouted.append(a)
        known = {kind for head in task.heads for kind in head.reporters}
        conditions = {
            suffix: kinds for suffix, kinds in _CONDITIONS.items() if not prefix and known >= set(kinds)
        }
        for suffix, prediction in {
            "": plain,
            **{suffix: self.predict(labels, kinds) for suffix, kinds in conditions.items()},
        }.items():
            for one in frame_evidence(prediction, truth, spans, suffix):
                yield one if one.name == "confusion" else one._replace(name=prefix + one.name)
            scored, true_frames = frame_truth(prediction, truth)
            for a in bouted:
                yield mean_of(
                    f"{prefix}bout_accuracy{suffix}/{task.schema.labels[a]}",
                    (prediction.probabilities[scored, a] > 0.5) == true_frames[scored, a],
                )
