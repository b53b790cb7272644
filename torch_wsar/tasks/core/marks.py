"""One recording's reports as positions among its rows, and what is worked out from them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Recording, Span

#: For each activity and kind of report, sorted fractional rows.
Marks = dict[tuple[str, str], Array]


def to_rows(recording: Recording, times: Iterable[float]) -> Array:
    wanted = np.fromiter(times, float)
    before = (np.searchsorted(recording.times, wanted, "right") - 1).clip(0)
    # Inside a gap that was shortened, a time has no row of its own, and takes the gap's last.
    return np.asarray(before + np.minimum((wanted - recording.times[before]) * recording.rate, 1))


def marks_of(recording: Recording, labels: Sequence[Label]) -> Marks:
    keys = {(label.names[0], label.kind) for label in labels if label.names}
    return {
        key: np.sort(
            to_rows(recording, (label.start for label in labels if (*label.names, label.kind) == key))
        )
        for key in keys
    }


def true_marks(recording: Recording, truth: Sequence[Span]) -> Marks:
    """The reports of someone who is never wrong. The activity "" marks what is unknown."""
    labels = []
    for start, end, name in truth:
        if start == end:
            labels.append(Label("", (name,), start, kind="event"))
        else:
            labels += [Label("", (name,), start, kind="start"), Label("", (name,), end, kind="end")]
    return marks_of(recording, labels)


def rows_since(recording: Recording, places: Array, first: int, last: int) -> Array:
    """Of the places in these rows. One just outside the recording belongs to the rows at that end."""
    low, high = first if first > 0 else -np.inf, last if last < len(recording.times) else np.inf
    return np.asarray(places[(places >= low) & (places < high)] - first)


def pair_up(starts: Array, ends: Array) -> Array:
    """``[spans, 2]`` taking the reports at their word; ±inf where the recording cuts one off.

    Equal numbers of starts and ends are paired in order, and overlaps merged. Otherwise a start
    opens a span and the next end closes it.
    """
    if not len(starts) and not len(ends):
        return np.zeros((0, 2))
    if len(starts) == len(ends) and (starts <= ends).all():
        apart = starts[1:] > ends[:-1]
        return np.stack([starts[np.r_[True, apart]], ends[np.r_[apart, True]]], 1)
    spans, opened = [], None
    if not len(starts) or (len(ends) and ends[0] < starts[0]):
        opened = -np.inf
    for time, is_start in sorted([*((time, True) for time in starts), *((time, False) for time in ends)]):
        if is_start:
            opened = time
        elif opened is not None:
            spans.append((opened, time))
            opened = None
    if opened is not None:
        spans.append((opened, np.inf))
    return np.array(spans, float).reshape(-1, 2)


def reported_spans(recording: Recording, labels: Sequence[Label], names: Sequence[str]) -> list[Span]:
    """The stretches of these activities, taking the reports at their word."""
    spans = []
    for name in names:
        starts, ends = (
            np.sort([label.start for label in labels if label.names == (name,) and label.kind == kind])
            for kind in ("start", "end")
        )
        pairs = pair_up(starts, ends).clip(recording.times[0], recording.end)
        spans += [Span(start, end, name) for start, end in pairs.tolist()]
    return spans


def clear_cut(
    marks: Marks, reach: Mapping[str, float], wanted: int, slack: int, rows: int, stride: int
) -> int:
    """A row near ``wanted``, on a frame's edge, at which few reports could belong to the other side."""
    if not 0 < wanted < rows:
        return int(np.clip(wanted, 0, rows))
    shifts = stride * np.arange(-(slack // stride), slack // stride + 1)
    options = wanted + shifts[(wanted + shifts > 0) & (wanted + shifts < rows)]
    cost = 1e-3 * np.abs(options - wanted) / max(slack, 1)
    for (activity, kind), places in marks.items():
        if len(places) and reach.get(activity):
            after = np.searchsorted(places, options)
            distance = np.minimum(
                np.abs(options - places[(after - 1).clip(0)]),
                np.abs(options - places[after.clip(max=len(places) - 1)]),
            )
            cost += (0.01 if kind == "event" else 1.0) * np.maximum(0, 1 - distance / reach[activity])
    return int(options[cost.argmin()])
