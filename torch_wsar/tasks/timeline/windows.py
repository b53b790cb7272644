"""The stretches over which a timeline's posterior is worked out, each with its weak labels."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torch_wsar.data import Span
from torch_wsar.data.corpus import covered, runs
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.bag_scoring import bags_with_data
from torch_wsar.tasks.core.marks import clear_cut
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.rhythm import Counted, counted_in

#: The frames in a window, unless a bag or a log sets it. Longer ones have more types of report in play,
#: and are slower.
WINDOW = 2000
Rows = tuple[int, int]


class Window(NamedTuple):
    """An example's target."""

    labels: dict[str, Any]  #: The weak labels, as one example of a :class:`TimelineModule`'s batch.
    spans: Sequence[Span] | None  #: What a baseline takes as true, unless that is the bag's own label.
    counted: Counted | None  #: What a log with repetitions says of the signal.


def frames_of(rows: Rows, stride: int) -> int:
    return max(1, round((rows[1] - rows[0]) / stride))


def _cut(given: Given, rows: Rows, reach: Mapping[str, float]) -> Iterator[Rows]:
    """Into pieces of about one size, where few reports are near."""
    (first, last), stride = rows, given.stride
    count = max(1, round((last - first) / stride / WINDOW))
    even = [first + (last - first) * i // count // stride * stride for i in range(1, count)]
    cuts = [clear_cut(given.marks, reach, cut, (last - first) // count // 3, last, stride) for cut in even]
    return pairwise([first, *cuts, last])


def _labelled_rows(given: Given, reach: Mapping[str, float]) -> Iterator[tuple[Rows, dict[str, Any]]]:
    """A log needs the whole recording at once. Failing that, reports set the windows, and then bags."""
    whole, stride = (0, len(given.recording.times)), given.stride

    def timed(rows: Rows) -> dict[str, Any]:
        return given.reported_in(rows) | given.on_frames(rows, frames_of(rows, stride))

    if given.log is not None:
        yield whole, given.in_order() | timed(whole)
    elif given.reported or given.all_exact or not given.bags:
        yield from ((rows, timed(rows)) for rows in _cut(given, whole, reach))
    else:
        outside = np.ones(whole[1], bool)
        for bag in bags_with_data(given.recording, given.bags):
            rows = bag.first, bag.last
            outside[bag.first : bag.last] = False
            yield rows, given.bag(bag.target) | given.on_frames(rows, frames_of(rows, stride), bags=False)
        for first, last in runs(outside).tolist() if given.taps or given.exact else ():
            for rows in _cut(given, (first, last), reach):
                labels = timed(rows)
                if "taps" in labels or ("known" in labels and (labels["known"] >= 0).any()):
                    yield rows, labels


def find_windows(
    given: Given, reach: Mapping[str, float], spans: Sequence[Span], true: bool
) -> list[Example]:
    """``spans`` are what a baseline takes as true. If not ``true``, they yield to a bag."""
    windows, counted = [], counted_in(given.recording, given.log or [], given.names)
    for (first, last), labels in _labelled_rows(given, reach):
        if np.isfinite(given.recording.values[first:last]).any():
            window = Window(labels, spans if true or "labels" not in labels else None, counted)
            windows.append(Example(given.recording, first, last, window))
    return windows


def flags_at_face_value(example: Example, names: Sequence[str], times: Array) -> Array:
    """``[times, activities]`` what a baseline takes as true; -1 where that is unknown."""
    window: Window = example.target
    if window.spans is None:
        return np.tile(window.labels["labels"], (len(times), 1))
    flags = np.stack([covered(window.spans, name, times) for name in names], 1)
    return np.where(covered(window.spans, "", times)[:, None], -1, flags)
