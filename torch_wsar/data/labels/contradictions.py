"""Labels of one recording that cannot all be true."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, zip_longest

import numpy as np

from torch_wsar.data.corpus import EVERY, Label, by_recording
from torch_wsar.data.problems import Problem

# People's times are a little off, so labels may disagree within this many seconds of an edge.
_SLACK = 2.0


def _said(label: Label) -> str:
    what = " and ".join(map(repr, label.names)) or "nothing"
    kinds = {"bags": "bag", "taps": "tap", "exact": "stretch", "log": "entry", "reports": label.kind}
    return f"{kinds[label.layout]} of {what}"


def _disagreement(label: Label, other: Label, advice: str = "") -> Problem:
    return Problem(
        label.where, f"its {_said(label)} contradicts the {_said(other)} in {other.where}.{advice}"
    )


class _Stretches:
    """Bags or exact stretches, to be looked up by time."""

    def __init__(self, labels: Iterable[Label]) -> None:
        self.labels = list(labels)
        self.starts = np.array([label.start for label in self.labels])
        self.ends = np.array([label.end for label in self.labels])

    def meeting(self, start: float, end: float) -> list[Label]:
        return [self.labels[i] for i in np.flatnonzero((self.starts <= end) & (self.ends >= start))]

    def names_within(self, start: float, end: float) -> set[str]:
        return {name for label in self.meeting(start, end) for name in label.names}


def _lies_in(label: Label, stretch: Label) -> bool:
    """Whether what the label names must have happened well inside the stretch."""
    if label.layout == "bags":
        return stretch.start <= label.start and label.end <= stretch.end
    if label.layout == "exact":
        return min(label.end, stretch.end) - max(label.start, stretch.start) > _SLACK
    return stretch.start + _SLACK < label.start < stretch.end - _SLACK


def _inside_stretches(labels: Sequence[Label]) -> Iterator[Problem]:
    stretches, told = _Stretches(one for one in labels if one.layout in ("bags", "exact")), set()
    for label in labels:
        for stretch in stretches.meeting(label.start, label.end):
            if stretch is label or (stretch, label) in told or not _lies_in(label, stretch):
                continue
            unnamed = set(label.names) - set(stretch.names)
            filled = stretch.layout == "exact" and bool(stretch.names)
            if label.layout == "reports":  # It may be far off, so it is enough that a neighbour names it.
                if filled:
                    continue
                reach = stretch.end - stretch.start
                unnamed -= stretches.names_within(label.start - reach, label.start + reach)
            if unnamed or (filled and not label.names):
                told.add((label, stretch))
                overlap = " If both can go on at once, set model.exclusive=false."
                yield _disagreement(label, stretch, overlap if filled and unnamed else "")


def _same_moment(labels: Sequence[Label]) -> Iterator[Problem]:
    taps = sorted((label for label in labels if label.layout == "taps"), key=lambda label: label.start)
    for other, label in pairwise(taps):
        if label.start == other.start and label.names != other.names:
            yield _disagreement(label, other)


def left_out(listed: Sequence[Label], labels: Sequence[Label]) -> Iterator[Label]:
    """Those of ``labels`` that tell of an occurrence which ``listed``, said to be complete, lacks."""
    names = {name for label in listed for name in label.names}
    stretches = _Stretches(listed)
    for label in labels:
        if listed[0].layout == "exact" and label.layout in ("bags", "taps", "exact"):
            if set(label.names) - stretches.names_within(label.start - _SLACK, label.end + _SLACK):
                yield label
        elif label.kind != "event" and set(label.names) - names:
            yield label


def _against_lists(labels: Sequence[Label]) -> Iterator[Problem]:
    log = [label for label in labels if label.layout == "log"]
    marks = [sorted((one for one in labels if one.kind == kind), key=lambda one: one.start) for kind in EVERY]
    lists = [listed for listed in (log, *marks) if listed]
    for listed in lists:
        for label in left_out(listed, labels):
            yield Problem(
                label.where,
                f"its {_said(label)} is missing from {listed[0].file}, which is taken to list all that "
                f"happened in recording {label.recording!r} (from {listed[0].where}).",
            )
    orders = [[label for label in listed if label.names] for listed in lists]
    for first, second in pairwise(order for order in orders if order):
        for other, label in zip_longest(first, second):
            if not (label and other and label.names == other.names):
                label, other = label or second[-1], other or first[-1]
                yield Problem(label.where, f"from here on its order differs from that at {other.where}.")
                break


def contradictions(labels: Iterable[Label]) -> Iterator[Problem]:
    """Warnings, each of which names both rows."""
    for own in by_recording(labels).values():
        yield from _inside_stretches(own)
        yield from _same_moment(own)
        yield from _against_lists(own)
