"""One recording's labels, sorted by layout, and put in the form of a :class:`TimelineModule`'s batch."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Recording, Span
from torch_wsar.tasks.core.marks import marks_of, reported_spans, rows_since, to_rows


def _by_time(labels: Sequence[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: label.start)


def frame_middles(recording: Recording, first: int, frames: int, stride: int) -> Array:
    """The time at the middle of each frame from row ``first`` on."""
    rows = first + (stride * (np.arange(frames) + 0.5)).astype(int)
    return np.asarray(recording.times[rows.clip(max=len(recording.times) - 1)])


def no_labels(activities: int, kinds: Collection[str], frames: int) -> dict[str, Any]:
    """Every key, saying nothing."""
    return {
        "labels": np.full(activities, -1),
        "proportions": np.full(activities, np.nan, np.float32),
        "known": np.full((frames, activities), -1, np.int8),
        "reports": [{kind: np.zeros(0) for kind in kinds} for _ in range(activities)],
        **dict.fromkeys(("log", "repetitions", "tap_labels"), np.zeros(0, int)),
        **dict.fromkeys(("log_times", "taps"), np.zeros(0)),
    }


class Given:
    """``kinds`` are the kinds of report that the model takes. ``rows`` are a first and a last."""

    def __init__(
        self,
        recording: Recording,
        labels: Sequence[Label],
        names: Sequence[str],
        stride: int,
        kinds: Collection[str] = (),
    ) -> None:
        self.recording, self.names, self.stride, self.kinds = recording, names, stride, kinds
        self.bags, self.reports, self.exact, self.taps, entries = (
            [label for label in labels if label.layout == layout]
            for layout in ("bags", "reports", "exact", "taps", "log")
        )
        self.marks = marks_of(recording, self.reports)
        self.all_exact = any(label.kind == "exact" for label in self.exact)
        nothing_happened = any(not label.names for label in entries)
        #: Whether somebody was reporting, though perhaps they had nothing to report.
        self.reported = bool(self.reports) or (nothing_happened and bool(kinds))
        #: Every bout in order, from a log or from a tap on each; None if that is not known.
        self.log: list[Label] | None = [label for label in entries if label.names] or None
        tapped = _by_time([label for label in self.taps if label.kind == "during" and label.names])
        if tapped and (not self.log or [one.names for one in self.log] == [one.names for one in tapped]):
            counts = [one.repetitions for one in self.log or tapped]
            tapped = [tap._replace(repetitions=count) for tap, count in zip(tapped, counts, strict=True)]
            self.log, self.taps = tapped, [tap for tap in self.taps if tap.kind != "during" or not tap.names]
        if self.log is None and not self.reported and (nothing_happened or self._all_tapped()):
            self.log = []

    def _all_tapped(self) -> bool:
        return any(label.kind == "during" for label in self.taps)

    def _seconds(self, labels: Sequence[Label], first: int) -> Array:
        rows = to_rows(self.recording, (label.start for label in labels))
        return np.asarray((rows - first) / self.recording.rate)

    def _numbers(self, labels: Sequence[Label]) -> Array:
        return np.array([self.names.index(label.names[0]) if label.names else -1 for label in labels], int)

    def _flags(self, label: Label) -> Array:
        return np.array([name in label.names for name in self.names])

    def _known(self, times: Array, bags: Sequence[Label]) -> Array:
        """A bag rules out what it does not name. An exact stretch prevails over it."""
        known = np.full((len(times), len(self.names)), 0 if self.all_exact else -1, np.int8)
        for label in _by_time(bags) + sorted(self.exact, key=lambda label: len(label.names)):
            inside = slice(*np.searchsorted(times, [label.start, label.end]))
            if label.layout == "exact" and label.names:
                known[inside, self._flags(label)] = 1
            else:
                known[inside, ~self._flags(label)] = 0
        return known

    def taps_in(self, rows: tuple[int, int]) -> list[Label]:
        places = to_rows(self.recording, (label.start for label in self.taps))
        places = places.clip(0, len(self.recording.times) - 1)
        return [tap for tap, place in zip(self.taps, places, strict=True) if rows[0] <= place < rows[1]]

    def on_frames(self, rows: tuple[int, int], frames: int, bags: bool = True) -> dict[str, Any]:
        """The labels that bear on single frames: taps, exact stretches, and perhaps what bags rule out."""
        given: dict[str, Any] = {}
        if self.exact or (bags and self.bags):
            times = frame_middles(self.recording, rows[0], frames, self.stride)
            given["known"] = self._known(times, self.bags if bags else ())
        if taps := self.taps_in(rows):
            given |= {"taps": self._seconds(taps, rows[0]), "tap_labels": self._numbers(taps)}
        return given

    def in_order(self) -> dict[str, Any]:
        """The log, which is of the whole recording."""
        log = self.log or []
        counts = np.array([label.repetitions or 0 for label in log], int)
        return {"log": self._numbers(log), "log_times": self._seconds(log, 0), "repetitions": counts}

    def bag(self, label: Label) -> dict[str, Any]:
        share = np.nan if label.proportion is None else label.proportion
        return {
            "labels": self._flags(label).astype(np.int64),
            "proportions": np.full(len(self.names), share, np.float32),
        }

    def reported_in(self, rows: tuple[int, int]) -> dict[str, Any]:
        def seconds(name: str, kind: str) -> Array:
            return (
                rows_since(self.recording, self.marks.get((name, kind), np.zeros(0)), *rows)
                / self.recording.rate
            )

        reports = [{kind: seconds(name, kind) for kind in self.kinds} for name in self.names]
        return {"reports": reports} if self.reported else {}

    def at_their_word(self, durations: Sequence[float]) -> list[Span]:
        """What the naive baseline takes as true, from the most precise labels that there are.

        A tap is the middle of a bout of the usual duration, and a log's bouts are evenly spaced.
        """
        start, end = float(self.recording.times[0]), self.recording.end
        if self.all_exact:
            return [Span(one.start, one.end, name) for one in self.exact for name in one.names]
        if self.reported:
            return reported_spans(self.recording, self.reports, self.names)
        spans = []
        for i, label in enumerate(self.log if self.log is not None else self.taps):
            middle = label.start
            if np.isnan(middle):
                middle = start + (end - start) * (i + 0.5) / len(self.log or ())
            for name in label.names:
                half = durations[self.names.index(name)] / 2
                spans.append(Span(middle - half, middle + half, name))
        return spans + [Span(one.start, one.end, name) for one in self.exact for name in one.names]
