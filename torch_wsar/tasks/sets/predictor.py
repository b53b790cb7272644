"""Which exercise a recording holds, where its sets lie, and how many repetitions each has."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import DataError, Label, Recording, Span
from torch_wsar.fit.tally import Tally, find_sets, lap_chances, tally, tally_known
from torch_wsar.nn.counter import Rings
from torch_wsar.tasks.core.examples import read_rows
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.predictor import NeuralPredictor
from torch_wsar.tasks.sets.dataset import similarity


class SetsPredictor(NeuralPredictor):
    def decode(self, recording: Recording, given: Label | None, workout: bool) -> Prediction:
        raise NotImplementedError

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        workout = self.settings.workout
        if workout is None:
            workout = len(recording.times) / self.schema.rate > self.settings.workout_from
        return self.decode(recording, labels[0] if labels else None, workout and not labels)


class Counter(SetsPredictor):
    def logits(self, recording: Recording) -> Tensor:
        head = self.head
        return self.encoded(recording, lambda frames: head.network(frames.values))

    def _rings(self, values: Array, logits: Tensor) -> Rings:
        head, alike = self.head, torch.from_numpy(similarity(self.settings, self.schema, values))
        return head.rings(head.join(logits[None], alike[None], logits[None, :, 0].isfinite()))

    def _at_other_speeds(self, recording: Recording, values: Array) -> Iterator[Rings]:
        for speed in self.settings.speeds:
            played = read_rows(values, 0, 1 + int((len(values) - 1) / speed), speed)
            times = np.arange(len(played)) / self.schema.rate
            yield self._rings(played, self.logits(replace(recording, times=times, values=played)))

    def _add_set(
        self, prediction: Prediction, logits: Tensor, first: int, given: Label | None, workout: bool
    ) -> None:
        """The set in the frames from ``first`` on, which have these ``logits``."""
        recording, head, rows = prediction.recording, self.head, first * self.stride
        values = recording.values[rows:][: len(logits) * self.stride]
        rings = self._rings(values, logits)
        belief = head.class_scores(rings)[0].exp().numpy()
        if given:
            belief = np.eye(len(self.schema.labels))[self.schema.labels.index(given.names[0])]
        label = int(belief.argmax())
        found: Tally | None
        if given and given.repetitions is not None:
            found = tally_known(head, rings, label, given.repetitions)
        else:
            found = tally(head, rings, label, self._at_other_speeds(recording, values))
        if found is None:
            raise DataError(f"Recording {recording.name!r} is too short to hold that many repetitions.")
        (start, end, laps), name = found.repeats, self.schema.labels[label]
        if workout and not laps:
            return

        def seconds(low: int, high: int) -> tuple[float, float]:
            last = min(rows + high * self.stride, len(recording.times)) - 1
            return float(prediction.times[first + low]), float(recording.times[last] + 1 / self.schema.rate)

        prediction.probabilities[first + start : first + end] = belief
        prediction.segments.append(
            Segment(*seconds(start, end), name, float(belief[label]), len(laps), found.chances, found.clear)
        )
        prediction.repetitions += [Span(*seconds(*lap), name) for lap in laps]

    def decode(self, recording: Recording, given: Label | None, workout: bool) -> Prediction:
        logits = self.logits(recording)
        chances = np.zeros((len(logits), len(self.schema.labels)), np.float32)
        times = self.frame_times(recording)
        prediction = Prediction(recording, self.schema.labels, times, self.step, chances)
        sets = [(0, len(logits))]
        if workout:
            sets = find_sets(logits.nan_to_num(), len(self.schema.labels), recording.name)
        for first, last in sets:
            self._add_set(prediction, logits[first:last], first, given, workout)
        chances[logits[:, 0].isnan().numpy()] = np.nan
        return prediction

    @torch.no_grad()
    def laps(self, recording: Recording, label: int) -> Tensor:
        """The chance of each number of laps."""
        rings, others = (
            self._rings(recording.values, self.logits(recording)),
            self._at_other_speeds(recording, recording.values),
        )
        return lap_chances(self.head, rings, torch.tensor([label]), others)[0]
