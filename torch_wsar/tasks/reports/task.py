"""Learn segments and events from roughly reported times, with a head for each activity."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Problem, Recording, Span
from torch_wsar.data.checks import unpaired
from torch_wsar.data.corpus import bouts
from torch_wsar.functional.logspace import frame_mask
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.learner import Batch
from torch_wsar.lightning.report_batches import anchor_offset
from torch_wsar.lightning.reports import ReportsModule
from torch_wsar.nn import NestedSegments
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.clocks.labels import usual_offset
from torch_wsar.tasks.clocks.task import ClockedTask, edges_of
from torch_wsar.tasks.core.calibration import CalibratedTask, Check, tempered
from torch_wsar.tasks.core.curves import duration_curves, noise_curves
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.marks import Marks, clear_cut, marks_of, measure_activity, pair_up, true_marks
from torch_wsar.tasks.core.neural import gaps_as_zero, with_defaults
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.report_scoring import report_updates
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.core.yardstick import TOLERANCE
from torch_wsar.tasks.reports.decoding import Decoder
from torch_wsar.tasks.reports.event_picking import pick_by_count, pick_by_matches
from torch_wsar.tasks.reports.grid import FrameGrid
from torch_wsar.tasks.reports.heads import HeadOptions, usual_frame_rate

_DEFAULT = shipped_defaults("model/reports")
_NONE = np.zeros(0)
# The log-likelihood is given for this many frames, so that crops of any length weigh alike.
_PER_FRAMES = 100
# For the naive model, a report forces its boundary. So small a chance leaves all others free.
_FORCED = 1e-3
# The share of the usual wait between events within which two peaks are one.
_PEAK_WIDTH = 0.25


class ReportsTask(ClockedTask, CalibratedTask, ReportsModule):
    """A :class:`ReportsModule` with a :class:`SemiCRF` for each activity, or :class:`NestedSegments`.

    Under ``supervision=naive`` reports are snapped to the nearest frame and taken as true.

    Args:
        crop: Frames in a training example, when a recording has more.
        tolerance: In seconds, for ``picking``; 0.4 of the usual wait between events by default.
        picking: Whether the events listed aim at the right ``count``, or at the most ``matches``
            within ``tolerance``.
        clock_offset, clock_drift: About how far a recording's labels may be off its clock, in seconds
            and in seconds an hour. An offset of None follows the labels, and 0 takes clocks as right.
        l2: The precision of a normal prior about zero on the weights of each head's linear layer.
        decoding: ``"marginal"`` gives each frame's probability. ``"joint"`` gives the one most
            probable segmentation and matching, as the paper does, so probabilities are 0 or 1.
        calibrate: Make the frames only as sure as the reports of unseen groups bear out. A run then
            trains two more models.
        **options: The fields of :class:`HeadOptions`, and those of :class:`NeuralTask`.
    """

    kinds = ("reports",)
    why_impossible = (
        "no segmentation explains their reports (raise model.max_offset, or set model.miss or model.spurious)"
    )

    def __init__(
        self,
        schema: Schema,
        frame_rate: float | None = _DEFAULT["frame_rate"],
        crop: int = _DEFAULT["crop"],
        tolerance: float | None = _DEFAULT["tolerance"],
        picking: str = _DEFAULT["picking"],
        frame_weight: float | None = _DEFAULT["frame_weight"],
        clock_offset: float | None = _DEFAULT["clock_offset"],
        clock_drift: float = _DEFAULT["clock_drift"],
        l2: float = _DEFAULT["l2"],
        decoding: str = _DEFAULT["decoding"],
        calibrate: bool = _DEFAULT["calibrate"],
        **options: Any,
    ) -> None:
        if decoding not in ("marginal", "joint"):
            raise ValueError(f"model.decoding must be marginal or joint, not {decoding!r}.")
        if picking not in ("count", "matches"):
            raise ValueError(f"model.picking must be count or matches, not {picking!r}.")
        head_keys = [field.name for field in fields(HeadOptions) if field.name in options]
        settings = HeadOptions(**{key: options.pop(key) for key in head_keys})

        def make_heads(features: int, frame_seconds: float) -> list[Any]:
            return [settings.build(features, schema.settings[name], frame_seconds) for name in schema.labels]

        options = with_defaults(options, _DEFAULT) | {
            "frame_rate": frame_rate or usual_frame_rate(schema.settings)
        }
        super().__init__(schema, make_head=make_heads, rate=schema.rate, frame_weight=frame_weight, **options)
        self.crop, self.picking, self.certain = crop, picking, not settings.miss
        self.l2, self.joint = l2, decoding == "joint"
        self._set_calibrating(calibrate and self.supervision == "weak" and not self.joint)
        self.grid = FrameGrid(self.stride, schema.rate)
        self.tolerances = {
            name: tolerance or TOLERANCE * measured["usual"] for name, measured in schema.settings.items()
        }
        #: For each activity, the rows within which a report can be matched.
        self.reach = {
            name: settings.reach(schema.settings[name], self.frame_seconds) * schema.rate
            for name in schema.labels
        }
        self._set_clock(schema.settings[schema.labels[0]].get("clock", 0.0), clock_offset, clock_drift)
        #: The marks of the training recordings whose clock has been looked at.
        self._moved: dict[str, Marks] = {}

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        if options.get("miss", True):
            return []
        return list(unpaired(corpus.labels, corpus.recordings, certain=True))

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        with_events = {label.names for label in corpus.labels if label.kind == "event"}
        ignored: dict[str, str] = {}
        if not with_events:
            ignored |= dict.fromkeys(("cap", "picking", "tolerance"), "without reports of events")
        elif options.get("picking") != "matches":
            ignored["tolerance"] = "unless model.picking=matches (score.tolerance is what scores events)"
        if len(with_events) == len(corpus.names):
            ignored["open_ends"] = "when every activity has events"
        if len(with_events) == len(corpus.names) or options.get("frame_weight") is not None:
            ignored["boundaries"] = "for events, and with model.frame_weight"
        if options.get("decoding") == "joint":
            ignored |= dict.fromkeys(("picking", "tolerance", "calibrate"), "under model.decoding=joint")
        if options.get("noise") not in ("normal", "student"):
            ignored["learn_bias"] = "under one-sided noise"
        if supervision != "weak":
            weak_only = ("noise", "learn_bias", "spurious", "calibrate")
            ignored |= dict.fromkeys(weak_only, f"under supervision={supervision}")
        return ignored | super().ignored(corpus, options, supervision)

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = []
        for label in labels:
            for name in set(label.names) & set(self.schema.labels):
                if label.kind not in self.schema.settings[name]["kinds"]:
                    message = f"the model was not trained on reports of kind {label.kind!r} for {name!r}."
                    problems.append(Problem(label.where, message, fatal=True))
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=self.certain)
        return problems

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        clock = {"clock": usual_offset(corpus.labels)}
        return {name: measure_activity(corpus, name, schema.rate) | clock for name in schema.labels}

    def examples(self, corpus: Corpus) -> list[Example]:
        self._note_labels(corpus)
        examples = []
        for name, recording in corpus.recordings.items():
            if self.supervision == "full":
                marks = true_marks(recording, (corpus.truth or {}).get(name, []))
            else:
                marks = marks_of(recording, self._labels_of(name))
            crops = max(1, round(len(recording.times) / self.stride / self.crop))
            for first, last in pairwise(np.linspace(0, len(recording.times), 1 + crops).astype(int).tolist()):
                if np.isfinite(recording.values[first:last]).any():
                    examples.append(Example(recording, first, last, marks))
        return examples

    def _clocks_changed(self) -> None:
        self._moved = {
            name: marks_of(own, self._labels_of(name)) for name, (own, _) in self._labelled.items()
        }

    def report_times(self, places: Array, kind: str) -> Array:
        return self.grid.report_times(places, kind)

    def snap(self, times: Array, frames: int) -> Array:
        return self.grid.snap(times, frames)

    def _inside(self, marks: Marks, name: str, middles: Array) -> Array:
        spans = pair_up(marks.get((name, "start"), _NONE), marks.get((name, "end"), _NONE))
        return np.asarray(np.searchsorted(spans.ravel(), middles, "right") % 2)

    def _shifted_rows(self, example: Example, rng: np.random.Generator | None) -> tuple[int, int]:
        """The example's rows, moved at random and then to where few reports are near."""
        rows, size = len(example.recording.times), example.last - example.first
        if size == rows:
            return example.first, example.last
        shift = 0 if rng is None else int(rng.integers(-size, size)) // 2
        first = clear_cut(example.target, self.reach, example.first + shift, size // 5, rows, self.stride)
        last = clear_cut(example.target, self.reach, example.last + shift, size // 5, rows, self.stride)
        return first, last

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        marks = self._moved.get(example.recording.name, example.target)
        first, last = self._shifted_rows(example._replace(target=marks), rng)
        speed = self.augment.speed(rng)
        frames = max(1, round((last - first) / speed / self.stride))
        drawn = self.signal(example.recording, first, frames, speed, rng)
        # A report that lies just outside the recording belongs to the crop at that end.
        low = first if first > 0 else -np.inf
        high = last if last < len(example.recording.times) else np.inf
        drawn["reports"] = []
        for name, head in zip(self.schema.labels, self.heads, strict=True):
            reports = {}
            for kind in self._kinds(head):
                places = marks.get((name, kind), _NONE)
                reports[kind] = (places[(places >= low) & (places < high)] - first) / speed / self.schema.rate
            drawn["reports"].append(reports)
        return drawn | self._frame_labels(marks, first + speed * self.stride * (np.arange(frames) + 0.5))

    def _at_their_word(self, marks: Marks, middles: Array) -> Array:
        """``[frames, activities]`` 1 inside a marked stretch, 0 outside, and -1 where that is unknown."""
        inside = np.stack([self._inside(marks, name, middles) for name in self.schema.labels], 1)
        return np.where(self._inside(marks, "", middles)[:, None], -1, inside)

    def _frame_labels(self, marks: Marks, middles: Array) -> dict[str, Array]:
        """What a crop is told of the frames that have their middles at these rows."""
        return {} if self.supervision == "weak" else {"frames": self._at_their_word(marks, middles)}

    def _module_batch(self, drawn: Batch) -> dict[str, Any]:
        """Also takes flat keys by head: ``"0 start"`` with ``"0 start count"``, or ``"0 frames"``."""
        batch = dict(drawn)
        if not any(key[0].isdecimal() for key in batch):
            return batch
        batch["reports"], frames = [], {}
        for a, head in enumerate(self.heads):
            reports = {}
            for kind in head.kinds:
                if f"{a} {kind}" in batch and f"{a} {kind} count" in batch:
                    times, counts = batch.pop(f"{a} {kind}"), batch.pop(f"{a} {kind} count")
                    offset = anchor_offset("event" if isinstance(head, NestedSegments) else kind, self.stride)
                    reports[kind] = torch.where(
                        frame_mask(counts, times.shape[1]), times + offset / self.rate, np.nan
                    )
            batch["reports"].append(reports)
            if f"{a} frames" in batch:
                frames[a] = batch.pop(f"{a} frames")
        if frames:
            unknown = torch.full_like(next(iter(frames.values())), -1)
            batch["frames"] = torch.stack([frames.get(a, unknown) for a in range(self.activities)], 2)
        return batch

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        return super()._log_likelihood(scores, batch) * _PER_FRAMES / self.crop

    def log_prior(self) -> Tensor | float:
        penalty = self.l2 / 2 * torch.stack([head.linear.weight.square().sum() for head in self.heads]).mean()
        return (super().log_prior() - penalty) * _PER_FRAMES / self.crop

    def _recording_scores(self, recording: Recording) -> Tensor:
        return self._scores_of_heads(recording) * (self.frame_weight or 1.0)

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        found = {}
        for name, head, part in zip(self.schema.labels, self.heads, self._split(scores), strict=True):
            posterior = head.structure(part[None]).posterior()
            active, before = head.activity(posterior.states)[0].numpy(force=True), 0.0
            if isinstance(head, NestedSegments):
                before = anchor_offset("event", self.stride) / self.stride
                found[name, "event"] = head.events(posterior.starts)[0].numpy(force=True), before
            for kind in ("start", "end"):
                found[name, kind] = edges_of(active, kind), before
        return found

    def _report_noise(self, activity: str, kind: str) -> Distribution:
        return self.heads[self.schema.labels.index(activity)].reporters[kind].noise.distribution()

    def _pick_by_count(self, chances: Array, reach: int) -> Array:
        return pick_by_count(chances, reach)

    def _event_times(self, decoder: Decoder, frames: Array, chances: Array) -> Array:
        return decoder.time_of(frames, "event")

    def _add_events(self, prediction: Prediction, column: int, decoder: Decoder, chances: Array) -> None:
        """List the events, and a segment for each bout of them."""
        name = decoder.activity
        if self.joint:
            frames = np.flatnonzero(chances)
        elif self.picking == "matches":
            frames = pick_by_matches(chances, int(self.tolerances[name] / self.frame_seconds + 1e-6))
        else:
            width = _PEAK_WIDTH * self.schema.settings[name]["usual"] / self.frame_seconds
            frames = self._pick_by_count(chances, max(1, round(width)))
        for bout in bouts(frames, decoder.head.durations.longest + 1):
            times = self._event_times(decoder, bout, chances).tolist()
            inside = prediction.probabilities[bout[0] : bout[-1], column]
            confidence = float(inside.mean()) if len(inside) else 0.5
            prediction.segments.append(Segment(times[0], times[-1], name, confidence, len(times)))
            prediction.repetitions += [Span(time, time, name) for time in times]

    def _decode(
        self, recording: Recording, scores: Tensor, labels: Sequence[Label], kinds: Collection[str] | None
    ) -> Prediction:
        """Given these ``kinds`` of report; by default, for each activity, those that ``labels`` has."""
        chances = np.empty((len(scores), self.activities), np.float32)
        times, observed = self.frame_times(recording), ~scores[:, 0].isnan().numpy()
        prediction = Prediction(
            recording, self.schema.labels, times, self.frame_seconds, chances, scores=scores
        )
        exact = None
        if self.supervision != "weak":
            exact = 1.0 if self.certain else _FORCED
        for a, part in enumerate(self._split(gaps_as_zero(scores))):
            name = self.schema.labels[a]
            decoder = Decoder(recording, name, self.heads[a], part, self.grid, self.crop, self.reach, exact)
            given = {label.kind for label in labels if label.names == (name,)} if kinds is None else kinds
            decoded = decoder.decode(labels, given, strict=kinds is None, joint=self.joint)
            chances[:, a] = decoded.active
            if self.slopes is not None and not given:
                chances[:, a] = tempered(torch.from_numpy(chances[:, a]), self.slopes[a])
            prediction.corrections += sorted(decoded.corrections, key=lambda correction: correction.time)
            if decoder.has_events:
                self._add_events(prediction, a, decoder, decoded.events * observed)
            else:
                prediction.add_runs(a, decoded.active > 0.5)  # A segment goes on through missing frames.
        chances[~observed] = np.nan
        return prediction

    def _decode_given(self, recording: Recording, scores: Tensor, labels: Sequence[Label]) -> Prediction:
        return self._decode(recording, scores, labels, None)

    def _given_reports(
        self, plain: Prediction, labels: Sequence[Label], kinds: Collection[str]
    ) -> Prediction:
        scores = self._recording_scores(plain.recording) if plain.scores is None else plain.scores
        return self._decode(plain.recording, scores, labels, kinds)

    @on_host
    def check(self, recording: Recording, labels: Sequence[Label]) -> Check:
        """The reports are rough, so a frame's target is its posterior given them."""
        plain = self.predict(recording)
        moved = self._moved_labels(recording, labels, self.clock_offset(recording, labels, plain.scores))
        given = self._given_reports(plain, moved, ("start", "end", "event"))
        return Check(plain.probabilities, given.probabilities)

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        known = {kind for head in self.heads for kind in head.reporters}
        return report_updates(
            self._on_sensor_clocks(corpus, predictions), predictions, known, self._given_reports
        )

    @on_host
    def learned(self) -> list[Curves]:
        curves = []
        for name, head in zip(self.schema.labels, self.heads, strict=True):
            curves.append(duration_curves(name, head, self.frame_seconds))
            if self.supervision == "weak":
                curves.append(noise_curves(name, head.reporters))
        return curves
