"""Recordings with their weak labels: what every reader returns and every task learns from."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording, Span

#: The kinds of tap and of exact stretch where every occurrence is marked, and for each its twin where
#: only some are.
EVERY = ("during", "exact")
SOME = {"during": "during_some", "exact": "exact_some"}
_LAYOUTS = {
    **dict.fromkeys(("start", "end", "event"), "reports"),
    **dict.fromkeys(("during", "during_some"), "taps"),
    **dict.fromkeys(("exact", "exact_some"), "exact"),
}


class Label(NamedTuple):
    """One weak label. Times are seconds on the recording's clock.

    A report or a tap has ``start == end``. A set, or an entry in a log, has no times; with no name
    either, it says that nothing happened in the recording.
    """

    recording: str
    names: tuple[str, ...]  #: The activities; only a stretch can have several.
    start: float = np.nan
    end: float = np.nan
    #: start, end or event for a report; one of ``EVERY`` or ``SOME``; otherwise empty.
    kind: str = ""
    repetitions: int | None = None
    proportion: float | None = None
    where: str = ""  #: Its file and row, for messages.

    @property
    def layout(self) -> str:
        """bags, reports, taps, exact or log. A set is a log of one entry."""
        return _LAYOUTS.get(self.kind, "log" if math.isnan(self.start) else "bags")

    @property
    def file(self) -> str:
        return self.where.rpartition(", row ")[0]


def by_recording(labels: Iterable[Label]) -> dict[str, list[Label]]:
    found = defaultdict(list)
    for label in labels:
        found[label.recording].append(label)
    return dict(found)


class Yardstick(NamedTuple):
    """How predictions are scored. Times are in seconds, and the mappings are by activity of events."""

    step: float  #: Between the moments at which frames are compared.
    waits: dict[str, float]  #: The usual time between events.
    tolerances: dict[str, float]  #: Within which an event counts as found.
    bout_gaps: dict[str, float]  #: The wait that ends a bout.


@dataclass(frozen=True, eq=False)
class Corpus:
    kind: str  #: bags, reports, taps, exact, log, sets, mixed or unlabelled.
    recordings: dict[str, Recording]
    groups: dict[str, str]  #: Each recording's subject or day. No split cuts a group.
    labels: list[Label]
    #: For scoring and ``supervision=full`` only. A span labelled "" is unknown, and is not scored.
    truth: dict[str, list[Span]] | None = None
    problems: list[Problem] = field(default_factory=list)
    #: Set for a whole run, so that its folds share it. None measures one on this corpus.
    yardstick: Yardstick | None = None

    @cached_property
    def labels_of(self) -> dict[str, list[Label]]:
        found = by_recording(self.labels)
        return {name: found.get(name, []) for name in self.recordings}

    @property
    def names(self) -> list[str]:
        return sorted({name for label in self.labels for name in label.names})

    @property
    def sorted_groups(self) -> list[str]:
        """Those that have labels, unless none has."""
        groups = {self.groups[label.recording] for label in self.labels} or set(self.groups.values())
        return (
            sorted(groups, key=lambda group: (int(group), group))
            if all(group.isdecimal() for group in groups)
            else sorted(groups)
        )

    def only(self, groups: Collection[str]) -> "Corpus":
        return self.with_recordings({name for name in self.recordings if self.groups[name] in groups})

    def labelled(self) -> "Corpus":
        """Without the recordings that have no labels, unless none has."""
        return self.with_recordings({label.recording for label in self.labels}) if self.labels else self

    def with_recordings(self, names: Collection[str]) -> "Corpus":
        kept = {name: recording for name, recording in self.recordings.items() if name in names}
        return replace(
            self,
            recordings=kept,
            groups={name: self.groups[name] for name in kept},
            labels=[label for label in self.labels if label.recording in kept],
            truth=None
            if self.truth is None
            else {name: spans for name, spans in self.truth.items() if name in kept},
        )

    def with_labels(self) -> list[tuple[Recording, list[Label]]]:
        return [(recording, self.labels_of[name]) for name, recording in self.recordings.items()]

    def alone(self, name: str) -> "Corpus":
        """One recording, which has a truth, though perhaps an empty one, if any has."""
        truth = {name: self.truth.get(name, [])} if self.truth else None
        recordings, groups = {name: self.recordings[name]}, {name: self.groups[name]}
        return Corpus(self.kind, recordings, groups, self.labels_of[name], truth, [], self.yardstick)

    def without_truth(self) -> "Corpus":
        return replace(self, truth=None, yardstick=None)

    def split(self, fold: int, folds: int) -> tuple["Corpus", "Corpus"]:
        """The rest, and every ``folds``-th of the sorted groups from the ``fold``-th.

        A recording with no labels is trained on if its group is, or if that group has no labels at all.
        """
        held = set(self.sorted_groups[fold::folds])
        return self.only(set(self.groups.values()) - held), self.only(held).labelled()


def covered(spans: Iterable[Span], label: str, times: Array) -> Array:
    """Which of the sorted ``times`` lie in a span with this label."""
    mask = np.zeros(len(times), bool)
    for span in spans:
        if span.label == label:
            mask[slice(*np.searchsorted(times, [span.start, span.end]))] = True
    return mask
