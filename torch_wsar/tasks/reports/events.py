"""Learn events from rough times, with defaults that suit a new study."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.ndimage import convolve1d
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus
from torch_wsar.data.signals.windows import RAW_RATE
from torch_wsar.lightning.batches import Key
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.learner import Batch
from torch_wsar.lightning.losses import binary_frame_log_likelihood
from torch_wsar.nn import NestedSegments
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.marks import Marks
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.reports.decoding import Decoder
from torch_wsar.tasks.reports.heads import usual_frame_rate
from torch_wsar.tasks.reports.task import ReportsTask

_DEFAULT = shipped_defaults("model/events")
_FRAMES_PER_EVENT = 16
# An event is timed by its chances over this many frames each way.
_AROUND = 2
# The degrees that a sensor turns in training. The noise on the encoder's inputs hides faint movements too, so
# beyond this many reports it falls with the root of their number.
_ROTATION, _MOST_NOISE, _FEW_REPORTS = 25.0, 0.7, 1000
# Beside the likelihood, which is given for 100 frames, the mean over a crop's frames counts this many times.
_BETWEEN_WEIGHT = 10.0
# A frame is outside any bout if no event is reported within this many of a bout's longest waits.
_CLEAR_OF_EVENTS = 2


def _augment(given: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """What the config leaves open follows from the data. Summaries such as counts do not turn."""
    reports = sum(activity["reports"] for activity in schema.settings.values())
    usual = {
        "rotation": _ROTATION if schema.rate >= RAW_RATE else 0.0,
        "noise": _MOST_NOISE * min(1.0, math.sqrt(_FEW_REPORTS / reports)),
    }
    return {key: usual.get(key, 0.0) if value is None else value for key, value in given.items()}


class EventsTask(ReportsTask):
    """A :class:`ReportsTask` with finer frames, a noisier training signal, and each recording's clock.

    The noise keeps the network from learning by heart which events went unreported, and so lets the
    miss rate be learned. Events are timed to a part of a frame.
    """

    draws_in_workers = False
    noise_held = 0.3

    def __init__(self, schema: Schema, frame_rate: float | None = None, **options: Any) -> None:
        options = {key: _DEFAULT[key] for key in ("crop", "augment", "clock_offset")} | options
        options["augment"] = _augment(options["augment"] or {}, schema)
        super().__init__(
            schema, frame_rate or usual_frame_rate(schema.settings, _FRAMES_PER_EVENT), **options
        )

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        settings = super().measure(corpus, schema, options)
        for name, measured in settings.items():
            measured["reports"] = sum(label.names == (name,) for label in corpus.labels)
        return settings

    def _shifted_rows(self, example: Example, rng: np.random.Generator | None) -> tuple[int, int]:
        """Cuts that kept clear of reported events would fall on the unreported ones, and hide them."""
        marks = {key: rows for key, rows in example.target.items() if key[1] != "event"}
        return super()._shifted_rows(example._replace(target=marks), rng)

    def _label_keys(self) -> dict[str, Key]:
        meaning = "1 where the reports put a frame in a stretch, 0 outside one or a bout, and otherwise -1"
        return super()._label_keys() | {"between": Key(("frames", self.activities), meaning)}

    def _frame_labels(self, marks: Marks, middles: Array) -> dict[str, Array]:
        if self.supervision != "weak":
            return super()._frame_labels(marks, middles)
        between = self._at_their_word(marks, middles)
        for a, (name, head) in enumerate(zip(self.schema.labels, self.heads, strict=True)):
            if isinstance(head, NestedSegments):
                events = marks.get((name, "event"), np.zeros(0))
                reach = _CLEAR_OF_EVENTS * head.durations.longest * self.stride
                near = np.searchsorted(events, middles + reach) - np.searchsorted(events, middles - reach)
                between[:, a] = np.where(near > 0, -1, 0)
            elif set(head.reporters) != {"start", "end"}:
                between[:, a] = -1
        return {"between": between}

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        """Once a model is sure of a stretch or a bout that never ends, the likelihood has no slope that
        would end it. So each frame also learns where it lies among the reports.
        """
        values = super()._log_likelihood(scores, batch)
        if "between" not in batch:
            return values
        taught = []
        for a, (head, part) in enumerate(zip(self.heads, self._split(scores.values), strict=True)):
            inside = part[..., 1 if isinstance(head, NestedSegments) else 0]
            between = batch["between"][:, : inside.shape[1], a]
            taught.append(binary_frame_log_likelihood(inside, between, scores.observed))
        return values + _BETWEEN_WEIGHT * torch.stack(taught, 1)

    def _pick_by_count(self, chances: Array, reach: int) -> Array:
        """A peak is one event at most. On a clean signal the network is surer than it was in training,
        and may put two in one; those would be listed wherever there is a ripple.
        """
        nearby = convolve1d(chances, np.ones(2 * reach + 1), mode="constant")
        return super()._pick_by_count(chances / nearby.clip(1), reach)

    def _event_times(self, decoder: Decoder, frames: Array, chances: Array) -> Array:
        around = np.arange(-_AROUND, _AROUND + 1)
        weights = np.pad(chances, _AROUND)[frames[:, None] + _AROUND + around] + 1e-9
        lag = 0.0 if self.clock is None else float(self.clock.lag)
        times = decoder.time_of(frames, "event") + self.frame_seconds * (weights @ around) / weights.sum(1)
        return np.asarray((times + lag).clip(decoder.recording.times[0], decoder.recording.end))

    def figures(self) -> dict[str, float]:
        reporters = [head.reporters["event"] for head in self.heads if "event" in head.reporters]
        if self.supervision != "weak" or not reporters:
            return super().figures()
        return super().figures() | {
            "event_noise_seconds": float(np.mean([one.noise.scale.item() for one in reporters])),
            "event_share_missed": float(np.mean([1 - one.prob.item() for one in reporters])),
        }
