"""Learn one timeline for all activities from a corpus of bags or of reports."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.data import Corpus, Label, Problem, Recording
from torch_wsar.data.checks import unpaired
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import Magnitudes, Reporter, TimelineHead
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.bag_scoring import bag_frames, bag_updates, bags_with_data
from torch_wsar.tasks.core.curves import bout_curves, noise_curves
from torch_wsar.tasks.core.neural import with_defaults
from torch_wsar.tasks.core.noises import FIRST_REPORTED, make_noise
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.report_scoring import report_updates
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.timeline.decoding import Decoder
from torch_wsar.tasks.timeline.measuring import RAW_RATE, measure_timeline, usual_evidence
from torch_wsar.tasks.timeline.training import CropTraining
from torch_wsar.tasks.timeline.windows import bag_windows, report_windows

_DEFAULT = shipped_defaults("model/timeline")
# Where model.augment leaves them open: the degrees that raw signals turn, and the shift of others.
_ROTATION, _OFFSET = 10.0, 0.1
# A window is cut this many first guesses at the noise away from any report, if it can be.
_CLEAR_OF_REPORTS = 20


def _augment(given: Mapping[str, Any] | None, rate: float) -> dict[str, Any]:
    usual = {"rotation": _ROTATION} if rate >= RAW_RATE else {"offset": _OFFSET}
    return {key: usual.get(key, 0.0) if value is None else value for key, value in (given or {}).items()}


class TimelineTask(CropTraining):
    """A :class:`TimelineModule` whose settings follow from the corpus; docs/timeline.md has the options."""

    kinds = ("bags", "reports")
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
        tracks = [settings["durations"]] if exclusive else [[one] for one in settings["durations"]]

        def make_heads(features: int, step: float) -> list[TimelineHead]:
            options: dict[str, Any] = {"stages": stages, "open_ends": open_ends}
            options["evidence"] = usual_evidence(settings, step) if evidence is None else evidence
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
        neural["augment"] = _augment(neural["augment"], schema.rate)
        magnitudes = Magnitudes(**settings["magnitudes"]) if settings["magnitudes"] else None
        super().__init__(schema, crop, make_head=make_heads, magnitudes=magnitudes, **neural)
        self.certain = not miss
        #: For each activity, the rows within which a report makes a poor place to cut.
        self.reach = dict.fromkeys(schema.labels, _CLEAR_OF_REPORTS * (first_noise or 0.0) * schema.rate)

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

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = []
        for label in labels:
            if label.kind and label.kind not in self.schema.settings["kinds"]:
                message = f"the model was not trained on reports of kind {label.kind!r}."
                problems.append(Problem(label.where, message, fatal=True))
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=self.certain)
        return problems

    def _scores_of(self, prediction: Prediction) -> Tensor:
        if prediction.scores is None:
            return self._scores_of_heads(prediction.recording, self.heads)
        return prediction.scores

    def _decode(
        self, recording: Recording, scores: Tensor, labels: Sequence[Label], kinds: Collection[str] | None
    ) -> Prediction:
        """Given bags, or these ``kinds`` of report; by default those that ``labels`` has of each activity."""
        names, times = self.schema.labels, self.frame_times(recording)
        chances = np.empty((len(scores), self.activities), np.float32)
        prediction = Prediction(recording, names, times, self.frame_seconds, chances, scores=scores)
        given: dict[str, set[str]] = {name: set(kinds or ()) for name in names}
        for label in labels:
            if label.kind and kinds is None:
                given[label.names[0]].add(label.kind)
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
        missing = scores[:, 0].isnan().numpy()
        if not self.schema.settings["kinds"]:  # Only a model of reports knows how long to bridge a gap.
            chances[missing] = np.nan
        for column in range(self.activities):
            prediction.add_runs(column, chances[:, column] > 0.5)
        chances[missing] = np.nan
        return prediction

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        return self._decode(recording, self._scores_of_heads(recording, self.heads), labels, None)

    def _given_reports(
        self, plain: Prediction, labels: Sequence[Label], kinds: Collection[str]
    ) -> Prediction:
        return self._decode(plain.recording, self._scores_of(plain), labels, kinds)

    def _bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        scores = self._scores_of(prediction).nan_to_num()
        parts = [scores[None, bag_frames(bag, self.stride)] for bag in bags]
        logits = [self._presence_logits(part, None, self.frame_seconds) for part in parts]
        return torch.cat(logits).numpy(force=True)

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
