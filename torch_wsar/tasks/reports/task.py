"""Learn segments and events from roughly reported times: training."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.data import Corpus, Label, Problem, Recording
from torch_wsar.data.checks import unpaired
from torch_wsar.functional.logspace import frame_mask
from torch_wsar.functional.reports import noise_log_prob
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import NestedSegments
from torch_wsar.tasks.core.marks import Marks, clear_cut, marks_of, measure_activity, pair_up, true_marks
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import Evidence
from torch_wsar.tasks.core.task import Batch, Curves, Example
from torch_wsar.tasks.reports.decoding import Decoder
from torch_wsar.tasks.reports.heads import HeadOptions, usual_frame_rate

_NONE = np.zeros(0)
# The log-likelihood is given for this many frames, so that crops of any length weigh alike.
_PER_FRAMES = 100
_NOISE_HELD = 0.5


class ReportsTask(NeuralTask):
    """One encoder, and for each activity a :class:`SemiCRF`, or :class:`NestedSegments` if it has events.

    Under ``supervision=naive`` reports are snapped to the nearest frame and taken as true.

    Args:
        crop: Frames in a training example, when a recording has more.
        tolerance: The seconds within which an event counts as found; 0.4 of the usual wait by default.
        picking: Whether the events listed aim at the right ``count``, or at the most ``matches``
            within ``tolerance``.
        frame_weight: None trains the encoder through the likelihood. With few reports that fits
            the boundaries it has seen and grows far too sure. Given a number, the encoder instead
            learns each frame's posterior given the reports, as in EM, and a frame's log-odds count
            this much in the segment model, since neighbouring frames repeat the same evidence.
        **options: The fields of :class:`HeadOptions`, and those of :class:`NeuralTask`.
    """

    kinds = ("reports",)
    supervisions = ("weak", "naive", "full")
    why_impossible = (
        "no segmentation explains their reports (raise model.max_offset, or set model.miss or model.spurious)"
    )

    def __init__(
        self,
        schema: Schema,
        frame_rate: float | None = None,
        crop: int = 720,
        tolerance: float | None = None,
        picking: str = "count",
        frame_weight: float | None = None,
        **options: Any,
    ) -> None:
        settings = HeadOptions(
            **{own.name: options.pop(own.name) for own in fields(HeadOptions) if own.name in options}
        )
        super().__init__(schema, frame_rate=frame_rate or usual_frame_rate(schema.settings), **options)
        if picking not in ("count", "matches"):
            raise ValueError(f"model.picking must be count or matches, not {picking!r}.")
        self.crop, self.picking, self.certain = crop, picking, not settings.miss
        self.tolerances = {name: tolerance or 0.4 * own["usual"] for name, own in schema.settings.items()}
        self.frame_weight = frame_weight
        self.heads: Any = nn.ModuleList(
            settings.build(self.features, schema.settings[name], self.frame_seconds) for name in schema.labels
        )
        if frame_weight is not None and any(isinstance(head, NestedSegments) for head in self.heads):
            raise ValueError(
                "model.frame_weight applies to starts and ends only, but some reports are events."
            )
        #: For each activity, the rows within which a report can be matched.
        self.reach = {
            name: settings.reach(schema.settings[name], self.frame_seconds) * schema.rate
            for name in schema.labels
        }

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        return (
            []
            if options.get("miss", True)
            else list(unpaired(corpus.labels, corpus.recordings, certain=True))
        )

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        known = {(name, kind) for name, own in self.schema.settings.items() for kind in own["kinds"]}
        strange = [
            label
            for label in labels
            if label.names
            and label.names[0] in self.schema.labels
            and (label.names[0], label.kind) not in known
        ]
        problems = [
            Problem(
                label.where,
                f"the model was not trained on reports of kind {label.kind!r} for {label.names[0]!r}.",
                fatal=True,
            )
            for label in strange
        ]
        both = {"start", "end"} <= {label.kind for label in labels}
        return problems + list(unpaired(labels, recordings, certain=self.certain) if both else [])

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {name: measure_activity(corpus, name, schema.rate) for name in schema.labels}

    def examples(self, corpus: Corpus) -> list[Example]:
        examples = []
        for name, recording in corpus.recordings.items():
            marks = (
                true_marks(recording, (corpus.truth or {}).get(name, []))
                if self.supervision == "full"
                else marks_of(recording, corpus.labels_of[name])
            )
            cuts = np.linspace(
                0, len(recording.times), 1 + max(1, round(len(recording.times) / self.stride / self.crop))
            ).astype(int)
            examples += [
                Example(recording, *rows, marks)
                for rows in pairwise(cuts.tolist())
                if np.isfinite(recording.values[slice(*rows)]).any()
            ]
        return examples

    def report_times(self, places: Array, kind: str) -> Array:
        """Seconds from the first frame's start, less the part of a frame that this kind is measured from."""
        return np.asarray(
            (places - {"start": 0, "end": self.stride, "event": (self.stride - 1) / 2}[kind])
            / self.schema.rate
        )

    def snap(self, times: Array, frames: int) -> Array:
        return np.asarray(
            np.unique(np.round(times / self.frame_seconds).clip(0, frames - 1)) * self.frame_seconds
        )

    def _inside(self, marks: Marks, name: str, middles: Array) -> Array:
        spans = pair_up(marks.get((name, "start"), _NONE), marks.get((name, "end"), _NONE))
        return np.asarray(np.searchsorted(spans.ravel(), middles, "right") % 2)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        (recording, first, last, marks), rows = example, len(example.recording.times)
        if last - first < rows:
            shift = 0 if rng is None else int(rng.integers(first - last, last - first)) // 2
            first, last = (
                clear_cut(
                    marks, self.reach, edge + shift, (example.last - example.first) // 5, rows, self.stride
                )
                for edge in (first, last)
            )
        speed = self.augment.speed(rng)
        frames = max(1, round((last - first) / speed / self.stride))
        drawn = self.signal(recording, first, frames, speed, rng)
        for a, (name, head) in enumerate(zip(self.schema.labels, self.heads, strict=True)):
            events = isinstance(head, NestedSegments)
            if self.supervision != "weak" and not events:
                middles = first + speed * self.stride * (np.arange(frames) + 0.5)
                drawn[f"{a} frames"] = np.where(
                    self._inside(marks, "", middles), -1, self._inside(marks, name, middles)
                )
                continue
            for kind in head.reporters if self.supervision == "weak" else ["event"]:
                places = marks.get((name, kind), _NONE)
                places = places[((places >= first) | (first == 0)) & ((places < last) | (last == rows))]
                times = self.report_times((places - first) / speed, "event" if events else kind)
                drawn[f"{a} {kind}"] = times if self.supervision == "weak" else self.snap(times, frames)
                drawn[f"{a} {kind} count"] = np.array(len(drawn[f"{a} {kind}"]))
        return drawn

    def log_likelihood(self, batch: Batch) -> Tensor:
        features, observed = self.encode(batch)
        lengths, values = batch["length"], []
        times = (
            self.frame_seconds * torch.arange(features.shape[1], dtype=torch.float64, device=features.device)
        ).expand(features.shape[:2])
        for a, head in enumerate(self.heads):
            logits = head.scores(features, lengths, observed)
            scores = logits if self.frame_weight is None else self.frame_weight * logits.detach()
            if f"{a} frames" in batch:
                wanted = batch[f"{a} frames"]
                value = head.score_frames(scores, wanted, lengths)
            else:
                reports = {
                    kind: (batch[f"{a} {kind}"], batch[f"{a} {kind} count"])
                    for kind in head.kinds
                    if f"{a} {kind}" in batch
                }
                exact = None if self.supervision == "weak" else 1.0
                value = head.score_reports(scores, times, reports, lengths, exact=exact)
                if self.frame_weight is not None:
                    with torch.no_grad():
                        wanted = head.activity(
                            head.structure(scores, times, reports, lengths, exact=exact).marginals()
                        )
            if self.frame_weight is not None:
                losses = nn.functional.binary_cross_entropy_with_logits(
                    logits[..., 0], wanted.to(logits.dtype).clamp(0, 1), reduction="none"
                )
                value = value - self.frame_weight * (
                    losses * (observed & (wanted >= 0) & frame_mask(lengths, wanted.shape[1]))
                ).sum(1)
            values.append(value)
        return torch.stack(values, 1) * _PER_FRAMES / self.crop

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Hold the noise of events at first. Until the waits between them are learned, it would
        shrink to nothing, and the model would take every report at its word.
        """
        for head in self.heads if self.global_step < _NOISE_HELD * self.optimisation.steps else ():
            reporters: Any = head.reporters.values() if isinstance(head, NestedSegments) else ()
            for reporter in reporters:
                reporter.noise.log_scale.grad = None

    def log_prior(self) -> Tensor:
        return (
            torch.stack([head.log_prior() for head in self.heads]).mean()
            * _PER_FRAMES
            / self.crop
            * (self.supervision == "weak")
        )

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        return Decoder(self, recording).predict(labels)

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[Evidence]:
        for prediction in predictions:
            name = prediction.recording.name
            yield from Decoder(self, prediction.recording).evidence(
                prediction, corpus.labels_of[name], corpus.truth and corpus.truth.get(name, [])
            )

    def learned(self) -> list[Curves]:
        curves = []
        for name, head in zip(self.schema.labels, self.heads, strict=True):
            table, lines = head.durations().tolist(), {}
            what = "wait between events" if isinstance(head, NestedSegments) else "duration"
            curves.append(
                Curves(
                    f"{name}: score for each {what}",
                    "seconds",
                    {name: ((self.frame_seconds * np.arange(1, len(table) + 1)).tolist(), table)},
                )
            )
            for kind, reporter in head.reporters.items() if self.supervision == "weak" else ():
                scale = float(reporter.noise.scale)
                offsets = torch.linspace(-4 * scale, 4 * scale, 200)
                density = noise_log_prob(reporter.noise.distribution(), offsets, offsets.isfinite()).exp()
                lines[f"{kind}: scale {scale:.3g} s, {float(reporter.prob):.0%} reported"] = (
                    offsets.tolist(),
                    density.tolist(),
                )
            curves += [
                Curves(f"{name}: density of the reports' error", "report minus truth, seconds", dict(lines))
            ] * bool(lines)
        return curves
