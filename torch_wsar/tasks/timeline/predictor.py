"""A timeline's answers for a whole recording, given any labels."""

from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Problem, Recording
from torch_wsar.data.checks import unpaired
from torch_wsar.lightning.timeline.base import presence_logits, tracks_of
from torch_wsar.nn import ConvEncoder, TimelineHead
from torch_wsar.tasks.clocks.predictor import ClockedPredictor, edges_of
from torch_wsar.tasks.core.examples import Example, bag_frames
from torch_wsar.tasks.core.predictions import Prediction, decide
from torch_wsar.tasks.core.reporters import make_reporter
from torch_wsar.tasks.timeline.decoding import Decoder
from torch_wsar.tasks.timeline.given import Given

# A model that has never seen reports takes them to be off by this share of a bout.
_UNLEARNED_NOISE = 0.5


def no_events(labels: Sequence[Label]) -> list[Problem]:
    message = "an event has no length, and so no place on a timeline. Use experiment=reports."
    return [Problem(label.where, message, fatal=True) for label in labels if label.kind == "event"][:1]


def _taking(head: TimelineHead, kinds: Collection[str], step: float) -> TimelineHead:
    """The head, or a copy with a loose reporter for each of these kinds that it was not trained on."""
    if set(kinds) <= set(head.reporters):
        return head
    head = deepcopy(head)
    noise = _UNLEARNED_NOISE * float(head.rules().durations[1:].detach().median())
    for kind in set(kinds) - set(head.reporters):
        head.reporters[kind] = make_reporter(kind, step, "normal", noise)
    return head


class TimelinePredictor(ClockedPredictor):
    @property
    def blur(self) -> int:
        """The frames by which the encoder can misplace an edge."""
        return (
            min(self.settings.blur, self.encoder.reach)
            if isinstance(self.encoder, ConvEncoder)
            else self.settings.blur
        )

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = no_events(labels)
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=self.settings.reporter["prob"] == 1)
        return problems

    def scores(self, recording: Recording) -> Tensor:
        heads = self.heads
        return self.encoded(
            recording, lambda frames: torch.cat([head.scores(frames.values) for head in heads], 2)
        )

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        found = dict[tuple[str, str], tuple[Array, float]]()
        for head, activities, classes in tracks_of(self.heads):
            chances = head.structure(scores[None, :, classes], step=self.step).marginals()[0, :, 1:]
            for name, active in zip(self.schema.labels[activities], chances.numpy(force=True).T, strict=True):
                found |= {(name, kind): (edges_of(active, kind), 0.0) for kind in ("start", "end")}
        return found

    def _report_noise(self, activity: str, kind: str) -> Distribution:
        head = next(head for head, own, _ in tracks_of(self.heads) if activity in self.schema.labels[own])
        return _taking(head, [kind], self.step).rules().reporters[kind].noise.distribution()

    def decode(
        self,
        recording: Recording,
        scores: Tensor,
        labels: Sequence[Label],
        kinds: Collection[str] | None = None,
    ) -> Prediction:
        names, step, settings, heads = self.schema.labels, self.step, self.settings, self.heads
        chances = np.empty((len(scores), len(names)), np.float32)
        prediction = Prediction(recording, names, self.frame_times(recording), step, chances, scores=scores)
        prediction.likeliest = settings.likeliest
        given, missing = (
            Given(recording, labels, names, self.stride, settings.kinds),
            scores[:, 0].isnan().numpy(),
        )
        reported: dict[str, set[str]] = {name: set(kinds or ()) for name in names}
        for label in given.reports:
            reported[label.names[0]].add(label.kind)
        for head, activities, classes in tracks_of(heads):
            head = _taking(head, {label.kind for label in given.reports}, step)
            decoder = Decoder(
                given,
                activities,
                head,
                scores[:, classes],
                step,
                settings.tap_error,
                self.blur,
                kinds is None,
            )
            chances[:, activities], corrections, logged = decoder.decode(
                reported, dict.fromkeys(names, settings.reach)
            )
            prediction.corrections += sorted(corrections, key=lambda correction: correction.time)
            if not settings.kinds:  # Only a model of reports knows how long to bridge a gap.
                chances[missing] = np.nan
            if logged is None:
                found = decide(chances[:, activities], prediction.likeliest)
                for column, own in enumerate(found.T, activities.start):
                    prediction.add_runs(column, own)
            for start, end in logged or ():  # One for each entry, however unsure its place.
                prediction.add_segment(start.time, end.time, start.report.names[0], start.report.repetitions)
        chances[missing] = np.nan
        return prediction

    def bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        assert prediction.scores is not None
        heads, scores = self.heads, prediction.scores.nan_to_num()
        logits = [
            presence_logits(heads, scores[None, bag_frames(bag, self.stride)], None, self.step)
            for bag in bags
        ]
        return torch.cat(logits).numpy(force=True)
