"""A predictor that works out a recording's clock when it is given labels."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.data.labels.bounds import lies_inside
from torch_wsar.fit.clocks.likelihood import Clue, log_likelihoods, make_clue, stretches
from torch_wsar.fit.clocks.prior import HOUR, REACH, ClockPrior, Fit, Offset
from torch_wsar.tasks.clocks.labels import all_times, moments_of, move_label
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import NeuralPredictor, gaps_as_zero
from torch_wsar.tasks.core.schema import Schema

# The frames of margin around a stretch, beyond the furthest offset.
_MARGIN = 200
# An exact boundary is taken to be this many resolutions from where the model sees it.
_EXACT_NOISE = 2.0


def edges_of(active: Array, kind: str) -> Array:
    """The chance of a start or an end just before each frame, from that of the activity."""
    change = np.diff(active, prepend=active[:1])
    return np.asarray((change if kind == "start" else -change).clip(0))


class ClockedPredictor(NeuralPredictor):
    """A subclass scores frames, says where it sees boundaries, and decodes labels on the sensor's clock."""

    def __init__(self, settings: Any, schema: Schema, module: Any) -> None:
        super().__init__(settings, schema, module)
        self.clock = settings.clock and ClockPrior(
            settings.clock["first_guess"], settings.clock["drift"], self.step
        )

    def scores(self, recording: Recording) -> Tensor:
        """``[frames, scores]``; NaN where there is no data."""
        raise NotImplementedError

    def _boundary_chances(self, scores: Tensor) -> dict[tuple[str, str], tuple[Array, float]]:
        """By activity and kind, each frame's chance from the signal, and the share of it that goes before."""
        raise NotImplementedError

    def _report_noise(self, activity: str, kind: str) -> Distribution:
        raise NotImplementedError

    def decode(
        self,
        recording: Recording,
        scores: Tensor,
        labels: Sequence[Label],
        kinds: Collection[str] | None = None,
    ) -> Prediction:
        """With ``kinds``, it is given just those kinds of report, corrects none and refuses none."""
        raise NotImplementedError

    @torch.no_grad()
    def given_reports(self, plain: Prediction, labels: Sequence[Label], kinds: Collection[str]) -> Prediction:
        assert plain.scores is not None
        return self.decode(plain.recording, plain.scores, [one for one in labels if one.kind in kinds], kinds)

    def moved(self, recording: Recording, labels: Sequence[Label], offset: Offset | None) -> list[Label]:
        """Those that then lie outside the recording are about something that it did not see."""
        moved = (move_label(label, recording, offset) for label in labels)
        return [label for label in moved if self.clock is None or lies_inside(label, recording)]

    def on_sensor_clocks(self, corpus: Corpus, offsets: Mapping[str, Offset | None]) -> Corpus:
        moved = (self.moved(one, labels, offsets.get(one.name)) for one, labels in corpus.with_labels())
        return (
            corpus
            if self.clock is None
            else replace(corpus, labels=[label for own in moved for label in own])
        )

    def _clues(
        self, clock: ClockPrior, recording: Recording, labels: Sequence[Label], scores: Tensor | None
    ) -> Iterator[Clue]:
        moments, times, step = moments_of(labels), self.frame_times(recording), self.step
        frames = {key: np.searchsorted(times, own).clip(max=len(times) - 1) for key, own in moments.items()}
        reach = clock.reach + REACH * clock.drift * (recording.end - times[0]) / 2 / HOUR
        margin = _MARGIN + math.ceil(reach / step)
        exact_noise = Normal(0.0, _EXACT_NOISE * clock.resolution)
        for low, first, last, high in stretches(np.concatenate(list(frames.values())), len(times), margin):
            if scores is None:
                rows = slice(low * self.stride, high * self.stride)
                piece = replace(recording, times=recording.times[rows], values=recording.values[rows])
                seen = self._boundary_chances(gaps_as_zero(self.scores(piece)))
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

    @torch.no_grad()
    def clock_fit(
        self, recording: Recording, labels: Sequence[Label], scores: Tensor | None = None
    ) -> Fit | None:
        if self.clock is None or len(all_times(moments_of(labels))) < self.settings.clock["fewest_moments"]:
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
        fit = self.clock_fit(recording, labels, scores)
        return None if fit is None else self.clock.infer(fit)

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        scores = self.scores(recording)
        offset = self.clock_offset(recording, labels, scores)
        prediction = self.decode(recording, scores, self.moved(recording, labels, offset))
        written = {move_label(label, recording, offset): label for label in labels}
        corrections = [
            one._replace(report=written.get(one.report, one.report)) for one in prediction.corrections
        ]
        return replace(prediction, corrections=corrections, offset=offset)
