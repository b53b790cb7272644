"""A corpus of reports as the examples of a ``ReportsModule``."""

from itertools import pairwise
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus
from torch_wsar.tasks.core.examples import Example, Examples
from torch_wsar.tasks.core.marks import Marks, clear_cut, marks_of, pair_up, rows_since, true_marks
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.reports.measuring import Settings

_NONE = np.zeros(0)
# A frame is outside any bout if no event is reported within this many of a bout's longest waits.
_CLEAR_OF_EVENTS = 2


def reach_of(settings: Settings, schema: Schema) -> dict[str, float]:
    """For each activity, the rows within which a report can be matched."""
    return {
        name: own["max_offset"] * schema.rate
        for name, own in zip(schema.labels, settings.activities, strict=True)
    }


def _inside(marks: Marks, name: str, middles: Array) -> Array:
    spans = pair_up(marks.get((name, "start"), _NONE), marks.get((name, "end"), _NONE))
    return np.asarray(np.searchsorted(spans.ravel(), middles, "right") % 2)


class Crops(Examples):
    """Each is moved at random, and then to where few reports are near."""

    def __init__(self, settings: Settings, schema: Schema, corpus: Corpus, supervision: str) -> None:
        super().__init__(corpus, schema, settings.framing, [])
        self.settings, self.supervision, self.reach = settings, supervision, reach_of(settings, schema)
        self.relabel(corpus)
        for recording in corpus.recordings.values():
            crops = max(1, round(len(recording.times) / self.stride / settings.crop))
            for first, last in pairwise(np.linspace(0, len(recording.times), 1 + crops).astype(int).tolist()):
                if np.isfinite(recording.values[first:last]).any():
                    self.examples.append(Example(recording, first, last, None))

    def relabel(self, corpus: Corpus) -> None:
        truth, full = corpus.truth or {}, self.supervision == "full"
        self.marks = {
            one.name: true_marks(one, truth.get(one.name, [])) if full else marks_of(one, labels)
            for one, labels in corpus.with_labels()
        }

    def _rows(self, example: Example, marks: Marks, rng: np.random.Generator | None) -> list[int]:
        rows, size = len(example.recording.times), example.last - example.first
        if size == rows:
            return [0, rows]
        if self.settings.fine:  # Cuts that kept clear of reported events would fall on the unreported ones.
            marks = {key: places for key, places in marks.items() if key[1] != "event"}
        shift = 0 if rng is None else int(rng.integers(-size, size)) // 2
        return [
            clear_cut(marks, self.reach, edge + shift, size // 5, rows, self.stride) for edge in example[1:3]
        ]

    def _frame_labels(self, marks: Marks, middles: Array) -> dict[str, Array]:
        """What a crop is told of the frames that have their middles at these rows."""
        inside = np.stack([_inside(marks, name, middles) for name in self.schema.labels], 1)
        flags = np.where(_inside(marks, "", middles)[:, None], -1, inside)
        if self.supervision != "weak":
            return {"frames": flags}
        for a, (name, activity) in enumerate(zip(self.schema.labels, self.settings.activities, strict=True)):
            if "event" in activity["kinds"]:
                events, reach = (
                    marks.get((name, "event"), _NONE),
                    _CLEAR_OF_EVENTS * activity["longest"] * self.stride,
                )
                flags[:, a] = np.where(
                    np.searchsorted(events, middles + reach) > np.searchsorted(events, middles - reach), -1, 0
                )
            elif len(activity["kinds"]) < 2:
                flags[:, a] = -1
        return {"between": flags} if self.settings.fine else {}

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        marks = self.marks[example.recording.name]
        (first, last), speed = self._rows(example, marks, rng), self.speed(rng)
        frames = max(1, round((last - first) / speed / self.stride))
        drawn = self.signal(example.recording, first, frames, speed, rng)
        drawn["reports"] = [
            {
                kind: rows_since(example.recording, marks.get((name, kind), _NONE), first, last)
                / speed
                / self.schema.rate
                for kind in activity["kinds"]
                if self.supervision == "weak" or kind == "event"
            }
            for name, activity in zip(self.schema.labels, self.settings.activities, strict=True)
        ]
        return drawn | self._frame_labels(marks, first + speed * self.stride * (np.arange(frames) + 0.5))
