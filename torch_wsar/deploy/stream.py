"""Follow a live sensor: each frame's probabilities after a fixed lag, and news of what happens."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_wsar.arrays import Array
from torch_wsar.data import Recording, Span
from torch_wsar.deploy.smoother import Schedule, Smoother
from torch_wsar.tasks.core.predictions import decide
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor
from torch_wsar.tasks.runs.inference import ready

# A model with no filter decodes so many past frames again, about so often in seconds.
_PAST, _EVERY = 480, 1.0
# Those of events and sets need this many frames.
_FEWEST = 8


class News(NamedTuple):
    kind: str  #: The ``start`` or ``end`` of a bout, an ``event``, or the end of a ``repetition``.
    label: str
    time: float  #: In seconds from the stream's first sample.
    so_far: int = 0  #: The events or repetitions in the bout.


def _fingerprint(predictor: Predictor, lag: float) -> str:
    digest = hashlib.sha256(repr((predictor.schema.labels, float(lag))).encode())
    for weights in predictor.parameters():
        digest.update(weights.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()[:16]


class Stream:
    """Get one from ``Model.stream``. It takes raw samples at the model's ``rate``, with its ``channels``.

    Its work is done at fixed frames, so how the samples are cut into chunks never changes an answer.
    """

    #: All that changes, and so all that ``state_dict`` holds.
    _STATE = (
        "_samples",
        "_first",
        "_worked",
        "_settled",
        "_given",
        "_ready",
        "_filter",
        "_going",
        "_counts",
        "_latest",
        "_waiting",
        "_ended",
    )

    def __init__(self, predictor: Predictor, lag: float) -> None:
        if not isinstance(predictor, NeuralPredictor):
            raise ValueError(
                f"model={predictor.config['model']['kind']} has no network, and cannot follow a stream."
            )
        timeline, names = predictor.config["model"]["kind"] == "timeline", predictor.schema.labels
        self.predictor: Any = ready(predictor, True if hasattr(predictor.settings, "workout") else None)
        self.labels, self.step = names, predictor.step  #: The seconds in a frame.
        self.news: list[News] = []  #: Of the frames that the last call gave.
        self._smoother = Smoother(predictor) if timeline else None
        self._schedule = Schedule.of(predictor, lag, None if timeline else math.ceil(_EVERY / self.step))
        if not timeline:
            self._schedule = self._schedule._replace(back=_PAST, reach=0)
        self._fingerprint = _fingerprint(predictor, lag)
        # Samples are kept from the frame ``_first`` on. Of the frames ``_worked`` on, some are ``_settled``;
        # and of those, the ones that have not been ``_given`` are ``_ready``.
        self._samples = np.zeros((0, len(predictor.schema.channels)), np.float32)
        self._first = self._worked = self._settled = self._given = 0
        self._ready = np.zeros((0, len(names)), np.float32)
        self._filter = self._smoother.initial.numpy() if self._smoother else np.zeros(0)
        self._going, self._counts = np.zeros(len(names), bool), np.zeros(len(names), int)
        self._latest = np.full(len(names), -np.inf)  #: When each activity's last event or repetition ended.
        self._waiting: list[tuple[str, str, float]] = []  #: Those whose frames have not been given.
        self._ended = False

    def _smoothed(self, smoother: Smoother, samples: Array, settled: int) -> Array:
        stride, schedule = self.predictor.stride, self._schedule
        padded = np.pad(samples, ((0, -len(samples) % stride), (0, 0)), constant_values=np.nan)
        chances, filters = smoother(
            torch.from_numpy(padded).unflatten(0, (-1, stride)),
            torch.from_numpy(self._filter),
            torch.tensor(schedule.filtered(self._settled) - self._first),
            torch.tensor(float(self._ended)),
        )
        self._filter = filters[schedule.filtered(settled) - self._first].numpy().copy()
        return np.asarray(chances.numpy())

    def _note(self, span: Span, until: float) -> None:
        """Each decoding finds the earlier ones again, a little moved."""
        place, settings = self.labels.index(span.label), self.predictor.settings
        event = span.start == span.end
        apart = settings.activities[place]["peak"] * self.step if event else 0.0
        if span.end <= until and (span.start + span.end) / 2 > self._latest[place] + apart:
            self._latest[place] = span.end
            self._waiting.append(("event" if event else "repetition", span.label, span.end))

    def _decoded(self, samples: Array, settled: int) -> Array:
        schema, stride = self.predictor.schema, self.predictor.stride
        if len(samples) < _FEWEST * stride or not np.isfinite(samples).any():
            rows = np.pad(np.isfinite(samples).any(1), (0, -len(samples) % stride)).reshape(-1, stride)
            return np.where(rows.any(1, keepdims=True), np.zeros(len(self.labels), np.float32), np.nan)
        times = (self._first * stride + np.arange(len(samples))) / schema.rate
        prediction = self.predictor.predict(Recording(times, samples, schema.channels, "the stream"))
        for span in sorted(prediction.repetitions):
            self._note(span, settled * self.step + 1e-9)
        return np.asarray(prediction.probabilities)

    @torch.no_grad()
    def _work(self, frames: int, settled: int) -> None:
        self._worked = frames
        if settled <= self._settled:
            return
        samples = self._samples[: (frames - self._first) * self.predictor.stride]
        chances = (
            self._smoothed(self._smoother, samples, settled)
            if self._smoother
            else self._decoded(samples, settled)
        )
        self._ready = np.concatenate(
            [self._ready, chances[self._settled - self._first : settled - self._first]]
        )
        first = self._schedule.kept(settled)
        self._samples = self._samples[(first - self._first) * self.predictor.stride :]
        self._first, self._settled = first, settled

    def _changes(self, going: Array, frame: int) -> Iterator[News]:
        for place in np.flatnonzero(self._going & ~going):
            yield News("end", self.labels[place], frame * self.step, int(self._counts[place]))
            self._counts[place] = 0
        for place in np.flatnonzero(going & ~self._going):
            yield News("start", self.labels[place], frame * self.step)
        self._going = going

    def _news(self, chances: Array) -> Iterator[News]:
        found = decide(chances, getattr(self.predictor.settings, "likeliest", False))
        for frame, going in enumerate(found, self._given):
            yield from self._changes(going, frame)
            while self._waiting and self._waiting[0][2] <= (frame + 1) * self.step + 1e-9:
                kind, label, time = self._waiting.pop(0)
                self._counts[place := self.labels.index(label)] += 1
                yield News(kind, label, time, int(self._counts[place]))

    def _give(self, frames: int) -> Array:
        count = max(0, frames - self._given)
        chances, self._ready = self._ready[:count], self._ready[count:]
        self._waiting.sort(key=lambda waiting: waiting[2])
        self.news += self._news(chances)
        self._given += count
        return chances

    def _frames(self) -> float:
        if self._ended:
            raise ValueError("This stream has finished. Begin another with model.stream.")
        return float(self._first + len(self._samples) / self.predictor.stride)

    def push(self, samples: Any) -> Array:
        """``[samples, channels]``, with NaN for each that is missing, to ``[frames, activities]``.

        These are the frames whose lag has now passed. One with no data is NaN.
        """
        samples, channels = np.asarray(samples, np.float32), self.predictor.schema.channels
        if samples.size and (samples.ndim not in (1, 2) or samples.shape[-1] != len(channels)):
            raise ValueError(
                f"samples has shape {list(samples.shape)}, but must be [samples, {len(channels)}]: "
                f"{channels}."
            )
        self._frames()
        self._samples = np.concatenate([self._samples, samples.reshape(-1, len(channels))])
        (hop, wait, *_), frames, given, self.news = self._schedule, int(self._frames()), [], []
        while self._worked + hop <= frames:
            given.append(self._give(self._worked - wait))
            self._work(self._worked + hop, self._worked + hop - wait)
        self._samples = self._samples.copy()  # A view would keep a long chunk in memory.
        return np.concatenate([*given, self._give(frames - wait - hop + 1)])

    def finish(self) -> Array:
        """The frames that are left. Bouts that are under way end."""
        frames, self._ended, self.news = math.ceil(self._frames()), True, []
        given = self._give(self._settled)
        self._work(frames, frames)
        given = np.concatenate([given, self._give(frames)])
        self.news += self._changes(np.zeros_like(self._going), frames)
        return given

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, for ``torch.save``."""
        state = {name[1:]: getattr(self, name) for name in self._STATE} | {"fingerprint": self._fingerprint}
        state["waiting"] = list(self._waiting)
        return {
            name: torch.tensor(own) if isinstance(own, np.ndarray) else own for name, own in state.items()
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state.get("fingerprint") != self._fingerprint:
            raise ValueError("This state is not that of a stream with this model and this lag.")
        for name in self._STATE:
            own = state[name[1:]]
            setattr(self, name, own.numpy().copy() if isinstance(own, torch.Tensor) else own)
        self._waiting, self.news = list(self._waiting), []
