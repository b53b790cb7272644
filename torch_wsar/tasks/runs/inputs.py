"""The files that a model is asked about, and their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from torch_wsar.data import DataError, Label, Problem, ReadOptions, Recording
from torch_wsar.data.cache import cached_list
from torch_wsar.data.corpus import by_recording
from torch_wsar.data.devices.reading import read_subjects
from torch_wsar.data.labels.bounds import outside
from torch_wsar.data.labels.contradictions import contradictions
from torch_wsar.data.labels.files import label_files, read_tables
from torch_wsar.data.labels.joining import join_labels
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.layout import find_recordings, unused_files
from torch_wsar.data.problems import report_problems
from torch_wsar.data.signals.resampling import sensor_names
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries
from torch_wsar.tasks.core.schema import MEANING, Schema
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.conforming import as_trained

LabelFiles = str | PathLike[str] | Sequence[str | PathLike[str]]


def find_inputs(source: str | PathLike[str], schema: Schema) -> dict[str, list[Entry]]:
    """The files of each input: one, or one for each sensor. Any others in a folder are named in a warning."""
    path = Path(source).expanduser()
    if not path.is_dir() and path.suffix.lower() != ".zip":
        entry = file_entry(path)
        return {entry.stem: [entry]}
    entries = list_entries(path)
    files, beside = find_recordings(entries)
    if not files:
        raise DataError(f"{path}: it holds no table and no device's file.")
    report_problems(
        unused_files(entries, [one for own in (*files.values(), *beside.values()) for one in own])
    )
    # A model trained on one file for each sensor has their names in front of its channels.
    prefixes = tuple(f"{name} " for name in sensor_names(list(files)))
    if len(files) > 1 and all(channel.startswith(prefixes) for channel in schema.channels):
        return {path.resolve().name: [entry for entries in files.values() for entry in entries]}
    return files


class InputReader:
    """Reads as training did, but for the options that are ``given``."""

    def __init__(self, schema: Schema, given: Mapping[str, Any], cache: str | None = None) -> None:
        self.schema, self.cache = schema, cache
        given = {key: value for key, value in given.items() if value is not None}
        #: For labels, and for a recording that is not laid out as those of training were.
        self.options = ReadOptions.of({key: schema.reading.get(key) for key in MEANING} | given)
        self.as_in_training = ReadOptions.of(schema.reading | given)

    def key(self, name: str, entries: Sequence[Entry]) -> str:
        """It changes whenever what is read would."""
        scale = self.schema.channels, self.schema.rate, self.schema.mean, self.schema.std, self.schema.sizes
        return repr(([entry.stamp for entry in entries], name, self.options, self.as_in_training, scale))

    def _read(self, name: str, entries: Sequence[Entry], options: ReadOptions) -> list[Recording]:
        found = read_subjects(name, entries, options)
        present = {name_key(channel) for channel in found[0].channels}
        if lacking := [channel for channel in self.schema.channels if name_key(channel) not in present]:
            # The model may have been trained on a column that is no channel by default, like a day's number.
            columns = dict.fromkeys(lacking, "channel") | dict(options.columns or {})
            found = read_subjects(name, entries, replace(options, columns=columns))
        return [recording.select(self.schema.channels) for recording in found]

    def _parse(self, name: str, entries: Sequence[Entry]) -> list[Recording]:
        try:
            found = self._read(name, entries, self.as_in_training)
        except DataError:
            if self.as_in_training == self.options:
                raise
            found = self._read(name, entries, self.options)
        return [as_trained(recording, self.schema) for recording in found]

    def __call__(self, files: tuple[str, Sequence[Entry]]) -> list[Recording]:
        """An input's name and files give a recording for each subject in them."""
        return cached_list(self.cache, self.key(*files), partial(self._parse, *files))


def given_labels(
    task: Task, files: LabelFiles, recordings: Mapping[str, Recording], options: ReadOptions
) -> dict[str, list[Label]]:
    if not task.conditions:
        raise DataError(f"{type(task).__name__} cannot condition on labels. Leave labels out.")
    problems, paths = list[Problem](), [files] if isinstance(files, str | PathLike) else list(files)
    layout = task.kinds[0] if len(task.kinds) == 1 else None
    tables = read_tables(
        [one for path in paths for one in label_files(path, problems)], recordings, options, problems
    )
    parts = [read_labels(table, recordings, options, problems, layout, skip_unknown=True) for table in tables]
    if not parts:
        raise DataError(f"{paths[0]}: it holds no file of labels.")
    kind, labels = join_labels(parts, recordings, problems)[:2]
    title = ", ".join(Path(path).name for path in paths)
    if kind not in task.kinds:
        raise DataError(f"{title}: it holds {kind}, but the model takes {' or '.join(task.kinds)}.")
    problems += [*outside(labels, recordings), *contradictions(labels)]
    for label in labels:
        problems += [
            Problem(
                label.where, f"the model does not know {name!r}; it knows {task.schema.labels}.", fatal=True
            )
            for name in label.names
            if name not in task.schema.labels
        ]
    if not labels and not any(problem.fatal for problem in problems):
        problems.append(
            Problem(title, f"no row names any of the recordings {list(recordings)[:8]}.", fatal=True)
        )
    report_problems(problems + task.label_problems(labels, recordings))
    return by_recording(labels)
