"""The stretches over which a timeline's posterior is worked out, each with its weak labels."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torch_wsar.data import Label, Recording, Span
from torch_wsar.data.corpus import covered
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.bag_scoring import bags_with_data
from torch_wsar.tasks.core.marks import Marks, clear_cut, marks_of, reported_spans
from torch_wsar.tasks.core.roles import Example

#: The frames in a window of reports. Longer ones have more types of report in play, and are slower.
REPORT_WINDOW = 2000


class Window(NamedTuple):
    """An example's target."""

    labels: dict[str, Any]  #: The weak labels, as one example of a :class:`TimelineModule`'s batch.
    spans: Sequence[Span] | None  #: What a baseline takes as true, unless that is the bag's own label.


def bag_labels(label: Label, names: Sequence[str]) -> dict[str, Any]:
    flags = np.array([name in label.names for name in names], np.int64)
    share = np.nan if label.proportion is None else label.proportion
    return {"labels": flags, "proportions": np.full(len(names), share, np.float32)}


def report_labels(
    marks: Marks, names: Sequence[str], kinds: Collection[str], rows: tuple[int, int], recording: Recording
) -> dict[str, Any]:
    """A report that lies just outside the recording belongs to the window at that end."""
    first, last = rows
    low = first if first > 0 else -np.inf
    high = last if last < len(recording.times) else np.inf
    reports: list[dict[str, Array]] = [{} for _ in names]
    for activity, name in zip(reports, names, strict=True):
        for kind in kinds:
            places = marks.get((name, kind), np.zeros(0))
            activity[kind] = (places[(places >= low) & (places < high)] - first) / recording.rate
    return {"reports": reports}


def bag_windows(
    recording: Recording, labels: Sequence[Label], names: Sequence[str], truth: Sequence[Span] | None
) -> list[Example]:
    bags = bags_with_data(recording, labels)
    return [bag._replace(target=Window(bag_labels(bag.target, names), truth)) for bag in bags]


def report_windows(
    recording: Recording,
    labels: Sequence[Label],
    names: Sequence[str],
    truth: Sequence[Span] | None,
    *,
    kinds: Collection[str],
    reach: Mapping[str, float],
    stride: int,
) -> list[Example]:
    """Cut where few reports are near."""
    marks, rows = marks_of(recording, labels), len(recording.times)
    spans = reported_spans(recording, labels, names) if truth is None else truth
    count = max(1, round(rows / stride / REPORT_WINDOW))
    even = [rows * i // count // stride * stride for i in range(count)]
    cuts = [clear_cut(marks, reach, cut, rows // count // 3, rows, stride) for cut in even]
    windows = []
    for first, last in pairwise([*cuts, rows]):
        if np.isfinite(recording.values[first:last]).any():
            given = report_labels(marks, names, kinds, (first, last), recording)
            windows.append(Example(recording, first, last, Window(given, spans)))
    return windows


def flags_at_face_value(example: Example, names: Sequence[str], times: Array) -> Array:
    """``[times, activities]`` what a baseline takes as true; -1 where that is unknown."""
    window: Window = example.target
    if window.spans is None:
        return np.tile(window.labels["labels"], (len(times), 1))
    flags = np.stack([covered(window.spans, name, times) for name in names], 1)
    return np.where(covered(window.spans, "", times)[:, None], -1, flags)
