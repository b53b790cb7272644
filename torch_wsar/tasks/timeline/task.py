"""Learn one timeline for all activities from a corpus with any labels that describe stretches."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torchmetrics.classification import BinaryF1Score

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Problem, Recording, Span
from torch_wsar.data.checks import unpaired
from torch_wsar.lightning import Method, TimelineModule, collate
from torch_wsar.nn import ConvEncoder, Reporter, TimelineHead
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.clocks.task import ClockedTask, edges_of
from torch_wsar.tasks.core.augment import read_rows
from torch_wsar.tasks.core.bag_scoring import bag_frames, bag_updates, bags_with_data
from torch_wsar.tasks.core.curves import bout_curves, noise_curves
from torch_wsar.tasks.core.frame_scoring import by_activity, compare, frame_updates
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.logarithms import measure_logarithms
from torch_wsar.tasks.core.neural import with_defaults
from torch_wsar.tasks.core.noises import FIRST_REPORTED, make_noise
from torch_wsar.tasks.core.predictions import Prediction, decide
from torch_wsar.tasks.core.report_scoring import report_updates
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate, score_recordings
from torch_wsar.tasks.core.yardstick import yardstick_of
from torch_wsar.tasks.timeline.decoding import Decoder
from torch_wsar.tasks.timeline.given import Given, no_labels
from torch_wsar.tasks.timeline.inputs import augmentation_of, has_brief_bouts, input_options
from torch_wsar.tasks.timeline.measuring import measure_timeline, naive_bouts, usual_evidence
from torch_wsar.tasks.timeline.scoring import label_updates
from torch_wsar.tasks.timeline.windows import at_face_value, find_windows, frames_of

_DEFAULT = shipped_defaults("model/timeline")
# A window is cut this many first guesses at the noise away from any report, if it can be.
_CLEAR_OF_REPORTS = 20
# A model that has never seen reports takes them to be off by this share of a bout.
_UNLEARNED_NOISE = 0.5
# An encoder is taken to misplace an edge by this many frames, unless it sees fewer.
_BLUR = 7
# An epoch has this many steps for the root of the number of frames, within these bounds.
_STEPS_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 0.45, 40, 400
# The windows of an epoch are encoded and aligned about this many frames at a time.
_BATCH_FRAMES = 8000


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


class TimelineTask(ClockedTask, TimelineModule):
    """A :class:`TimelineModule` whose settings follow from the corpus; docs/timeline.md has the options."""

    kinds = ("bags", "reports", "taps", "log", "sets", "exact", "mixed")
    uses_unlabelled, draws_in_workers, too_early, trusts_clocks = True, False, Method.warm_up, 0.25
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
        logarithms: bool = _DEFAULT["logarithms"],
        background: float | None = _DEFAULT["background"],
        method: Mapping[str, Any] | None = _DEFAULT["method"],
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
            options["soft_edges"] = brief and settings["soft_edges"]
            if evidence is None:
                options["evidence"] = usual_evidence(settings, step)
                options["bout_evidence"] = settings["bout_evidence"]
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
        constants = {"crop": crop, "context": neural["context"], **({} if miss else {"missed": 0.0})}
        neural |= {"tap_error": tap_error, "method": constants | dict(method or {})}
        super().__init__(schema, make_head=make_heads, rate=schema.rate, **neural)
        self.augmentation, self.miss = augmentation_of(self.augment, schema), miss
        self.remembers = not self.end_to_end
        self._windows: Sequence[Example] = ()
        #: The frames by which the encoder can misplace an edge.
        self.blur = self.context or _BLUR
        if isinstance(self.encoder, ConvEncoder) and "levels" in settings:  # Older checkpoints lack them.
            self.blur = min(self.blur, self.encoder.reach)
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
        if options.get("front_end") == "samples":
            ignored["logarithms"] = "under model.front_end=samples"
        if "taps" not in layouts:
            ignored["tap_error"] = "in training without taps"
        if not layouts & {"bags", "reports", "taps"}:
            ignored["miss"] = "without bags, reports or taps"
        if "reports" not in layouts:
            of_reports = ("noise", "noise_scale", "learn_bias", "max_offset")
            ignored |= dict.fromkeys(of_reports, "without reports")
        elif options.get("noise") not in ("normal", "student"):
            ignored["learn_bias"] = "under one-sided noise"
        return ignored | super().ignored(corpus, options, supervision)

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        settings = measure_timeline(corpus, schema) | {"soft_edges": True, "likeliest": True}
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
        windows = find_windows(given, self.reach)
        return (
            windows
            if self.supervision == "weak"
            else [at_face_value(one, given, spans, full) for one in windows]
        )

    def _clocks_changed(self) -> None:
        names = dict.fromkeys(window.recording.name for window in self._windows)
        self._windows = [window for name in names for window in self._windows_of(name)]

    def examples(self, corpus: Corpus) -> list[Example]:
        self._note_labels(corpus)
        examples = []
        for name in corpus.recordings:
            if self.supervision == "weak" or corpus.labels_of[name]:
                examples += self._windows_of(name, (corpus.truth or {}).get(name, []))
        if not self._windows:  # For a Trainer of the user's own, under which nothing calls ``begin``.
            self.begin(examples)
        return examples

    def begin(self, examples: Sequence[Example]) -> None:
        super().begin(examples)
        self._windows = examples

    def end(self) -> None:
        super().end()
        self._windows = ()

    def usual_steps(self, examples: Sequence[Example]) -> int:
        frames = sum(example.last - example.first for example in examples) / self.stride
        return int(np.clip(_STEPS_PER_ROOT * np.sqrt(frames), _FEWEST_STEPS, _MOST_STEPS))

    def plan(self, epochs: int | None, batch_frames: int) -> None:
        self.method = replace(self.method, rounds=epochs or self.method.rounds, batch_frames=batch_frames)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"missed": [dict(own) for own in self.missed]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.missed = state.get("missed", self.missed)  # Before format 10, nothing used it.

    def _example(self, window: Example) -> dict[str, Any]:
        frames = frames_of((window.first, window.last), self.stride)
        rows = read_rows(window.recording.values, window.first, frames * self.stride)
        return {"x": self.schema.standardise(rows), **window.target}

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        """A whole window, with every key: for validation, and for training end to end."""
        drawn = self._example(example)
        drawn["lengths"] = np.array(len(drawn["x"]))
        if rng is not None and self.augmentation:
            generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
            drawn["x"] = self.augmentation(torch.from_numpy(drawn["x"]), generator)
        if self.supervision != "weak":
            return drawn
        told = {"logged": np.array("log" in drawn)} | (
            {"reported": np.array(True)} if "reports" in drawn else {}
        )
        return (
            no_labels(self.activities, self.schema.settings["kinds"], len(drawn["x"]) // self.stride)
            | drawn
            | told
        )

    def epoch_batches(self, epoch: int) -> list[dict[str, Any]]:
        """A random choice of as many windows as the module remembers. Those in a batch are alike."""
        order = np.random.default_rng([self.optimisation.seed, epoch]).permutation(len(self._windows))
        rows = np.cumsum([self._windows[i].last - self._windows[i].first for i in order])
        chosen = sorted(order[: 1 + np.searchsorted(rows, self.method.memory * self.stride)])
        alike = defaultdict(list)
        for example in (self._example(self._windows[i]) for i in chosen):
            tapped = np.isfinite(example.get("log_times", 0)).all()
            alike[tuple(example), tapped, round(2 * np.log2(len(example["x"])))].append(example)
        sizes = [max(1, _BATCH_FRAMES * self.stride // len(own[0]["x"])) for own in alike.values()]
        return [
            collate(own[i : i + size])
            for own, size in zip(alike.values(), sizes, strict=True)
            for i in range(0, len(own), size)
        ]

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
        prediction.likeliest = self.schema.settings["likeliest"] and len(self.heads) == 1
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
                found = decide(chances[:, activities], prediction.likeliest)
                for column, own in enumerate(found.T, activities.start):
                    prediction.add_runs(column, own)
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

    def figures(self) -> dict[str, float]:
        if self.supervision != "weak":
            return {}
        figures = super().figures()
        for how, name in (("named", "bag"), ("tapped", "tap")):
            if shares := [own[how] for own in self.missed if how in own]:
                figures[f"{name}_share_missed"] = float(np.mean(shares))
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
