"""Give each recording its group: the subject or day that no split may cut."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.labels.owners import find_recording, loosely
from torch_wsar.data.labels.rows import Labels
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording


class _Piece(NamedTuple):
    name: str
    group: str
    recording: Recording
    labels: list[Label]


def only_groups(table: LabelTable) -> bool:
    return set(table.titles) in ({"recording", "group"}, {"recording", "who"})


def listed_groups(
    tables: Sequence[LabelTable], recordings: Collection[str], problems: list[Problem]
) -> dict[str, str]:
    """From tables that have only the columns recording and group."""
    groups: dict[str, str] = {}
    for table in tables:
        for i, cells in enumerate(table.cells.to_dicts()):
            name = find_recording(cells["recording"], recordings)
            group = cells.get("group") or cells.get("who")
            if name is None:
                problems.append(Problem(table.where(i), f"there is no recording {cells['recording']!r}."))
            elif group and groups.setdefault(name, group) != group:
                message = f"recording {name!r} is already in the group {groups[name]!r}."
                problems.append(Problem(table.where(i), message, fatal=True))
    return groups


def _cut(name: str, whole: Recording, by_group: Mapping[str, list[Label]]) -> list[_Piece] | None:
    """A piece for each group, or None if they do not follow one another in time."""
    spans = sorted(
        (min(label.start for label in own), max(label.end for label in own), group)
        for group, own in by_group.items()
    )
    if "" in by_group or not all(a[1] <= b[0] for a, b in pairwise(spans)):
        return None
    cuts = [-np.inf, *((a[1] + b[0]) / 2 for a, b in pairwise(spans)), np.inf]
    pieces = [
        _Piece(f"{name} ({group})", group, whole.between(*cut), by_group[group])
        for (_, _, group), cut in zip(spans, pairwise(cuts), strict=True)
    ]
    return pieces if all(len(piece.recording.times) > 1 for piece in pieces) else None


def _pieces(corpus: Corpus, name: str, by_group: Mapping[str, list[Label]], grouped: bool) -> list[_Piece]:
    """A recording whose labels span several groups (days, say) is cut between them."""
    whole, named = corpus.recordings[name], [group for group in by_group if group]
    if not named and grouped:
        message = (
            f"recording {name!r} has no group, while others have, so it could be a test subject's. Give it "
            "one, if "
            "need be in a table with the columns recording,group among data.labels."
        )
        corpus.problems.append(
            Problem(next((label.where for label in by_group[""]), ""), message, fatal=True)
        )
    if len(named) > 1:
        pieces = _cut(name, whole, by_group)
        if pieces:
            message = f"recording {name!r} is cut between the groups {', '.join(map(repr, named[:8]))}."
            corpus.problems.append(Problem(by_group[named[1]][0].where, message))
            return pieces
        message = f"recording {name!r} is in the groups {named}, which do not follow one another in time."
        corpus.problems.append(Problem(by_group[named[1]][0].where, message, fatal=True))
    labels = [label for own in by_group.values() for label in own]
    return [_Piece(name, named[0] if named else name, whole, labels)]


def misspelt(groups: Collection[str]) -> list[Problem]:
    spellings = defaultdict(list)
    for group in sorted(groups):
        spellings[loosely(group)].append(repr(group))
    return [
        Problem(
            "labels",
            f"the groups {' and '.join(own)} look like one, which a split could cut. Spell them alike, or "
            "further apart.",
            fatal=True,
        )
        for own in spellings.values()
        if len(own) > 1
    ]


def assign_groups(corpus: Corpus, read: Labels, listed: Mapping[str, str], unlabelled: bool) -> Corpus:
    """``listed`` has groups for rows that name none. With ``unlabelled``, every recording is kept."""
    grouped = any(read.groups) or bool(listed)
    listed = {name: recording.subject for name, recording in corpus.recordings.items()} | dict(listed)
    given: dict[str, dict[str, list[Label]]] = defaultdict(lambda: defaultdict(list))
    for label, group in zip(read.labels, read.groups, strict=True):
        given[label.recording][group or listed.get(label.recording, "")].append(label)
    unused = sorted(set(corpus.recordings) - set(given))
    if unlabelled:
        given |= {name: {listed[name]: []} for name in unused}
    elif unused:
        message = f"{len(unused)} have no label, and are not used: {', '.join(unused[:8])}."
        corpus.problems.append(Problem("recordings", f"{message} To use them, set data.unlabelled=true."))
    pieces = {name: _pieces(corpus, name, by_group, grouped) for name, by_group in given.items()}
    corpus.problems.extend(misspelt({group for by_group in given.values() for group in by_group if group}))
    recordings, groups, labels, truth = {}, {}, [], {}
    for name, parts in pieces.items():
        for title, group, part, own in parts:
            recordings[title], groups[title] = part.renamed(title), group
            labels += [label._replace(recording=title) for label in own]
            if corpus.truth and name in corpus.truth:
                spans = corpus.truth[name]
                truth[title] = [
                    span for span in spans if span.end >= part.times[0] and span.start <= part.end
                ]
    return Corpus(read.kind, recordings, groups, labels, truth or None, corpus.problems)
