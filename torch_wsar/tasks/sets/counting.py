"""Learn exercises, where their sets lie and how many repetitions each has, from set labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording, Span
from torch_wsar.data.corpus import covered
from torch_wsar.fit.similarity import similarity_of
from torch_wsar.lightning.counting import CountingModule
from torch_wsar.lightning.learner import log
from torch_wsar.nn import CycleCounter, Magnitudes
from torch_wsar.nn.counter import MOST_SLIP, Rings
from torch_wsar.nn.counter_evidence import LOG_PERIOD
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.augment import read_rows
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.magnitudes import measure_magnitudes
from torch_wsar.tasks.core.neural import NeuralTask, with_defaults
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.sets.calibration import fit_slips
from torch_wsar.tasks.sets.scoring import (
    cut_evidence,
    no_learning_evidence,
    set_evidence,
    workout_evidence,
)
from torch_wsar.tasks.sets.tally import MOST_WORK, Tally, find_sets, lap_chances, tally, tally_known
from torch_wsar.tasks.sets.tempo import usual_frame_rate

_DEFAULT = shipped_defaults("model/counter")
# One count in six is kept out of training, to see afterwards how often the model is right. A study needs
# enough counts to spare the least number, and more than the most would tell little more.
_SPARE_EVERY, _LEAST_SPARED, _MOST_SPARED = 6, 12, 150


class _Set(NamedTuple):
    label: int
    repetitions: int  #: -1 if it is not known, or not used.
    similarity: Array
    in_set: Array | None  #: [frames] under full supervision.


class CountingTask(NeuralTask, CountingModule):
    """A :class:`CountingModule` whose frame rate follows from how fast the training sets repeat.

    Args:
        states: In a ring. A repetition lasts at least this many frames.
        use_repetitions: Whether to learn from the labels' counts where they have them.
        crop: Frames in a training excerpt of a set that has no count; None for whole recordings.
        workout: Whether a recording can hold several sets. By default it can if it is more than
            twice as long as any in training.
    """

    kinds = ("sets",)
    #: A set is also counted at these speeds. A count that changes with so small a thing is an unsure one.
    speeds: tuple[float, ...] = (0.87, 1.15)
    why_impossible = "they have more repetitions than fit in their frames (raise model.frame_rate)"

    def __init__(
        self,
        schema: Schema,
        frame_rate: float | None = _DEFAULT["frame_rate"],
        states: int = _DEFAULT["states"],
        use_repetitions: bool = _DEFAULT["use_repetitions"],
        workout: bool | None = _DEFAULT["workout"],
        crop: int | None = _DEFAULT["crop"],
        **neural: Any,
    ) -> None:
        def make_head(features: int, frame_seconds: float) -> CycleCounter:
            return CycleCounter(features, len(schema.labels), states)

        settings = schema.settings
        neural = with_defaults(neural, _DEFAULT) | {"frame_rate": frame_rate or settings["frame_rate"]}
        magnitudes = Magnitudes(**settings["magnitudes"]) if settings["magnitudes"] else None
        super().__init__(schema, make_head=make_head, more_channels=magnitudes, **neural)
        self.use_repetitions, self.workout, self.crop = use_repetitions, workout, crop
        self._spared: dict[str, Example] = {}

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "longest": max(len(recording.times) for recording in corpus.recordings.values()) / schema.rate,
            "frame_rate": options.get("frame_rate") or usual_frame_rate(corpus, schema),
            "magnitudes": measure_magnitudes(corpus, schema),
        }

    @classmethod
    def carry_over(cls, earlier: Mapping[str, Any], measured: dict[str, Any], same: bool) -> dict[str, Any]:
        return dict(earlier) | {"longest": max(earlier["longest"], measured["longest"])}

    def _similarity(self, values: Array) -> Array:
        frames = math.ceil(len(values) / self.stride)
        return similarity_of(self.schema.standardise(values), self.stride, frames, self.head.states)

    def _usable_count(self, label: Label, frames: int) -> int:
        count = label.repetitions
        if count is None or not self.use_repetitions:
            return -1
        if count * self.head.states > 2 * frames:
            why = "too short for so many (raise model.frame_rate)"
        elif count * frames > MOST_WORK:
            why = "too long to be counted in training (cut it into shorter sets)"
        else:
            return count
        log.warning("Warning: the count of %d is not used, as %r is %s.", count, label.recording, why)
        return -1

    def examples(self, corpus: Corpus) -> list[Example]:
        examples = []
        for label in tqdm(corpus.labels, "Finding cycles", delay=2, mininterval=1, leave=False):
            recording, name = corpus.recordings[label.recording], label.names[0]
            times, in_set = self.frame_times(recording), None
            if self.supervision == "full":
                truth = (corpus.truth or {}).get(label.recording)
                in_set = covered(truth, name, times) if truth else np.ones(len(times), bool)
            count = self._usable_count(label, len(times))
            target = _Set(self.schema.labels.index(name), count, self._similarity(recording.values), in_set)
            examples.append(Example(recording, 0, len(recording.times), target))
        return examples

    def begin(self, examples: Sequence[Example]) -> None:
        counted = [example for example in examples if example.target.repetitions >= 0]
        spared = min(len(counted) // _SPARE_EVERY, _MOST_SPARED)
        if spared >= _LEAST_SPARED:
            chosen = np.random.default_rng(self.optimisation.seed).permutation(len(counted))[:spared]
            self._spared = {counted[i].recording.name: counted[i] for i in chosen}

    @torch.no_grad()
    def end(self) -> None:
        spared, self._spared = self._spared.values(), {}
        fit_slips(self.head, ((self._laps(one), one.target.repetitions) for one in spared))

    def _laps(self, example: Example) -> Tensor:
        recording, values = example.recording, example.recording.values
        rings, others = self._rings(values, self._logits(recording)), self._at_other_speeds(recording, values)
        return lap_chances(self.head, rings, torch.tensor([example.target.label]), others)[0]

    def frames_in(self, example: Example) -> float:
        if example.target.repetitions < 0 and self.crop:
            return min(super().frames_in(example), self.crop)
        return super().frames_in(example)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        speed, target, first = self.augment.speed(rng), example.target, 0
        frames = max(1, int(example.last / speed / self.stride))
        if rng is not None and target.repetitions < 0 and self.crop and frames > self.crop:
            first, frames = int(speed * rng.integers(frames - self.crop + 1)), self.crop
        last = len(target.similarity) - 1
        padded = np.pad(target.similarity.reshape(last + 1, -1), ((1, 1), (0, 0)), "edge")
        similarity = read_rows(padded, first + 0.5 + speed / 2, frames, speed)
        similarity = similarity.reshape(frames, *target.similarity.shape[1:])
        similarity[..., LOG_PERIOD] -= math.log(speed)
        count = -1 if example.recording.name in self._spared else target.repetitions
        labels = {"labels": target.label, "repetitions": count, "similarity": similarity}
        if target.in_set is not None:
            middles = (first + speed * (np.arange(frames) + 0.5)).astype(int).clip(max=last)
            labels["frames"] = target.in_set[middles, None] & (np.arange(self.activities) == target.label)
        drawn = self.signal(example.recording, first * self.stride, frames, speed, rng)
        return drawn | {key: np.asarray(value) for key, value in labels.items()}

    def _logits(self, recording: Recording) -> Tensor:
        """NaN where there is no data."""
        logits, observed = self.score_recording(recording, self.head.network)
        logits[~observed] = torch.nan
        return logits

    def _rings(self, values: Array, logits: Tensor) -> Rings:
        similarity = torch.from_numpy(self._similarity(values))
        return self.head.rings(self.head.join(logits[None], similarity[None], logits[None, :, 0].isfinite()))

    def _at_other_speeds(self, recording: Recording, values: Array) -> Iterator[Rings]:
        for speed in self.speeds:
            played = read_rows(values, 0, 1 + int((len(values) - 1) / speed), speed)
            times = np.arange(len(played)) / self.schema.rate
            yield self._rings(played, self._logits(replace(recording, times=times, values=played)))

    def _add_set(
        self, prediction: Prediction, logits: Tensor, first: int, given: Label | None, workout: bool
    ) -> None:
        """The set in the frames from ``first`` on, which have these ``logits``."""
        recording, head, rows = prediction.recording, self.head, first * self.stride
        values = recording.values[rows:][: len(logits) * self.stride]
        rings = self._rings(values, logits)
        belief = head.class_scores(rings)[0].exp().numpy()
        if given:
            belief = np.eye(self.activities)[self.schema.labels.index(given.names[0])]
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

    def _predict(self, recording: Recording, given: Label | None, workout: bool) -> Prediction:
        logits = self._logits(recording)
        chances = np.zeros((len(logits), self.activities), np.float32)
        times = self.frame_times(recording)
        prediction = Prediction(recording, self.schema.labels, times, self.frame_seconds, chances)
        sets = [(0, len(logits))]
        if workout:
            sets = find_sets(logits.nan_to_num(), self.activities, recording.name)
        for first, last in sets:
            self._add_set(prediction, logits[first:last], first, given, workout)
        chances[logits[:, 0].isnan().numpy()] = np.nan
        return prediction

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        if labels:
            return self._predict(recording, labels[0], False)
        long = len(recording.times) / self.schema.rate > 2 * self.schema.settings["longest"]
        return self._predict(recording, None, long if self.workout is None else self.workout)

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        yield from set_evidence(corpus, predictions)
        yield from no_learning_evidence(corpus, self.schema, self.frame_seconds)
        yield from cut_evidence(corpus, partial(self._predict, given=None, workout=False))
        if corpus.truth:
            yield from workout_evidence(corpus, partial(self._predict, given=None, workout=True))

    @on_host
    def learned(self) -> list[Curves]:
        line = range(-MOST_SLIP, MOST_SLIP + 1), self.head.slips().exp().tolist()
        return [Curves("The chance that a count is off", "label minus laps", {"all exercises": line})]
