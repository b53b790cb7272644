"""Learn one timeline for all activities from a corpus with any labels that describe stretches."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torchmetrics.classification import BinaryF1Score

from torch_wsar.data import Corpus, Label, Problem, Recording, Span
from torch_wsar.data.checks import unpaired
from torch_wsar.kernels.jit import Array
from torch_wsar.lightning.batches import join_examples
from torch_wsar.lightning.teaching import pool_for
from torch_wsar.lightning.timeline_batches import labels_for
from torch_wsar.nn import ConvEncoder, Reporter, TimelineHead
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.clocks.task import edges_of
from torch_wsar.tasks.core.bag_scoring import bag_frames, bag_updates, bags_with_data
from torch_wsar.tasks.core.curves import bout_curves, noise_curves
from torch_wsar.tasks.core.frame_scoring import by_activity, compare, frame_updates
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.logarithms import measure_logarithms
from torch_wsar.tasks.core.neural import gaps_as_zero, with_defaults
from torch_wsar.tasks.core.noises import FIRST_REPORTED, make_noise
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.report_scoring import report_updates
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate, score_recordings
from torch_wsar.tasks.core.yardstick import yardstick_of
from torch_wsar.tasks.timeline.decoding import Decoder
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.inputs import has_brief_bouts, input_options
from torch_wsar.tasks.timeline.measuring import measure_timeline, naive_bouts, usual_evidence
from torch_wsar.tasks.timeline.scoring import label_updates
from torch_wsar.tasks.timeline.training import CropTraining
from torch_wsar.tasks.timeline.windows import find_windows

_DEFAULT = shipped_defaults("model/timeline")
# A window is cut this many first guesses at the noise away from any report, if it can be.
_CLEAR_OF_REPORTS = 20
# A model that has never seen reports takes them to be off by this share of a bout.
_UNLEARNED_NOISE = 0.5


def _events(labels: Sequence[Label]) -> list[Problem]:
    message = "an event has no length, and so no place on a timeline. Use experiment=reports."
    return [Problem(label.where, message, fatal=True) for label in labels if label.kind == "event"][:1]


def _taking(head: TimelineHead, kinds: Collection[str], step: float) -> TimelineHead:
    """The head, or a copy with a loose reporter for each of these kinds that it was not trained on."""
    if set(kinds) <= set(head.reporters):
        return head
    head = deepcopy(head)
    noise = _UNLEARNED_NOISE * float(head.rules().durations[1:].detach().median())
    for kind in set(kinds) - set(head.reporters):
        head.reporters[kind] = Reporter(make_noise("normal", kind, noise, step, False), FIRST_REPORTED)
    return head


class TimelineTask(CropTraining):
    """A :class:`TimelineModule` whose settings follow from the corpus; docs/timeline.md has the options."""

    kinds = ("bags", "reports", "taps", "log", "sets", "exact", "mixed")
    uses_unlabelled = True
    why_impossible = "no timeline explains their labels (check for repeated rows, or set model.miss)"

    def __init__(
        self,
        schema: Schema,
        frame_rate: float | None = _DEFAULT["frame_rate"],
        crop: int = _DEFAULT["crop"],
        exclusive: bool | None = _DEFAULT["exclusive"],
        stages: int = _DEFAULT["stages"],
        evidence: float | None = _DEFAULT["evidence"],
        open_ends: bool = _DEFAULT["open_ends"],
        noise: str = _DEFAULT["noise"],
        noise_scale: float | None = _DEFAULT["noise_scale"],
        learn_bias: bool = _DEFAULT["learn_bias"],
        max_offset: float | None = _DEFAULT["max_offset"],
        miss: bool = _DEFAULT["miss"],
        tap_error: float | None = _DEFAULT["tap_error"],
        clock_offset: float | None = _DEFAULT["clock_offset"],
        clock_drift: float = _DEFAULT["clock_drift"],
        steady: bool = _DEFAULT["steady"],
        logarithms: bool = _DEFAULT["logarithms"],
        background: float | None = _DEFAULT["background"],
        **neural: Any,
    ) -> None:
        settings = schema.settings
        first_noise = noise_scale or settings["noise"]
        if exclusive is None:
            exclusive = not settings["overlapping"]
        tracks = [settings["durations"]] if exclusive else [[one] for one in settings["durations"]]
        brief = has_brief_bouts(schema)

        def make_heads(features: int, step: float) -> list[TimelineHead]:
            options: dict[str, Any] = {"stages": stages, "open_ends": open_ends, "background": background}
            options["soft_edges"] = brief and settings.get("soft_edges", False)  # Older checkpoints lack it.
            if evidence is None:
                options["evidence"] = usual_evidence(settings, step)
                options["bout_evidence"] = settings.get("bout_evidence", 0.0)  # Older checkpoints lack it.
            else:
                options["evidence"] = evidence
            heads = []
            for durations in tracks:
                reporters: dict[str, Any] = {
                    kind: Reporter(
                        make_noise(noise, kind, first_noise, step, learn_bias),
                        FIRST_REPORTED if miss else 1.0,
                        max_offset=max_offset,
                    )
                    for kind in settings["kinds"]
                }
                heads.append(TimelineHead(features, len(durations), durations, **reporters, **options))
            return heads

        neural = with_defaults(neural, _DEFAULT) | {"frame_rate": frame_rate or settings["frame_rate"]}
        neural |= input_options(schema, neural["augment"], logarithms and neural["front_end"] == "frames")
        super().__init__(schema, crop, steady, miss, make_head=make_heads, tap_error=tap_error, **neural)
        self.keeps_rows_whole = brief
        #: The frames by which the encoder can misplace an edge.
        self.blur = self.context
        if isinstance(self.encoder, ConvEncoder) and "levels" in settings:  # Older checkpoints lack them.
            self.blur = min(self.context, self.encoder.reach)
        #: For each activity, the rows within which a report makes a poor place to cut.
        self.reach = dict.fromkeys(schema.labels, _CLEAR_OF_REPORTS * (first_noise or 0.0) * schema.rate)
        self._set_clock(settings.get("clock", 0.0), clock_offset, clock_drift)

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        if (events := _events(corpus.labels)) or options.get("miss", True):
            return events
        return list(unpaired(corpus.labels, corpus.recordings, certain=True))

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        ignored, layouts = dict[str, str](), {label.layout for label in corpus.labels}
        if supervision != "weak":
            ignored["steady"] = f"under supervision={supervision}"
        if options.get("front_end") == "samples":
            ignored["logarithms"] = "under model.front_end=samples"
        if "taps" not in layouts:
            ignored["tap_error"] = "in training without taps"
        if not layouts & {"bags", "reports"}:
            ignored["miss"] = "without bags or reports"
        if "reports" not in layouts:
            of_reports = ("noise", "noise_scale", "learn_bias", "max_offset")
            ignored |= dict.fromkeys(of_reports, "without reports")
        elif options.get("noise") not in ("normal", "student"):
            ignored["learn_bias"] = "under one-sided noise"
        return ignored | super().ignored(corpus, options, supervision)

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        settings = measure_timeline(corpus, schema) | {"soft_edges": True}  # Wherever bouts are brief.
        options = _DEFAULT | dict(options)
        wanted = options["logarithms"] and options["front_end"] == "frames"
        return settings | {"logarithms": measure_logarithms(corpus, schema) if wanted else None}

    @classmethod
    def carry_over(cls, earlier: Mapping[str, Any], measured: dict[str, Any], same: bool) -> dict[str, Any]:
        kept = ["frame_rate", "magnitudes", "logarithms"]
        if same:
            kept += ["durations", "overlapping"]
        return measured | {key: earlier.get(key) for key in kept}

    def _given(self, recording: Recording, labels: Sequence[Label]) -> Given:
        return Given(recording, labels, self.schema.labels, self.stride, self.schema.settings["kinds"])

    def _windows_of(self, name: str, truth: Sequence[Span] = ()) -> list[Example]:
        given, full = self._given(self._labelled[name][0], self._labels_of(name)), self.supervision == "full"
        spans = truth if full else given.at_their_word(naive_bouts(self.schema.settings))
        return find_windows(given, self.reach, spans, full)

    def _clocks_changed(self) -> None:
        names = dict.fromkeys(window.recording.name for window in self._windows)
        self._windows, self._hints = [window for name in names for window in self._windows_of(name)], {}

    def examples(self, corpus: Corpus) -> list[Example]:
        self._note_labels(corpus)
        examples = []
        for name in corpus.recordings:
            if self.supervision == "weak" or corpus.labels_of[name]:
                examples += self._windows_of(name, (corpus.truth or {}).get(name, []))
        if not self._windows:  # For a Trainer of the user's own, under which nothing calls ``begin``.
            self.begin(examples)
        return examples

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = _events(labels)
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=not self.miss)
        return problems

    def _recording_scores(self, recording: Recording) -> Tensor:
        return self._scores_of_heads(recording)

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        found = dict[tuple[str, str], tuple[Array, float]]()
        for head, activities, classes in self._tracks():
            timeline = head.structure(scores[None, :, classes], step=self.frame_seconds)
            chances = timeline.marginals()[0, :, 1:].numpy(force=True)
            for name, active in zip(self.schema.labels[activities], chances.T, strict=True):
                found |= {(name, kind): (edges_of(active, kind), 0.0) for kind in ("start", "end")}
        return found

    def _report_noise(self, activity: str, kind: str) -> Distribution:
        head = next(head for head, own, _ in self._tracks() if activity in self.schema.labels[own])
        return _taking(head, [kind], self.frame_seconds).rules().reporters[kind].noise.distribution()

    def _scores_of(self, prediction: Prediction) -> Tensor:
        if prediction.scores is None:
            return self._recording_scores(prediction.recording)
        return prediction.scores

    def _decode(
        self,
        recording: Recording,
        scores: Tensor,
        labels: Sequence[Label],
        kinds: Collection[str] = (),
        strict: bool = False,
    ) -> Prediction:
        """An activity's reports are taken to be of these ``kinds``, and of those that it has."""
        names, times, step = self.schema.labels, self.frame_times(recording), self.frame_seconds
        chances = np.empty((len(scores), self.activities), np.float32)
        prediction = Prediction(recording, names, times, step, chances, scores=scores)
        given, missing = self._given(recording, labels), scores[:, 0].isnan().numpy()
        reported: dict[str, set[str]] = {name: set(kinds) for name in names}
        for label in given.reports:
            reported[label.names[0]].add(label.kind)
        for head, activities, classes in self._tracks():
            head = _taking(head, {label.kind for label in given.reports}, step)
            decoder = Decoder(
                given, activities, head, scores[:, classes], step, self.tap_error, self.blur, strict
            )
            chances[:, activities], corrections, logged = decoder.decode(reported, self.reach)
            prediction.corrections += sorted(corrections, key=lambda correction: correction.time)
            if not self.schema.settings["kinds"]:  # Only a model of reports knows how long to bridge a gap.
                chances[missing] = np.nan
            if logged is None:
                for column in range(activities.start, activities.stop):
                    prediction.add_runs(column, chances[:, column] > 0.5)
            for start, end in logged or ():  # One for each entry, however unsure its place.
                prediction.add_segment(start.time, end.time, start.report.names[0], start.report.repetitions)
        chances[missing] = np.nan
        return prediction

    def _decode_given(self, recording: Recording, scores: Tensor, labels: Sequence[Label]) -> Prediction:
        return self._decode(recording, scores, labels, strict=True)

    def _given_reports(
        self, plain: Prediction, labels: Sequence[Label], kinds: Collection[str]
    ) -> Prediction:
        reports = [label for label in labels if label.kind in kinds]
        return self._decode(plain.recording, self._scores_of(plain), reports, kinds)

    def _bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        scores = self._scores_of(prediction).nan_to_num()
        parts = [scores[None, bag_frames(bag, self.stride)] for bag in bags]
        logits = [self._presence_logits(part, None, self.frame_seconds) for part in parts]
        return torch.cat(logits).numpy(force=True)

    def _true_updates(self, corpus: Corpus, plain: Prediction) -> Iterator[MetricUpdate]:
        """From the signal alone, and then with the recording's own labels."""
        names, step = self.schema.labels, yardstick_of(corpus).step
        truth = (corpus.truth or {}).get(plain.recording.name, [])
        yield from frame_updates(compare(plain, truth, names, step), names)
        aligned = self._decode(plain.recording, self._scores_of(plain), corpus.labels)
        yield from by_activity("frame_f1_given_labels", BinaryF1Score, compare(aligned, truth, names, step))

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        corpus, kinds = self._on_sensor_clocks(corpus, predictions), self.schema.settings["kinds"]
        if corpus.kind == "bags":
            yield from bag_updates(corpus, predictions, bags_with_data, self._bag_logits)
        elif corpus.kind == "reports":
            yield from report_updates(corpus, predictions, kinds, self._given_reports)
        else:
            if corpus.truth:
                yield from score_recordings(self._true_updates, corpus, predictions)
            weak = replace(corpus, truth=None)
            reported = {label.recording for label in corpus.labels if label.layout == "reports"}
            with_reports = [one for one in predictions if one.recording.name in reported]
            yield from bag_updates(weak, predictions, bags_with_data, self._bag_logits)
            yield from report_updates(weak, with_reports, kinds, self._given_reports)
            yield from label_updates(weak, predictions)

    @on_host
    def surprise_at_logs(self, corpus: Corpus) -> float:
        """Minus log p(log | signal) for each entry, over the logs that some timeline explains."""
        nats, entries, step = 0.0, 0, self.frame_seconds
        for recording, labels in corpus.with_labels():
            given = self._given(recording, labels)
            if given.log is None:
                continue
            scores, batch = gaps_as_zero(self._recording_scores(recording)), join_examples([given.in_order()])
            for head, activities, classes in self._tracks():
                logged = labels_for(activities, batch, self.tap_error)
                pool = pool_for(head, logged, len(scores), step)
                value = head.score_labels(scores[None, :, classes], logged, step=step, pool=pool)
                if value.isfinite():
                    nats -= float(value)
                    entries += sum(entry.names[0] in self.schema.labels[activities] for entry in given.log)
        return nats / max(entries, 1)

    def figures(self) -> dict[str, float]:
        if self.supervision != "weak":
            return {}
        figures = super().figures()
        if self.left_out:
            figures["bag_share_missed"] = float(np.mean(list(self.left_out.values())))
        for kind in self.schema.settings["kinds"]:
            reporters = [head.reporters[kind] for head in self.heads]
            figures[f"{kind}_noise_seconds"] = float(np.mean([one.noise.scale.item() for one in reporters]))
            figures[f"{kind}_share_missed"] = float(np.mean([1 - one.prob.item() for one in reporters]))
        return figures

    @on_host
    def learned(self) -> list[Curves]:
        curves = []
        for head, activities, _ in self._tracks():
            names = self.schema.labels[activities]
            curves.append(bout_curves(names, head.rules().durations[1:].tolist(), head.stages))
            if head.reporters and self.supervision == "weak":
                curves.append(noise_curves(names[0] if len(names) == 1 else "All", head.rules().reporters))
        return curves
