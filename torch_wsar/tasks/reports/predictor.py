"""Segments and events for a whole recording, from a head for each activity and any reports."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_wsar.arrays import Array, bouts
from torch_wsar.data import Label, Problem, Recording, Span
from torch_wsar.data.checks import unpaired
from torch_wsar.fit.event_picking import fine_shifts, one_to_a_peak, pick_by_count, pick_by_matches
from torch_wsar.lightning.report_batches import anchor_offset
from torch_wsar.lightning.reports import by_head, head_scores
from torch_wsar.nn import NestedSegments
from torch_wsar.tasks.clocks.predictor import ClockedPredictor, edges_of
from torch_wsar.tasks.core.calibration import tempered
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.predictor import gaps_as_zero
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.reports.dataset import reach_of
from torch_wsar.tasks.reports.decoding import Decoder
from torch_wsar.tasks.reports.measuring import Settings


class ReportsPredictor(ClockedPredictor):
    slopes: Tensor | None  #: The factor on each activity's log-odds, if it is calibrated.

    def __init__(self, settings: Settings, schema: Schema, module: Any) -> None:
        super().__init__(settings, schema, module)
        self.register_buffer("slopes", torch.ones(len(schema.labels)) if settings.calibrate else None)

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        problems = [
            Problem(
                label.where,
                f"the model was not trained on reports of kind {label.kind!r} for {name!r}.",
                True,
            )
            for label in labels
            for name, activity in zip(self.schema.labels, self.settings.activities, strict=True)
            if name in label.names and label.kind not in activity["kinds"]
        ]
        if {"start", "end"} <= {label.kind for label in labels}:
            problems += unpaired(labels, recordings, certain=self.settings.reporter["prob"] == 1)
        return problems

    def scores(self, recording: Recording) -> Tensor:
        scores = self.encoded(recording, partial(head_scores, self.heads, gated=self.module.gated))
        return scores * (self.module.frame_weight or 1.0)

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        found = {}
        for name, (head, part) in zip(self.schema.labels, by_head(self.heads, scores), strict=True):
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

    def _add_events(self, prediction: Prediction, column: int, decoder: Decoder, chances: Array) -> None:
        """List the events, and a segment for each bout of them."""
        settings, activity, recording = self.settings, self.settings.activities[column], prediction.recording
        if settings.picking == "joint":
            frames = np.flatnonzero(chances)
        elif settings.picking == "matches":
            frames = pick_by_matches(chances, activity["tolerance"])
        else:
            frames = pick_by_count(
                one_to_a_peak(chances, activity["peak"]) if settings.fine else chances, activity["peak"]
            )
        for bout in bouts(frames, activity["longest"] + 1):
            times = decoder.time_of(bout, "event")
            if settings.fine:
                lag = 0.0 if self.clock is None else float(self.clock.lag)
                times = (times + self.step * fine_shifts(bout, chances) + lag).clip(
                    recording.times[0], recording.end
                )
            inside = prediction.probabilities[bout[0] : bout[-1], column]
            confidence = float(inside.mean()) if len(inside) else 0.5
            prediction.segments.append(
                Segment(float(times[0]), float(times[-1]), decoder.activity, confidence, len(times))
            )
            prediction.repetitions += [Span(time, time, decoder.activity) for time in times.tolist()]

    def decode(
        self,
        recording: Recording,
        scores: Tensor,
        labels: Sequence[Label],
        kinds: Collection[str] | None = None,
    ) -> Prediction:
        names, settings, observed = self.schema.labels, self.settings, ~scores[:, 0].isnan().numpy()
        chances, reach = np.empty((len(scores), len(names)), np.float32), reach_of(settings, self.schema)
        prediction = Prediction(
            recording, names, self.frame_times(recording), self.step, chances, scores=scores
        )
        for a, (head, part) in enumerate(by_head(self.heads, gaps_as_zero(scores))):
            decoder = Decoder(
                recording,
                names[a],
                head,
                part,
                self.stride,
                self.schema.rate,
                settings.crop,
                reach,
                settings.exact,
            )
            given = {label.kind for label in labels if label.names == (names[a],)} if kinds is None else kinds
            decoded = decoder.decode(labels, given, strict=kinds is None, joint=settings.picking == "joint")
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
