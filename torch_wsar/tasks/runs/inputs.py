"""The files that a model is asked about, and their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from torch_wsar.data import DataError, Label, Problem, ReadOptions, Recording
from torch_wsar.data.cache import cached_list
from torch_wsar.data.corpus import by_recording
from torch_wsar.data.devices.reading import read_subjects
from torch_wsar.data.labels.bounds import outside
from torch_wsar.data.labels.contradictions import contradictions
from torch_wsar.data.labels.files import tables_from
from torch_wsar.data.labels.groups import listed_groups, misspelt, only_groups
from torch_wsar.data.labels.joining import join_labels
from torch_wsar.data.labels.owners import subject_role
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.layout import find_recordings, outside_the_page, unused_files
from torch_wsar.data.memory import Input, Recordings, Tabular, in_memory, listed
from torch_wsar.data.problems import report_problems
from torch_wsar.data.signals.resampling import sensor_names
from torch_wsar.data.signals.units import scaled
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import MEANING, Schema
from torch_wsar.tasks.runs.conforming import as_trained
from torch_wsar.tasks.runs.recipes import recipe_of


def find_inputs(
    source: Recordings, schema: Schema, rate: float | None = None, channels: Sequence[str] | None = None
) -> dict[str, Input]:
    """The files of each input: one, or one for each sensor. Any others in a folder are named in a warning.

    An array has that ``rate``, and those ``channels`` or else the model's.
    """
    if not isinstance(source, str | PathLike):
        return in_memory(source, rate, channels or schema.channels)
    path = Path(source).expanduser()
    if not path.is_dir() and path.suffix.lower() != ".zip":
        entry = file_entry(path)
        return {entry.stem: [entry]}
    entries = outside_the_page(list_entries(path))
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
    return dict(files)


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

    def __call__(self, files: tuple[str, Input]) -> list[Recording]:
        """An input's name and files give a recording for each subject in them."""
        name, entries = files
        if isinstance(entries, Recording):
            return [as_trained(scaled(entries.renamed(name), self.options.scale), self.schema)]
        return cached_list(self.cache, self.key(name, entries), partial(self._parse, name, entries))


def given_groups(
    groups: Tabular | Mapping[str, str] | None,
    labels: Tabular | Sequence[Tabular] | None,
    recordings: Mapping[str, Recording],
    options: ReadOptions,
) -> dict[str, str]:
    """Each recording's: from ``groups``, or else the ``labels``. Failing those, its subject or itself."""
    if isinstance(groups, Mapping):
        groups = pl.DataFrame({"recording": list(map(str, groups)), "group": list(map(str, groups.values()))})
    source, problems = labels if groups is None else groups, list[Problem]()
    tables = [
        table._replace(cells=table.cells.unique(["recording", role], keep="first", maintain_order=True))
        for table in (tables_from(source, recordings, options, []) if listed(source) else ())
        if "recording" in table.titles
        and (role := "group" if "group" in table.titles else subject_role(table))
    ]
    if groups is not None and not tables:
        raise DataError("groups needs a table with the columns recording and group.")
    found = listed_groups(tables, recordings, problems)
    problems = [problem for problem in problems if problem.fatal] + misspelt(set(found.values()))
    lacking = [name for name, one in recordings.items() if name not in found and not one.subject]
    if lacking and tables:
        message = f"{len(lacking)} recording(s) have no group, so each is its own: {', '.join(lacking[:8])}."
        problems.append(Problem(tables[0].name, message, fatal=groups is not None and not found))
    report_problems(problems)
    return {name: found.get(name) or one.subject or name for name, one in recordings.items()}


def given_labels(
    predictor: Predictor,
    sources: Tabular | Sequence[Tabular],
    recordings: Mapping[str, Recording],
    options: ReadOptions,
) -> dict[str, list[Label]]:
    """A table of nothing but groups is passed over."""
    problems, layouts = list[Problem](), recipe_of(predictor.config).layouts
    tables = [one for one in tables_from(sources, recordings, options, problems) if not only_groups(one)]
    if not tables:
        return {}
    if not predictor.conditions:
        raise DataError(
            f"model={predictor.config['model']['kind']} cannot condition on labels. Leave labels out."
        )
    layout, known = layouts[0] if len(layouts) == 1 else None, predictor.schema.labels
    title = ", ".join(table.name for table in tables[:3])
    parts = [read_labels(table, recordings, options, problems, layout, skip_unknown=True) for table in tables]
    kind, labels = join_labels(parts, recordings, problems)[:2]
    if kind not in layouts:
        raise DataError(f"{title}: it holds {kind}, but the model takes {' or '.join(layouts)}.")
    problems += [*outside(labels, recordings), *contradictions(labels)]
    for label in labels:
        problems += [
            Problem(label.where, f"the model does not know {name!r}; it knows {known}.", fatal=True)
            for name in label.names
            if name not in known
        ]
    if not labels and not any(problem.fatal for problem in problems):
        problems.append(
            Problem(title, f"no row names any of the recordings {list(recordings)[:8]}.", fatal=True)
        )
    report_problems(problems + predictor.label_problems(labels, recordings))
    return by_recording(labels)
