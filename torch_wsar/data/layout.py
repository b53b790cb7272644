"""A user's data set: ``recordings/``, ``labels.csv`` and perhaps ``truth.csv``, in a folder or a zip."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from tqdm import tqdm

from torch_wsar.data.cache import cached
from torch_wsar.data.corpus import Corpus, Label, Span
from torch_wsar.data.devices.reading import read_entries
from torch_wsar.data.labels.rows import Labels, read_labels
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries


def find_recordings(entries: Sequence[Entry]) -> tuple[dict[str, list[Entry]], dict[str, list[Entry]]]:
    """The files of each recording (a file, or a folder of sensors), and the tables of labels and truth."""
    tables = [entry for entry in entries if entry.is_table]
    parts = {entry: entry.name.split("/") for entry in tables}
    depths = [
        [part.lower() for part in own[:-1]].index("recordings")
        for own in parts.values()
        if "recordings" in map(str.lower, own[:-1])
    ]
    depth = min(depths, default=0)
    recordings, beside = defaultdict(list), defaultdict(list)
    for entry, own in parts.items():
        if len(own) == depth + 1 and entry.stem.lower() in ("labels", "truth"):
            beside[entry.stem.lower()].append(entry)
        elif not depths or (len(own) > depth + 1 and own[depth].lower() == "recordings"):
            below = own[depth + bool(depths) :]
            recordings[entry.stem if len(below) == 1 else "/".join(below[:-1])].append(entry)
    return dict(recordings), dict(beside)


def _read_one(
    name: str, entries: list[Entry], options: ReadOptions, channels: Sequence[str] | None
) -> Recording:
    recording = read_entries(name, entries, options)
    if len(recording.times) < 2:
        raise DataError(f"{entries[0].name}: it has only one row.")
    return recording.select(channels) if channels else recording


def _only_table(found: list[Entry]) -> Entry:
    if len(found) > 1:
        raise DataError(f"There are both {found[0].name} and {found[1].name}. Keep one of them.")
    return found[0]


def _named_table(name: str | PathLike[str], root: str | PathLike[str], entries: Sequence[Entry]) -> Entry:
    """A path that is absolute, or relative to the root or to the one folder in a zip of it."""
    path = Path(name).expanduser()
    if path.is_absolute():
        return file_entry(path)
    wanted = PurePosixPath(unicodedata.normalize("NFC", str(name)).replace("\\", "/"))
    tops = {entry.name.partition("/")[0] for entry in entries}
    for place in [wanted, tops.pop() / wanted] if len(tops) == 1 else [wanted]:
        for entry in entries:
            if entry.name == str(place):
                return entry
    if (Path(root).expanduser() / path).is_file():
        return file_entry(Path(root).expanduser() / path, str(wanted))
    tables = [entry.name for entry in entries if entry.is_table and "recordings/" not in entry.name.lower()]
    listed = ", ".join(tables[:12]) or "none"
    raise DataError(f"data.labels names {wanted}, which is not in {root}. Its tables are: {listed}.")


def _joined(tables: Sequence[Entry], parts: Sequence[Labels]) -> Labels:
    for table, part in zip(tables, parts, strict=True):
        if part.kind != parts[0].kind:
            raise DataError(
                f"{tables[0].name} holds {parts[0].kind} and {table.name} holds {part.kind}, "
                "but the files in data.labels must have one layout."
            )
    labels = [label for part in parts for label in part.labels]
    return Labels(parts[0].kind, labels, [group for part in parts for group in part.groups])


def _assign_groups(corpus: Corpus, read: Labels) -> Corpus:
    """Give each recording its group. One whose labels span several (days, say) is cut between them."""
    given: dict[str, dict[str, list[Label]]] = defaultdict(lambda: defaultdict(list))
    for label, group in zip(read.labels, read.groups, strict=True):
        given[label.recording][group].append(label)
    recordings, groups, labels, truth = {}, {}, [], {}
    for name, by_group in given.items():
        whole, named = corpus.recordings[name], [group for group in by_group if group]
        if not named and any(read.groups):
            corpus.problems.append(
                Problem(
                    by_group[""][0].where, f"recording {name!r} has no group, while others have.", fatal=True
                )
            )
        pieces = {
            name: (named[0] if named else name, whole, [label for own in by_group.values() for label in own])
        }
        if len(named) > 1:
            spans = sorted(
                (min(label.start for label in own), max(label.end for label in own), group)
                for group, own in by_group.items()
            )
            cuts = [-np.inf, *((a[1] + b[0]) / 2 for a, b in pairwise(spans)), np.inf]
            parts = [whole.between(*cut) for cut in pairwise(cuts)]
            if (
                "" not in by_group
                and all(a[1] <= b[0] for a, b in pairwise(spans))
                and all(len(part.times) > 1 for part in parts)
            ):
                pieces = {
                    f"{name} ({group})": (group, part, by_group[group])
                    for (_, _, group), part in zip(spans, parts, strict=True)
                }
            else:
                message = (
                    f"recording {name!r} is in the groups {named}, which do not follow one another in time."
                )
                corpus.problems.append(Problem(by_group[named[1]][0].where, message, fatal=True))
        for title, (group, part, own) in pieces.items():
            recordings[title], groups[title] = replace(part, name=title), group
            labels += [label._replace(recording=title) for label in own]
            if corpus.truth and name in corpus.truth:
                truth[title] = [
                    span
                    for span in corpus.truth[name]
                    if span.end >= part.times[0] and span.start <= part.end
                ]
    unused = sorted(set(corpus.recordings) - set(given))
    if unused:
        corpus.problems.append(
            Problem("recordings", f"{len(unused)} have no label, and are not used: {', '.join(unused[:8])}.")
        )
    return Corpus(read.kind, recordings, groups, labels, truth or None, corpus.problems)


def read_dataset(
    root: str | PathLike[str],
    *,
    labels: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    channels: Sequence[str] | None = None,
    cache: str | None = None,
    **options: Any,
) -> Corpus:
    """Read a data set in the layout of docs/files.md. Faulty files and rows end up in ``problems``.

    Args:
        labels: The file of labels, or a list of them, relative to ``root`` or absolute. By default
            the table called ``labels`` beside the recordings.
        channels: The channels to use; all by default.
        cache: A folder in which parsed recordings are kept, and from which they are read lazily.
        **options: The fields of :class:`ReadOptions`.
    """
    settings, problems = ReadOptions(**options), list[Problem]()
    entries = list_entries(root)
    names = [labels] if isinstance(labels, str | PathLike) else list(labels or ())
    tables = list(
        {table.stamp: table for table in (_named_table(name, root, entries) for name in names)}.values()
    )
    stamps = {table.stamp for table in tables}
    files, beside = find_recordings(
        [entry for entry in entries if entry.stamp not in stamps or entry.stem.lower() == "truth"]
    )
    if not files:
        raise DataError(
            f"{root}: it holds no recordings. They go in recordings/<name>.csv, beside labels.csv."
        )
    read: dict[str, Recording | None] = dict.fromkeys(files)
    for name, parts in tqdm(files.items(), desc="Reading", unit=" recordings", delay=2, leave=False):
        try:
            key = repr(([entry.stamp for entry in parts], name, settings, channels))
            read[name] = recording = cached(cache, key, partial(_read_one, name, parts, settings, channels))
            problems += recording.notes
        except DataError as error:
            problems.append(Problem("", str(error), fatal=True))
    recordings = {name: recording for name, recording in read.items() if recording is not None}
    corpus = Corpus("unlabelled", recordings, {name: name for name in recordings}, [], None, problems)
    try:
        if "truth" in beside:
            truth: dict[str, list[Span]] = defaultdict(list)
            for row in read_labels(_only_table(beside["truth"]), read, settings, problems, "bags").labels:
                truth[row.recording] += [Span(row.start, row.end, name) for name in row.names or [""]]
            corpus = replace(corpus, truth=dict(truth))
        if not tables and "labels" in beside:
            tables = [_only_table(beside["labels"])]
        if tables:
            found = [read_labels(table, read, settings, problems) for table in tables]
            corpus = _assign_groups(corpus, _joined(tables, found))
    except DataError as error:
        problems.append(Problem("", str(error), fatal=True))
    return corpus
