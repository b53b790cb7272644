"""A task that works out each recording's clock as it learns, and again when it is given labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution, Normal

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.data.labels.bounds import lies_inside
from torch_wsar.tasks.clocks.first_look import align, mean_around
from torch_wsar.tasks.clocks.labels import (
    FEWEST_MOMENTS,
    all_times,
    moments_of,
    move_label,
    usual_offset,
)
from torch_wsar.tasks.clocks.likelihood import Clue, log_likelihoods, make_clue, stretches
from torch_wsar.tasks.clocks.prior import HOUR, REACH, ClockPrior, Fit
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.neural import NeuralTask, gaps_as_zero
from torch_wsar.tasks.core.predictions import Offset, Prediction
from torch_wsar.tasks.core.roles import Example

# The shares of training after which the clocks are looked at. Looking early keeps the network from
# learning each person's offset as a habit of theirs.
_LOOKS = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7)
# Offsets from the signal itself are kept for this share, until the network has learned from them.
_AFTER_A_FIRST_LOOK = 0.3
# The frames of margin around a stretch, beyond the furthest offset.
_MARGIN = 200
# An exact boundary is taken to be this many resolutions from where the model sees it.
_EXACT_NOISE = 2.0


def first_guess(labels: Sequence[Label], clock_offset: float | None) -> float:
    """``model.clock_offset``, where None follows the labels."""
    if clock_offset is None:
        return usual_offset(labels)
    if isinstance(clock_offset, bool) or not isinstance(clock_offset, int | float) or not clock_offset >= 0:
        raise ValueError(f"model.clock_offset is {clock_offset!r}, but must be seconds, 0 for none, or null.")
    return clock_offset


def edges_of(active: Array, kind: str) -> Array:
    """The chance of a start or an end just before each frame, from that of the activity."""
    change = np.diff(active, prepend=active[:1])
    return np.asarray((change if kind == "start" else -change).clip(0))


class ClockedTask(NeuralTask):
    """A subclass says where it sees boundaries, and learns from :meth:`_labels_of` a recording."""

    clock: ClockPrior | None
    #: The share of training before which the network's boundaries are not worth looking at.
    too_early = 0.0
    #: If a look finds under this share of the clocks off, there is no other until training ends.
    trusts_clocks = 0.0

    def _set_clock(self, measured: float, clock_offset: float | None, clock_drift: float) -> None:
        """``measured`` is the first guess that the labels gave."""
        if not (isinstance(clock_drift, int | float) and clock_drift >= 0):
            raise ValueError(f"model.clock_drift is {clock_drift!r}, but must be seconds an hour, or 0.")
        guess = measured if clock_offset is None else first_guess((), clock_offset)
        self.clock = None
        if guess and self.supervision == "weak":
            self.clock = ClockPrior(guess, clock_drift, self.frame_seconds)
            self.draws_in_workers = False
        self._fewest_moments = FEWEST_MOMENTS if clock_offset is None else 1
        self._far_off = guess > measured
        self._labelled: dict[str, tuple[Recording, Sequence[Label]]] = {}
        self._offsets: dict[str, Offset] = {}
        self._looks = 0

    def _recording_scores(self, recording: Recording) -> Tensor:
        """``[frames, scores]``; NaN where there is no data."""
        raise NotImplementedError

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        """By activity and kind, each frame's chance from the signal, and the share of it that goes before."""
        raise NotImplementedError

    def _report_noise(self, activity: str, kind: str) -> Distribution:
        raise NotImplementedError

    def _clocks_changed(self) -> None:
        """:meth:`_labels_of` now gives other times."""

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        keys = ("clock_offset", "clock_drift")
        if supervision != "weak":
            return dict.fromkeys(keys, f"under supervision={supervision}")
        if not moments_of(corpus.labels):
            return dict.fromkeys(keys, "in training without reports or exact stretches")
        if not first_guess(corpus.labels, options.get("clock_offset", 0)):
            return {"clock_drift": "unless model.clock_offset is a number of seconds"}
        return {}

    def _note_labels(self, corpus: Corpus) -> None:
        self._labelled |= {name: (own, corpus.labels_of[name]) for name, own in corpus.recordings.items()}

    def _moved_labels(
        self, recording: Recording, labels: Sequence[Label], offset: Offset | None
    ) -> list[Label]:
        """Those that then lie outside the recording are about something that it did not see."""
        if self.clock is None:
            return list(labels)
        moved = (move_label(label, recording, offset) for label in labels)
        return [label for label in moved if lies_inside(label, recording)]

    def _labels_of(self, name: str) -> list[Label]:
        """A training recording's labels, on the sensor's clock as far as that is known."""
        return self._moved_labels(*self._labelled[name], self._offsets.get(name))

    def _clues(
        self, clock: ClockPrior, recording: Recording, labels: Sequence[Label], scores: Tensor | None
    ) -> Iterator[Clue]:
        moments, times, step = moments_of(labels), self.frame_times(recording), self.frame_seconds
        frames = {key: np.searchsorted(times, own).clip(max=len(times) - 1) for key, own in moments.items()}
        reach = clock.reach + REACH * clock.drift * (recording.end - times[0]) / 2 / HOUR
        margin = _MARGIN + math.ceil(reach / step)
        exact_noise = Normal(0.0, _EXACT_NOISE * clock.resolution)
        for low, first, last, high in stretches(np.concatenate(list(frames.values())), len(times), margin):
            if scores is None:
                rows = slice(low * self.stride, high * self.stride)
                piece = replace(recording, times=recording.times[rows], values=recording.values[rows])
                seen = self._boundary_chances(gaps_as_zero(self._recording_scores(piece)))
            else:
                seen = self._boundary_chances(gaps_as_zero(scores[low:high]))
            for (activity, kind, exact), own in moments.items():
                inside = own[
                    (frames[activity, kind, exact] >= first) & (frames[activity, kind, exact] < last)
                ]
                if (activity, kind) not in seen or not len(inside):
                    continue
                chances, before = seen[activity, kind]
                noise = exact_noise if exact else self._report_noise(activity, kind)
                yield make_clue(inside, times[low:high] + before * step, chances, noise, step)

    @on_host
    def _fit_clock(self, recording: Recording, labels: Sequence[Label], scores: Tensor | None) -> Fit | None:
        if self.clock is None or len(all_times(moments_of(labels))) < self._fewest_moments:
            return None
        clues = list(self._clues(self.clock, recording, labels, scores))
        drifts = self.clock.drifts(recording.end - recording.times[0])
        middle = (recording.times[0] + recording.end) / 2
        return self.clock.without_drift(
            log_likelihoods(clues, self.clock.offsets, drifts / HOUR, middle), drifts
        )

    def clock_offset(
        self, recording: Recording, labels: Sequence[Label], scores: Tensor | None = None
    ) -> Offset | None:
        fit = self._fit_clock(recording, labels, scores)
        return None if self.clock is None or fit is None else self.clock.infer(fit)

    def _look_at_clocks(self) -> None:
        training = self.training
        self.eval()
        fits = {name: self._fit_clock(*own, None) for name, own in self._labelled.items()}
        self.train(training)
        known = {name: fit for name, fit in fits.items() if fit is not None}
        if self.clock is not None and known:
            self.clock.fit(list(known.values()))
            self._offsets = {name: self.clock.expect(fit) for name, fit in known.items()}
            self._clocks_changed()

    def _first_look(self, clock: ClockPrior) -> None:
        step, means = self.frame_seconds, {}
        for name, (recording, labels) in self._labelled.items():
            moments = moments_of(labels)
            if len(all_times(moments)) >= FEWEST_MOMENTS:
                x = self.schema.standardise(recording.values)
                means[name] = mean_around(recording, x, moments, self.stride, math.ceil(clock.reach / step))
        if len(means) > 1:
            offsets = step * align(list(means.values()), clock.first_guess / step)
            self._offsets = {
                name: Offset(one, one, one, 0, 1) for name, one in zip(means, offsets, strict=True)
            }
            self._looks = sum(share < _AFTER_A_FIRST_LOOK for share in _LOOKS)
            self._clocks_changed()

    def begin(self, examples: Sequence[Example]) -> None:
        self._offsets, self._looks = {}, 0

    def end(self) -> None:
        self._labelled = {}

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.clock is None:
            return
        due = sum(self.progress() >= share for share in _LOOKS)
        if self.global_step == 0:
            if self._far_off:
                self._first_look(self.clock)
        elif due > self._looks and self.progress() > self.too_early:
            self._look_at_clocks()
            self._looks = len(_LOOKS) if self.clock.share < self.trusts_clocks else due

    def on_train_end(self) -> None:
        super().on_train_end()
        if self.clock is not None:
            self._look_at_clocks()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        offsets = {name: [float(value) for value in offset] for name, offset in self._offsets.items()}
        checkpoint["clocks"] = {"looks": self._looks, "offsets": offsets}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if checkpoint.get("clocks", {}).get("offsets"):
            self._looks = checkpoint["clocks"]["looks"]
            self._offsets = {name: Offset(*own) for name, own in checkpoint["clocks"]["offsets"].items()}
            self._clocks_changed()

    def _decode_given(self, recording: Recording, scores: Tensor, labels: Sequence[Label]) -> Prediction:
        """The labels are on the sensor's clock."""
        raise NotImplementedError

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        scores = self._recording_scores(recording)
        offset = self.clock_offset(recording, labels, scores)
        prediction = self._decode_given(recording, scores, self._moved_labels(recording, labels, offset))
        written = {move_label(label, recording, offset): label for label in labels}
        corrections = [
            one._replace(report=written.get(one.report, one.report)) for one in prediction.corrections
        ]
        return replace(prediction, corrections=corrections, offset=offset)

    def _on_sensor_clocks(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Corpus:
        """A test corpus whose labels are moved by the predictions' offsets."""
        if self.clock is None:
            return corpus
        offsets = {prediction.recording.name: prediction.offset for prediction in predictions}
        moved = [
            self._moved_labels(recording, corpus.labels_of[name], offsets.get(name))
            for name, recording in corpus.recordings.items()
        ]
        return replace(corpus, labels=[label for own in moved for label in own])

    def figures(self) -> dict[str, float]:
        if self.clock is None:
            return {}
        return {"clocks_share_off": float(self.clock.share), "clocks_offset_seconds": float(self.clock.scale)}
