"""Learn one timeline for all activities from a corpus of bags or of reports."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from torch_wsar.data import Corpus, Label, Problem, Recording
from torch_wsar.data.checks import unpaired
from torch_wsar.kernels.jit import Array
from torch_wsar.lightning import teaching
from torch_wsar.lightning.batches import collate
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.learner import Batch
from torch_wsar.lightning.timeline import TimelineModule, Track
from torch_wsar.nn import Magnitudes, Reporter, TimelineHead, TimelineLabels
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.bag_scoring import bag_frames, bag_updates, bags_with_data
from torch_wsar.tasks.core.curves import bout_curves, noise_curves
from torch_wsar.tasks.core.neural import NeuralTask, with_defaults
from torch_wsar.tasks.core.noises import FIRST_REPORTED, make_noise
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.report_scoring import report_updates
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.timeline.decoding import Decoder
from torch_wsar.tasks.timeline.lessons import Lessons
from torch_wsar.tasks.timeline.measuring import RAW_RATE, measure_timeline, usual_evidence
from torch_wsar.tasks.timeline.refreshing import Seen, from_hints, from_posteriors
from torch_wsar.tasks.timeline.windows import bag_windows, flags_at_face_value, report_windows

_DEFAULT = shipped_defaults("model/timeline")
# An epoch has this many steps for the root of the number of frames, within these bounds.
_STEPS_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 0.7, 50, 400
# An epoch refreshes a random choice of windows, up to about this many frames and this many windows.
_MOST_FRAMES, _MOST_WINDOWS = 150_000, 800
# Where model.augment leaves them open: the degrees that raw signals turn, and the shift of others.
_ROTATION, _OFFSET = 10.0, 0.1
# A window is cut this many first guesses at the noise away from any report, if it can be.
_CLEAR_OF_REPORTS = 20


def _augment(given: Mapping[str, Any] | None, rate: float) -> dict[str, Any]:
    usual = (
        {"rotation": _ROTATION, "offset": 0.0} if rate >= RAW_RATE else {"rotation": 0.0, "offset": _OFFSET}
    )
    return {key: usual.get(key, 0.0) if value is None else value for key, value in (given or {}).items()}


class TimelineTask(NeuralTask, TimelineModule):
    """A :class:`TimelineModule` whose encoder learns from short crops; docs/timeline.md has the options.

    Each epoch begins by working out the targets over whole bags, or whole stretches of reports, and
    by one EM step for the durations and the reporters. The encoder then learns those targets.
    """

    kinds = ("bags", "reports")
    draws_in_workers = False
    why_impossible = "no timeline explains their labels (check for repeated reports, or set model.miss)"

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
        **neural: Any,
    ) -> None:
        settings = schema.settings
        first_noise = noise_scale or settings["noise"]
        if exclusive is None:
            exclusive = not settings["overlapping"]

        def make_heads(features: int, step: float) -> list[TimelineHead]:
            options: dict[str, Any] = {"stages": stages, "open_ends": open_ends}
            options["evidence"] = usual_evidence(settings, step) if evidence is None else evidence
            heads = []
            for durations in (
                [settings["durations"]] if exclusive else [[one] for one in settings["durations"]]
            ):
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
        neural["augment"] = _augment(neural["augment"], schema.rate)
        magnitudes = Magnitudes(**settings["magnitudes"]) if settings["magnitudes"] else None
        super().__init__(schema, make_head=make_heads, magnitudes=magnitudes, rate=schema.rate, **neural)
        self.crop, self.certain = crop, not miss
        #: For each activity, the rows within which a report makes a poor place to cut.
        self.reach = dict.fromkeys(schema.labels, _CLEAR_OF_REPORTS * (first_noise or 0.0) * schema.rate)
        self._windows: Sequence[Example] = ()
        self._lessons: Lessons | None = None
        self._hinted = True
        self._hints: dict[tuple[int, int], Tensor] = {}

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        for label in corpus.labels:
            if label.kind == "event":
                message = "an event has no length, and so no place on a timeline. Use experiment=reports."
                return [Problem(label.where, message, fatal=True)]
        if options.get("miss", True):
            return []
        return list(unpaired(corpus.labels, corpus.recordings, certain=True))

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        if corpus.kind == "bags":
            return dict.fromkeys(
                ("noise", "noise_scale", "learn_bias", "max_offset", "miss"), "without reports"
            )
        if options.get("noise") not in ("normal", "student"):
            return {"learn_bias": "under one-sided noise"}
        return {}

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return measure_timeline(corpus, schema)

    def examples(self, corpus: Corpus) -> list[Example]:
        cut = partial(
            report_windows, kinds=self.schema.settings["kinds"], reach=self.reach, stride=self.stride
        )
        examples = []
        for name, recording in corpus.recordings.items():
            truth = (corpus.truth or {}).get(name, []) if self.supervision == "full" else None
            arguments = recording, corpus.labels_of[name], self.schema.labels, truth
            examples += bag_windows(*arguments) if corpus.kind == "bags" else cut(*arguments)
        if not self._windows:  # For a Trainer of the user's own, under which nothing calls ``begin``.
            self.begin(examples)
        return examples

    def frames_in(self, example: Example) -> float:
        return min(super().frames_in(example), self.crop)

    def usual_steps(self, examples: Sequence[Example]) -> int:
        frames = sum(example.last - example.first for example in examples) / self.stride
        return int(np.clip(_STEPS_PER_ROOT * math.sqrt(frames), _FEWEST_STEPS, _MOST_STEPS))

    def begin(self, examples: Sequence[Example]) -> None:
        self._windows, self._lessons, self._hints = examples, None, {}

    def _whole(self, example: Example) -> dict[str, Any]:
        """A window with its labels, as an example of the module's batch."""
        frames = max(1, round((example.last - example.first) / self.stride))
        drawn = self.signal(example.recording, example.first, frames, 1.0, None)
        if self.supervision == "weak":
            return drawn | example.target.labels
        rows = example.first + (self.stride * (np.arange(frames) + 0.5)).astype(int)
        times = example.recording.times[rows.clip(max=len(example.recording.times) - 1)]
        key = "frames" if self.supervision == "full" else "known"
        return drawn | {key: flags_at_face_value(example, self.schema.labels, times)}

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        """In training, a crop of any window, with rare classes drawn more often; otherwise this window."""
        if rng is None:
            return self._whole(example)
        if self._lessons is None:
            self._refresh(0, hinted=True)
        assert self._lessons is not None
        speed = self.augment.speed(rng)
        window, first, taught = self._lessons.crop(self.crop, speed, rng)
        drawn = self.signal(window.recording, window.first + first * self.stride, len(taught), speed, rng)
        return drawn | {"taught": taught}

    def _checked(self, batch: Any, labelled: bool = True) -> Batch:
        if isinstance(batch, Mapping) and "taught" in batch:
            return batch
        return super()._checked(batch, labelled)

    def _track_value(self, track: Track, scores: Frames, batch: Batch) -> Tensor:
        if "taught" not in batch:
            return super()._track_value(track, scores, batch)
        logits, targets = scores.values[..., track.classes], batch["taught"][..., track.classes]
        if self._hinted:
            targets = teaching.hinted_targets(logits, targets)
        return teaching.agreement(logits, targets, scores.observed)

    def log_prior(self) -> Tensor:
        """EM fits these parameters. A gradient of zero tells DDP not to wait for them."""
        return 0 * torch.stack([parameter.sum() for parameter in self.heads.parameters()]).sum()

    def on_train_epoch_start(self) -> None:
        self._refresh(self.current_epoch, self.progress() < teaching.HINTED)

    def _chosen_windows(self, epoch: int) -> list[Example]:
        order = np.random.default_rng([self.optimisation.seed, epoch]).permutation(len(self._windows))
        windows = [self._windows[i] for i in order[:_MOST_WINDOWS]]
        frames = np.cumsum([(window.last - window.first) / self.stride for window in windows])
        return windows[: 1 + np.searchsorted(frames, _MOST_FRAMES)]

    @torch.no_grad()
    def _refresh(self, epoch: int, hinted: bool) -> None:
        """It depends on the parameters and the epoch alone, as resuming needs."""
        windows, training = self._chosen_windows(epoch), self.training
        self._hinted = hinted and self.supervision == "weak"
        if not self._hinted:
            self._hints.clear()
        self.eval()
        seen = [self._see(window) for window in windows]
        self.train(training)
        tracks = []
        for head, by_window in zip(self.heads, zip(*seen, strict=True), strict=True):
            if self._hinted:
                hints = [self._hints_of(head, *pair) for pair in zip(windows, by_window, strict=True)]
                tracks.append(from_hints(by_window, hints))
            else:
                targets, impossible = from_posteriors(head, by_window, self.frame_seconds)
                self._count_impossible(impossible)
                tracks.append(targets)
        self._lessons = Lessons(windows, list(zip(*tracks, strict=True)))

    def _hints_of(self, head: TimelineHead, window: Example, seen: Seen) -> Tensor:
        """They do not depend on the encoder, so they are kept while they are in use."""
        key = id(head), id(window)
        if key not in self._hints:
            self._hints[key] = teaching.hints(head, seen.labels, seen.scores, None, self.frame_seconds)
        return self._hints[key]

    def _see(self, window: Example) -> list[Seen]:
        """One for each head."""
        batch = move_data_to_device(collate([self._whole(window)]), self.device)
        scores = self._scores(batch | {"x": batch["x"].to(next(self.parameters()))})
        seen = []
        for track in self._tracks():
            labels, fixed = TimelineLabels(), None
            if self.supervision == "weak":
                labels = self._labels(track, scores, batch)
            else:
                fixed = self._at_their_word(track, scores, batch)[0]
            seen.append(Seen(scores.values[..., track.classes], scores.observed[0], labels, fixed))
        return seen

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = []
        for label in labels:
            if label.kind and label.kind not in self.schema.settings["kinds"]:
                message = f"the model was not trained on reports of kind {label.kind!r}."
                problems.append(Problem(label.where, message, fatal=True))
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=self.certain)
        return problems

    def _recording_scores(self, recording: Recording) -> Tensor:
        """``[frames, classes]`` of all heads; NaN where there is no data."""
        scores, observed = self.score_recording(
            recording, lambda features: torch.cat([head.scores(features) for head in self.heads], 2)
        )
        scores[~observed] = torch.nan
        return scores

    def _scores_of(self, prediction: Prediction) -> Tensor:
        return (
            self._recording_scores(prediction.recording) if prediction.scores is None else prediction.scores
        )

    def _decode(
        self, recording: Recording, scores: Tensor, labels: Sequence[Label], kinds: Collection[str] | None
    ) -> Prediction:
        """Given bags, or these ``kinds`` of report; by default those that ``labels`` has of each activity."""
        names, times = self.schema.labels, self.frame_times(recording)
        chances = np.empty((len(scores), self.activities), np.float32)
        prediction = Prediction(recording, names, times, self.frame_seconds, chances, scores=scores)
        given = {
            name: {label.kind for label in labels if label.names == (name,) and label.kind}
            if kinds is None
            else kinds
            for name in names
        }
        bags = [label for label in labels if np.isfinite(label.start) and not label.kind]
        for head, activities, classes in self._tracks():
            decoder = Decoder(
                recording, names[activities], head, scores[:, classes], self.stride, self.frame_seconds
            )
            if any(given[name] for name in names[activities]):
                chances[:, activities], corrections = decoder.given_reports(
                    labels, given, self.reach, kinds is None
                )
                prediction.corrections += sorted(corrections, key=lambda correction: correction.time)
            else:
                chances[:, activities] = decoder.given_bags(bags)
        for column in range(self.activities):  # A segment goes on through missing frames.
            prediction.add_runs(column, chances[:, column] > 0.5)
        chances[scores[:, 0].isnan().numpy()] = np.nan
        return prediction

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        return self._decode(recording, self._recording_scores(recording), labels, None)

    def _given_reports(
        self, plain: Prediction, labels: Sequence[Label], kinds: Collection[str]
    ) -> Prediction:
        return self._decode(plain.recording, self._scores_of(plain), labels, kinds)

    def _bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        scores = self._scores_of(prediction).nan_to_num()
        parts = [scores[None, bag_frames(bag, self.stride)] for bag in bags]
        return torch.cat([self._presence_logits(part, None, self.frame_seconds) for part in parts]).numpy(
            force=True
        )

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        if corpus.kind == "bags":
            return bag_updates(corpus, predictions, bags_with_data, self._bag_logits)
        return report_updates(corpus, predictions, self.schema.settings["kinds"], self._given_reports)

    def figures(self) -> dict[str, float]:
        if self.supervision != "weak":
            return {}
        figures = {}
        for kind in self.schema.settings["kinds"]:
            reporters = [head.reporters[kind] for head in self.heads]
            figures[f"{kind}_noise_seconds"] = float(np.mean([one.noise.scale.item() for one in reporters]))
            figures[f"{kind}_share_missed"] = float(np.mean([1 - one.prob.item() for one in reporters]))
        return figures

    def learned(self) -> list[Curves]:
        curves = []
        for head, activities, _ in self._tracks():
            names = self.schema.labels[activities]
            curves.append(bout_curves(names, head.rules().durations[1:].tolist(), head.stages))
            if head.reporters and self.supervision == "weak":
                curves.append(noise_curves(names[0] if len(names) == 1 else "All", head.rules().reporters))
        return curves
