"""What a model says about a recording, and the tables that are made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torch_wsar.arrays import Array, runs
from torch_wsar.data import Label, Recording, Span
from torch_wsar.fit.clocks.prior import Offset


class Segment(NamedTuple):
    start: float
    end: float
    label: str
    confidence: float
    repetitions: int | None = None
    counts: dict[int, float] | None = None  #: The probability of each likely number of repetitions.
    clear_cycle: bool | None = None  #: Whether the repetitions resemble one another, if that was measured.


class Correction(NamedTuple):
    """Where a labelled boundary really was: the posterior's median, and its 5% and 95% points."""

    report: Label
    time: float
    low: float
    high: float

    @staticmethod
    def points(matches: Tensor) -> Array:
        """``[reports, 3]`` the frames of those three points, from each report's chance at each frame."""
        levels = matches.new_tensor([0.5, 0.05, 0.95]).repeat(len(matches), 1)
        return torch.searchsorted(matches.cumsum(1), levels).numpy()


class Case(NamedTuple):
    """A held-out label, and what the model said there."""

    recording: str
    kind: str  #: What it is called: a tap, a bag, a stretch, a moment, an entry, a set or a window.
    start: float
    end: float
    said: tuple[str, ...]
    found: tuple[str, ...]

    @property
    def right(self) -> bool:
        return set(self.said) == set(self.found)


def decide(chances: Array, likeliest: bool) -> Array:
    """Which of ``[frames, activities]`` are going on: those over one half, or each frame's likeliest."""
    if not likeliest:
        return chances > 0.5
    first = np.arange(chances.shape[1]) == chances.argmax(1)[:, None]
    return np.asarray(first & (chances > 1 - chances.sum(1, keepdims=True)))


@dataclass
class Prediction:
    recording: Recording  #: At the model's rate.
    labels: list[str]
    times: Array  #: [frames] when each frame begins.
    step: float  #: How long each lasts.
    probabilities: Array  #: [frames, labels]; NaN where there is no data.
    segments: list[Segment] = field(default_factory=list)
    repetitions: list[Span] = field(default_factory=list)  #: Or events, which end as they start.
    corrections: list[Correction] = field(default_factory=list)
    given: Sequence[Label] = ()  #: The weak labels, to be drawn beside it.
    #: The model's frame scores, kept so that scoring need not encode the recording again.
    scores: Tensor | None = field(default=None, repr=False)
    offset: Offset | None = None  #: Of the weak labels' clock.
    likeliest: bool = False  #: Whether each frame is given its likeliest class, background included.
    novelty: float | None = None  #: Over 1, the recording is unlike the training data.
    mistakes: Sequence[Case] = ()  #: The held-out labels that it got wrong.

    @property
    def observed(self) -> Array:
        """``[frames]`` true where there is data."""
        return np.asarray(np.isfinite(self.probabilities).all(1))

    def confidence(self, start: float, end: float, label: str) -> float:
        inside = self.probabilities[
            slice(*np.searchsorted(self.times, [start, end])), self.labels.index(label)
        ]
        inside = inside[np.isfinite(inside)]
        return float(inside.mean()) if len(inside) else 0.0

    def add_segment(self, start: float, end: float, label: str, repetitions: int | None = None) -> None:
        self.segments.append(Segment(start, end, label, self.confidence(start, end, label), repetitions))

    def add_runs(self, column: int, mask: Array) -> None:
        """A segment for each run of frames in ``mask`` that have data."""
        own = self.probabilities[:, column]
        totals = np.concatenate([[0], np.nancumsum(own, dtype=float)])
        for first, last in runs(mask & np.isfinite(own)).tolist():
            confidence = float(totals[last] - totals[first]) / (last - first)
            self.segments.append(
                Segment(
                    float(self.times[first]),
                    float(self.times[last - 1] + self.step),
                    self.labels[column],
                    confidence,
                )
            )


class Tables(NamedTuple):
    """Polars tables, with times on each recording's own clock."""

    segments: pl.DataFrame  #: recording, start, end, label, confidence, repetitions
    frames: pl.DataFrame  #: recording, time, and a probability for each label
    repetitions: pl.DataFrame  #: recording, label, start, end
    counts: pl.DataFrame  #: recording, start, label, repetitions, probability, clear_cycle
    boundaries: pl.DataFrame  #: recording, label, kind, reported, time, low, high


def timed_table(
    recording: Recording, rows: Sequence[Sequence[object]], columns: dict[str, Any]
) -> pl.DataFrame:
    """A column of type None holds times."""
    name, clock = recording.name, recording.clock
    cells = list(zip(*rows, strict=True)) or [()] * len(columns)
    series = {
        title: pl.Series(own, dtype=kind) if kind else clock.format(np.array(own))
        for (title, kind), own in zip(columns.items(), cells, strict=True)
    }
    return pl.DataFrame({"recording": pl.Series([name] * len(rows), dtype=pl.String), **series})


def frame_table(prediction: Prediction) -> pl.DataFrame:
    name, clock = prediction.recording.name, prediction.recording.clock
    kept = prediction.observed
    frames = pl.DataFrame({"time": clock.format(prediction.times[kept])}).select(
        pl.lit(name, pl.Categorical).alias("recording"), "time"
    )
    for label, own in zip(prediction.labels, prediction.probabilities.T, strict=True):
        title = label
        while title in frames.columns or (title != label and title in prediction.labels):
            title += " (label)"
        frames = frames.with_columns(pl.Series(title, own[kept].clip(0, 1), pl.Float32))
    return frames


def _tables(prediction: Prediction, frames: bool) -> Tables:
    segments = sorted(prediction.segments, key=lambda segment: segment[:3])
    counts = [
        (segment.start, segment.label, *pair, segment.clear_cycle)
        for segment in segments
        for pair in (segment.counts or {}).items()
    ]
    return Tables(
        timed_table(
            prediction.recording,
            [(*own[:3], round(own.confidence, 4), own.repetitions) for own in segments],
            {"start": None, "end": None, "label": str, "confidence": float, "repetitions": int},
        ),
        frame_table(prediction) if frames else pl.DataFrame(),
        timed_table(
            prediction.recording,
            [(span.label, span.start, span.end) for span in sorted(prediction.repetitions)],
            {"label": str, "start": None, "end": None},
        ),
        timed_table(
            prediction.recording,
            counts,
            {"start": None, "label": str, "repetitions": int, "probability": float, "clear_cycle": bool},
        ),
        timed_table(
            prediction.recording,
            [
                (own.report.names[0], own.report.kind, own.report.start, *own[1:])
                for own in prediction.corrections
            ],
            {"label": str, "kind": str, "reported": None, "time": None, "low": None, "high": None},
        ),
    )


def tabulate(predictions: Sequence[Prediction], frames: bool = True) -> Tables:
    """Without ``frames`` that table, which is by far the largest, is left empty."""
    apart = [_tables(prediction, frames) for prediction in predictions]
    return Tables(*(pl.concat(list(parts), how="vertical_relaxed") for parts in zip(*apart, strict=True)))


def blank_taps(predictions: Sequence[Prediction], times: Mapping[int, Any]) -> pl.DataFrame:
    """Taps with their labels left to fill in. ``times`` are by the place of a prediction."""
    parts = [
        timed_table(predictions[place].recording, [[time] for time in sorted(own)], {"time": None})
        for place, own in (times or {0: ()}).items()  # With none, the first gives the columns.
    ]
    return pl.concat(parts, how="vertical_relaxed").with_columns(
        label=pl.lit(None, pl.String), kind=pl.lit("during"), marked=pl.lit("some")
    )


def offset_table(offsets: Mapping[str, Offset | None]) -> pl.DataFrame:
    """recording, offset, low, high, drift, probability; for the recordings that have one."""
    rows = [(name, *np.round(offset, 4).tolist()) for name, offset in offsets.items() if offset is not None]
    columns = {"recording": pl.String, **dict.fromkeys(("offset", *Offset._fields[1:]), pl.Float64)}
    return pl.DataFrame(rows, schema=columns, orient="row")
