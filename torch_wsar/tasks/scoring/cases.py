"""Each held-out weak label beside what the model said there, in one form for all kinds of label."""

from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import compress, pairwise
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Span
from torch_wsar.tasks.core.predictions import Case, Prediction

_MOST_WINDOWS = 20_000


def _filling(spans: Iterable[Sequence], names: Sequence[str], bounds: Array) -> list[tuple[str, ...]]:
    """For each of ``[stretches, 2]``, the activities whose spans cover over half of it."""
    spans, flags = sorted(tuple(span[:3]) for span in spans), []
    for name in names:
        edges = np.maximum.accumulate(
            [edge for span in spans if span[2] == name for edge in span[:2]] or [0, 0]
        )
        inside = np.diff(edges, prepend=edges[0]) * (np.arange(len(edges)) % 2)
        flags.append(np.diff(np.interp(bounds, edges, inside.cumsum()))[:, 0] > np.diff(bounds)[:, 0] / 2)
    return [tuple(compress(names, row)) for row in np.stack(flags, 1)]


def window_cases(prediction: Prediction, windows: Sequence[Label]) -> Iterator[Case]:
    bounds = np.array([(one.start, one.end) for one in windows]).reshape(-1, 2)
    for one, found in zip(windows, _filling(prediction.segments, prediction.labels, bounds), strict=True):
        yield Case(one.recording, "window", one.start, one.end, one.names, found)


def span_cases(
    prediction: Prediction, spans: Sequence[Span], names: Sequence[str], complete: bool
) -> list[Case]:
    """Each span that has data. If they are ``complete``, also the pauses, unless shorter than most spans."""
    recording, bounds = prediction.recording, sorted({span[:2] for span in spans if span.end > span.start})
    if complete:
        usual = np.median(np.diff(bounds)) if bounds else 0.0
        ends = np.maximum.accumulate([recording.times[0], *(end for _, end in bounds)]).tolist()
        pauses = zip(ends, [*(start for start, _ in bounds), recording.end], strict=True)
        bounds += [(start, end) for start, end in pauses if end - start > usual]
    seen = prediction.times[prediction.observed]
    edges = np.array(bounds, float).reshape(-1, 2)
    frames = np.diff(np.searchsorted(seen, edges))[:, 0]
    edges = edges[(frames + 1) * prediction.step > np.diff(edges)[:, 0] / 2]
    said, found = (_filling(own, names, edges) for own in (spans, prediction.segments))
    return [
        Case(recording.name, "stretch", *edge, *answers)
        for edge, *answers in zip(edges.tolist(), said, found, strict=True)
    ]


def event_cases(prediction: Prediction, name: str, reported: Array, tolerance: float) -> Iterator[Case]:
    """A window around each report, and windows that fill the time between, wherever there is data."""
    recording = prediction.recording
    width = max(2 * tolerance, (recording.end - recording.times[0]) / _MOST_WINDOWS)
    found = np.sort([one.start for one in prediction.repetitions if one.label == name])
    windows: list[Any] = [(time - tolerance, time + tolerance, (name,)) for time in reported.tolist()]
    for after, before in pairwise([recording.times[0] - tolerance, *reported, recording.end + tolerance]):
        starts = after + tolerance + width * np.arange((before - after - 2 * tolerance) // width)
        windows += [(start, start + width, ()) for start in starts.tolist()]
    for start, end, said in windows:
        frame = max(np.searchsorted(prediction.times, (start + end) / 2, "right") - 1, 0)
        if np.isfinite(prediction.probabilities[frame]).all():
            first, last = np.searchsorted(found, [start, end])
            yield Case(recording.name, "moment", start, end, said, (name,) * bool(last > first))


def log_cases(prediction: Prediction, log: Sequence[str]) -> Iterator[Case]:
    """Entries are matched with segments in order. A segment with no entry is a case too."""
    name, segments = prediction.recording.name, sorted(prediction.segments, key=lambda one: one[:3])
    matcher = SequenceMatcher(None, log, [one.label for one in segments], autojunk=False)
    for _, first, last, first_found, last_found in matcher.get_opcodes():
        entries, own = log[first:last], segments[first_found:last_found]
        for place in range(max(len(entries), len(own))):
            said = tuple(entries[place : place + 1])
            if place < len(own):
                yield Case(name, "entry", *own[place][:2], said, (own[place].label,))
            else:
                yield Case(name, "entry", np.nan, np.nan, said, ())
