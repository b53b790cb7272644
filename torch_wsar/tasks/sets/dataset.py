"""A corpus of sets as the examples of a ``CountingModule``."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label
from torch_wsar.data.corpus import covered
from torch_wsar.fit.similarity import similarity_of
from torch_wsar.fit.tally import MOST_WORK
from torch_wsar.nn.counter_evidence import LOG_PERIOD
from torch_wsar.tasks.core.examples import Example, Examples, read_rows
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.sets.measuring import Settings

log = logging.getLogger(__name__)


class _Set(NamedTuple):
    label: int
    repetitions: int  #: -1 if it is not known, or not used.
    similarity: Array
    in_set: Array | None  #: [frames] under full supervision.


def similarity(settings: Settings, schema: Schema, values: Array) -> Array:
    stride = settings.framing.stride
    return similarity_of(schema.standardise(values), stride, math.ceil(len(values) / stride), settings.states)


class Sets(Examples):
    """A set with a count is drawn whole, and any other as a crop."""

    def __init__(self, settings: Settings, schema: Schema, corpus: Corpus, supervision: str) -> None:
        super().__init__(corpus, schema, settings.framing, [])
        self.settings = settings
        self.spared: set[str] = set()  #: The recordings whose counts are kept out of training.
        for label in tqdm(corpus.labels, "Finding cycles", delay=2, mininterval=1, leave=False):
            recording, name = corpus.recordings[label.recording], label.names[0]
            times, in_set = recording.times[:: self.stride], None
            if supervision == "full":
                truth = (corpus.truth or {}).get(label.recording)
                in_set = covered(truth, name, times) if truth else np.ones(len(times), bool)
            count = self._usable_count(label, len(times))
            target = _Set(
                schema.labels.index(name), count, similarity(settings, schema, recording.values), in_set
            )
            self.examples.append(Example(recording, 0, len(recording.times), target))

    def _usable_count(self, label: Label, frames: int) -> int:
        count = label.repetitions
        if count is None or not self.settings.use_repetitions:
            return -1
        if count * self.settings.states > 2 * frames:
            why = "too short for so many (raise model.frame_rate)"
        elif count * frames > MOST_WORK:
            why = "too long to be counted in training (cut it into shorter sets)"
        else:
            return count
        log.warning("Warning: the count of %d is not used, as %r is %s.", count, label.recording, why)
        return -1

    def frames_in(self, example: Example) -> float:
        if example.target.repetitions < 0 and self.settings.crop:
            return min(super().frames_in(example), self.settings.crop)
        return super().frames_in(example)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        speed, target, first = self.speed(rng), example.target, 0
        frames = max(1, int(example.last / speed / self.stride))
        if rng is not None and target.repetitions < 0 and self.settings.crop and frames > self.settings.crop:
            first, frames = int(speed * rng.integers(frames - self.settings.crop + 1)), self.settings.crop
        last = len(target.similarity) - 1
        padded = np.pad(target.similarity.reshape(last + 1, -1), ((1, 1), (0, 0)), "edge")
        similarity = read_rows(padded, first + 0.5 + speed / 2, frames, speed)
        similarity = similarity.reshape(frames, *target.similarity.shape[1:])
        similarity[..., LOG_PERIOD] -= math.log(speed)
        count = -1 if example.recording.name in self.spared else target.repetitions
        labels = {"labels": target.label, "repetitions": count, "similarity": similarity}
        if target.in_set is not None:
            middles = (first + speed * (np.arange(frames) + 0.5)).astype(int).clip(max=last)
            labels["frames"] = target.in_set[middles, None] & (
                np.arange(len(self.schema.labels)) == target.label
            )
        drawn = self.signal(example.recording, first * self.stride, frames, speed, rng)
        return drawn | {key: np.asarray(value) for key, value in labels.items()}
