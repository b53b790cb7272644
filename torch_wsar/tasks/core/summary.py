"""Each activity's minutes, bouts and count, by recording and day."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data import Clock, Recording
from torch_wsar.tasks.core.predictions import Prediction

DAY = 86400.0
_COLUMNS = {
    "recording": pl.String,
    "day": pl.String,
    "label": pl.String,
    "minutes": pl.Float64,
    "bouts": pl.Int64,
    "count": pl.Int64,
    "recorded_minutes": pl.Float64,
}


def days_of(recording: Recording) -> tuple[list[str], Array]:
    """Their names, and the midnights around them. Without dates, they are numbered from time zero."""
    clock, ends = recording.clock, recording.times[[0, -1]].astype(float)
    first, last = (ends + (0 if clock.kind == "seconds" else clock.offset_at(ends))) // DAY
    walls = DAY * np.arange(first, last + 2)
    if clock.kind == "seconds":
        return [str(day + 1) for day in range(len(walls) - 1)], walls
    midnights = clock.from_wall(walls)
    for shift, lost in ((3600, 0), (-3600, 3600)):  # Some zones change their clocks at midnight.
        midnights = np.where(np.isnan(midnights), clock.from_wall(walls + shift) + lost, midnights)
    return Clock("date").format(walls[:-1]).str.slice(0, 10).to_list(), midnights


def _rows(prediction: Prediction) -> Iterator[tuple[object, ...]]:
    """A bout, a repetition or an event belongs to the day on which it begins."""
    names, midnights = days_of(prediction.recording)
    seen = prediction.times[prediction.observed]
    recorded = np.diff(np.searchsorted(seen, midnights)) * prediction.step / 60
    spans, counted = {}, {}
    for label in prediction.labels:
        segments = [one for one in prediction.segments if one.label == label]
        spans[label] = np.array([one[:2] for one in segments]).reshape(-1, 2)
        laps = [one.start for one in prediction.repetitions if one.label == label]
        logged = [one.start for one in segments for _ in range(one.repetitions or 0)]
        counted[label] = np.histogram(laps or logged, midnights)[0]
    counts = any(own.any() for own in counted.values())
    for day, (start, end) in enumerate(pairwise(midnights)):
        for label in prediction.labels if recorded[day] else ():
            minutes = np.diff(spans[label].clip(start, end)).sum() / 60
            bouts = int(((spans[label][:, 0] >= start) & (spans[label][:, 0] < end)).sum())
            count = int(counted[label][day]) if counts else None
            yield (
                prediction.recording.name,
                names[day],
                label,
                round(minutes, 2),
                bouts,
                count,
                round(recorded[day], 2),
            )


def summary_table(predictions: Sequence[Prediction]) -> pl.DataFrame:
    rows = [row for prediction in predictions for row in _rows(prediction)]
    return pl.DataFrame(rows, schema=_COLUMNS, orient="row")
