"""A recording's labelled stretches, as the examples of a ``TimelineModule``."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from torch_wsar.arrays import runs
from torch_wsar.data import Span
from torch_wsar.data.corpus import covered
from torch_wsar.tasks.core.examples import Example, bags_with_data
from torch_wsar.tasks.core.marks import clear_cut
from torch_wsar.tasks.timeline.given import Given, frame_middles

#: The frames in a window, unless a bag or a log sets it.
WINDOW = 10_000
Rows = tuple[int, int]


def frames_of(rows: Rows, stride: int) -> int:
    return max(1, round((rows[1] - rows[0]) / stride))


def _cut(given: Given, rows: Rows, reach: Mapping[str, float], size: float) -> Iterator[Rows]:
    """Into pieces of about one size, where few reports are near."""
    (first, last), stride = rows, given.stride
    count = max(1, round((last - first) / stride / size))
    even = [first + (last - first) * i // count // stride * stride for i in range(1, count)]
    cuts = [clear_cut(given.marks, reach, cut, (last - first) // count // 3, last, stride) for cut in even]
    return pairwise([first, *cuts, last])


def _labelled_rows(
    given: Given, reach: Mapping[str, float], size: float
) -> Iterator[tuple[Rows, dict[str, Any]]]:
    """A log needs the whole recording at once. Failing that, reports set the windows, and then bags.

    Of the rest of a labelled recording, only the windows that hold a tap or a stretch are kept.
    """
    whole, stride = (0, len(given.recording.times)), given.stride

    def timed(rows: Rows) -> dict[str, Any]:
        return given.reported_in(rows) | given.on_frames(rows, frames_of(rows, stride))

    if given.log is not None:
        yield whole, given.in_order() | timed(whole)
    elif given.reported or given.all_exact or not (given.bags or given.taps or given.exact):
        yield from ((rows, timed(rows)) for rows in _cut(given, whole, reach, size))
    else:
        outside = np.ones(whole[1], bool)
        for bag in bags_with_data(given.recording, given.bags):
            rows = bag.first, bag.last
            outside[bag.first : bag.last] = False
            yield rows, given.bag(bag.target) | given.on_frames(rows, frames_of(rows, stride), bags=False)
        for first, last in runs(outside).tolist() if given.taps or given.exact else ():
            for rows in _cut(given, (first, last), reach, size):
                labels = timed(rows)
                if "taps" in labels or ("known" in labels and (labels["known"] >= 0).any()):
                    yield rows, labels


def find_windows(given: Given, reach: Mapping[str, float], cut: bool = True) -> list[Example]:
    """Each one's target is its weak labels."""
    return [
        Example(given.recording, first, last, labels or {"labels": np.full(len(given.names), -1)})
        for (first, last), labels in _labelled_rows(given, reach, WINDOW if cut else np.inf)
        if np.isfinite(given.recording.values[first:last]).any()
    ]


def at_face_value(window: Example, given: Given, spans: Sequence[Span], true: bool) -> Example:
    """For a baseline, which takes these spans as ``true``, or else as known wherever there is no bag."""
    rows = window.first, window.last
    times = frame_middles(given.recording, window.first, frames_of(rows, given.stride), given.stride)
    if not true and "labels" in window.target:
        return window._replace(target={"known": np.tile(window.target["labels"], (len(times), 1))})
    flags = np.stack([covered(spans, name, times) for name in given.names], 1)
    flags = np.where(covered(spans, "", times)[:, None], -1, flags)
    return window._replace(target={"frames" if true else "known": flags})
