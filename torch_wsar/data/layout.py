"""A user's data set: ``recordings/``, ``labels.csv`` and perhaps ``truth.csv``, in a folder or a zip."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from torch_wsar.data.cache import cached_list
from torch_wsar.data.corpus import Corpus
from torch_wsar.data.devices.reading import is_recording, read_subjects
from torch_wsar.data.labels.files import LabelFiles, label_files, labels_in, may_hold_labels, read_tables
from torch_wsar.data.labels.groups import assign_groups, listed_groups, only_groups
from torch_wsar.data.labels.joining import join_labels
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.labels.table import PAGE_FOLDER
from torch_wsar.data.memory import Input, Recordings, Tabular, in_memory, listed, table_entry
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import DataError, Problem, passed_over
from torch_wsar.data.recording import Recording, Span
from torch_wsar.data.signals.units import in_usual_units, sensor_sizes
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries

_ABOUT = ("readme", "license", "licence", "citation", "thumbs.db", "desktop.ini")


def outside_the_page(entries: Sequence[Entry]) -> list[Entry]:
    """What ``wsar-label`` has saved is no recording."""
    return [entry for entry in entries if f"{PAGE_FOLDER}/" not in entry.name]


def find_recordings(entries: Sequence[Entry]) -> tuple[dict[str, list[Entry]], dict[str, list[Entry]]]:
    """The files of each recording (a file, or a folder of sensors), and the tables of labels and truth."""
    tables = [entry for entry in entries if may_hold_labels(entry) or is_recording(entry)]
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
        elif not is_recording(entry):
            continue
        elif not depths or (len(own) > depth + 1 and own[depth].lower() == "recordings"):
            below = own[depth + bool(depths) :]
            recordings[entry.stem if len(below) == 1 else "/".join(below[:-1])].append(entry)
    return dict(recordings), dict(beside)


def _read_one(
    name: str, entries: list[Entry], options: ReadOptions, channels: Sequence[str] | None
) -> list[Recording]:
    recordings = read_subjects(name, entries, options)
    for recording in recordings:
        if len(recording.times) < 2:
            whose = f" for {recording.name!r}" if len(recordings) > 1 else ""
            raise DataError(f"{entries[0].name}: it has only one row{whose}.")
    return [recording.select(channels) if channels else recording for recording in recordings]


def _read_or_fault(
    options: ReadOptions, channels: Sequence[str] | None, cache: str | None, files: tuple[str, Input]
) -> list[Recording] | Problem:
    name, entries = files
    if isinstance(entries, Recording):
        return [(entries.select(channels) if channels else entries).renamed(name)]
    key = repr(([entry.stamp for entry in entries], name, replace(options, stretches=None), channels))
    try:
        return cached_list(cache, key, partial(_read_one, name, entries, options, channels))
    except DataError as error:
        return Problem("", str(error), fatal=True)


def name_apart(found: Mapping[str, Sequence[Recording]]) -> dict[str, Recording]:
    """The recordings of several files. A subject who is in more than one is named with the file too."""
    uses = Counter(recording.name for recordings in found.values() for recording in recordings)
    named = {}
    for file, recordings in found.items():
        for recording in recordings:
            name = (
                f"{file}/{recording.name}"
                if len(recordings) > 1 and uses[recording.name] > 1
                else recording.name
            )
            named[name] = recording.renamed(name)
    return named


def unused_files(entries: Sequence[Entry], used: Sequence[Entry]) -> list[Problem]:
    stamps = {entry.stamp for entry in used}
    unused = [
        entry.name
        for entry in entries
        if entry.stamp not in stamps and not PurePosixPath(entry.name.lower()).name.startswith(_ABOUT)
    ]
    return passed_over(unused)


def _one_too_many(found: list[Entry]) -> str:
    return f"There are both {found[0].name} and {found[1].name}. Keep one of them."


def _named_tables(
    name: str | PathLike[str], root: str | PathLike[str], entries: Sequence[Entry], problems: list[Problem]
) -> LabelFiles:
    """A file or a folder that is absolute, or relative to the root or to the one folder in a zip of it."""
    path = Path(name).expanduser()
    if path.is_absolute():
        return label_files(path, problems)
    wanted = PurePosixPath(unicodedata.normalize("NFC", str(name)).replace("\\", "/"))
    tops = {entry.name.partition("/")[0] for entry in entries}
    for place in [wanted, tops.pop() / wanted] if len(tops) == 1 else [wanted]:
        found = [(entry, False) for entry in entries if entry.name == str(place)]
        found += [
            (entry, True)
            for entry in entries
            if entry.name.startswith(f"{place}/") and may_hold_labels(entry)
        ]
        if found:
            return found
    if (Path(root).expanduser() / path).is_file():
        return [(file_entry(Path(root).expanduser() / path, str(wanted)), False)]
    if (Path(root).expanduser() / path).is_dir():
        return label_files(Path(root).expanduser() / path, problems)
    tables = [entry.name for entry in entries if entry.is_table and "recordings/" not in entry.name.lower()]
    shown = ", ".join(tables[:12]) or "none"
    raise DataError(f"data.labels names {wanted}, which is not in {root}. Its tables are: {shown}.")


def _with_labels(
    corpus: Corpus,
    files: LabelFiles,
    recordings: Mapping[str, Recording | None],
    options: ReadOptions,
    unlabelled: bool,
) -> Corpus:
    tables, inside = (
        read_tables(files, recordings, options, corpus.problems),
        labels_in(corpus.recordings, options),
    )
    of_groups = list(filter(only_groups, tables))
    if (
        len(of_groups) == len(tables) and not inside.labels
    ):  # Then it lacks its labels, and is refused for that.
        of_groups = []
    parts = [
        read_labels(table, recordings, options, corpus.problems)
        for table in tables
        if not any(table is other for other in of_groups)
    ]
    if inside.labels and all(table.options or only_groups(table) for table in tables):
        parts.insert(0, inside)  # What the page has saved adds to them.
    elif inside.labels:
        corpus.problems.append(
            Problem("recordings", "their own column of labels is not used, as there is a file of labels.")
        )
    groups = listed_groups(of_groups, recordings, corpus.problems)
    joined = join_labels(parts, corpus.recordings, corpus.problems)
    return assign_groups(corpus, joined, groups, unlabelled)


class StudyFiles(NamedTuple):
    recordings: Mapping[str, Input]
    labels: LabelFiles
    truth: list[Entry]
    unused: list[Problem]


def study_files(
    root: Recordings,
    labels: Tabular | Sequence[Tabular] | None,
    rate: float | None,
    channels: Sequence[str] | None,
    problems: list[Problem],
) -> StudyFiles:
    """The arguments are those of :func:`read_dataset`."""
    on_disk, named = isinstance(root, str | PathLike), list[tuple[Entry, bool]]()
    entries = list_entries(root) if on_disk else []
    for place, one in enumerate(listed(labels)):
        if not isinstance(one, str | PathLike):
            named.append((table_entry(one, place), False))
        else:
            named += _named_tables(one, root, entries, problems) if on_disk else label_files(one, problems)
    tables = list({entry.stamp: (entry, in_folder) for entry, in_folder in named}.values())
    stamps = {entry.stamp for entry, _ in tables}
    saved = [entry for entry in entries if f"/{PAGE_FOLDER}/labels/" in f"/{entry.name}"]
    entries = outside_the_page(entries)
    stored, beside = find_recordings(
        [entry for entry in entries if entry.stamp not in stamps or entry.stem.lower() == "truth"]
    )
    if not (files := stored if on_disk else in_memory(root, rate, channels)):
        raise DataError(
            f"{root}: it holds no recordings. They go in recordings/<name>.csv, beside labels.csv."
        )
    if not tables:
        if len(usual := beside.get("labels", [])) > 1:
            problems.append(Problem("", _one_too_many(usual), fatal=True))
        tables = [(entry, False) for entry in (*usual[:1], *saved)]
    truth = beside.get("truth", [])
    used = [*(entry for entry, _ in tables), *truth, *(one for parts in stored.values() for one in parts)]
    return StudyFiles(files, tables, truth, unused_files(entries, used))


def read_recordings(
    files: Mapping[str, Input],
    options: ReadOptions,
    channels: Sequence[str] | None,
    cache: str | None,
    problems: list[Problem],
) -> dict[str, Recording | None]:
    """None for a file that cannot be read."""
    found: dict[str, list[Recording]] = {}
    results = each(partial(_read_or_fault, options, channels, cache), files.items(), "Reading")
    for name, result in zip(files, results, strict=True):
        if isinstance(result, Problem):
            problems.append(result)
        else:
            found[name] = result
    recordings = name_apart(found)
    sizes = dict(zip(recordings, each(sensor_sizes, recordings.values(), "Measuring"), strict=True))
    recordings = in_usual_units(recordings, sizes)
    problems += [note for recording in recordings.values() for note in recording.notes]
    return {name: None for name in files if name not in found} | recordings


def read_dataset(
    root: Recordings,
    *,
    labels: Tabular | Sequence[Tabular] | None = None,
    truth: Tabular | None = None,
    unlabelled: bool = False,
    channels: Sequence[str] | None = None,
    cache: str | None = None,
    **options: Any,
) -> Corpus:
    """Read a data set in the layout of docs/files.md. Faulty files and rows end up in ``problems``.

    Args:
        root: A folder or a zip; or a mapping from names to arrays, tensors or DataFrames.
        labels: The file of labels, or a folder, relative to ``root`` or absolute; a DataFrame; or a list of
            those. By default the table ``labels`` beside the recordings, and what ``wsar-label`` saved.
        truth: A file or a DataFrame, in place of ``truth.csv``.
        unlabelled: Whether to keep the recordings that no label names.
        channels: The channels to use, by default all; and the names of an array's columns.
        cache: A folder in which parsed recordings are kept, and from which they are read lazily.
        **options: The fields of :class:`ReadOptions`.
    """
    settings, problems = ReadOptions.of(options), list[Problem]()
    files, tables, truths, unused = study_files(root, labels, settings.rate, channels, problems)
    if truth is not None:
        truths = [
            file_entry(truth) if isinstance(truth, str | PathLike) else table_entry(truth, name="truth")
        ]
    read = read_recordings(files, settings, channels, cache, problems)
    recordings = {name: recording for name, recording in read.items() if recording}
    corpus = Corpus(
        "unlabelled",
        recordings,
        {name: one.subject or name for name, one in recordings.items()},
        [],
        None,
        problems,
    )
    try:
        if len(truths) > 1:
            raise DataError(_one_too_many(truths))
        if truths:
            spans: dict[str, list[Span]] = defaultdict(list)
            as_written = replace(settings, stretches="bags")
            for row in read_labels(truths[0], read, as_written, problems, "bags", forgiving=False).labels:
                spans[row.recording] += [Span(row.start, row.end, name) for name in row.names or [""]]
            corpus = replace(corpus, truth=dict(spans))
        if tables or any(recording.spans for recording in recordings.values()):
            corpus = _with_labels(corpus, tables, read, settings, unlabelled)
    except DataError as error:
        problems.append(Problem("", str(error), fatal=True))
    problems += unused
    return corpus
