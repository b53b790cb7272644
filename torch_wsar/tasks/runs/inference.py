"""Predict on a user's files from a checkpoint alone."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_wsar.data import DataError, Label, Problem, ReadOptions, Recording
from torch_wsar.data.devices.reading import read_subjects
from torch_wsar.data.labels.bounds import outside
from torch_wsar.data.labels.contradictions import contradictions
from torch_wsar.data.labels.joining import join_labels
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.layout import find_recordings, label_files
from torch_wsar.data.problems import report_problems
from torch_wsar.data.signals.resampling import sensor_names
from torch_wsar.data.signals.units import SUSPECT, likely_units
from torch_wsar.data.signals.windows import find_sensors
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.tables.sources import Entry, file_entry, list_entries
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.predictions import Prediction, Tables, tabulate
from torch_wsar.tasks.core.schema import Schema, conform, moments
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.checkpoint import load_task
from torch_wsar.tasks.runs.diagnosis import unclear_sets
from torch_wsar.tasks.sets.counting import CountingTask
from torch_wsar.tasks.sets.network import SetsTask

Source = str | PathLike[str] | Recording
LabelFiles = str | PathLike[str] | Sequence[str | PathLike[str]]


def _files(path: Path, schema: Schema) -> dict[str, list[Entry]]:
    if not path.is_dir() and path.suffix.lower() != ".zip":
        entry = file_entry(path)
        return {entry.stem: [entry]}
    files = find_recordings(list_entries(path))[0]
    if not files:
        raise DataError(f"{path}: it holds no table and no device's file.")
    # A model trained on one file for each sensor has their names in front of its channels.
    prefixes = tuple(f"{name} " for name in sensor_names(list(files)))
    if len(files) > 1 and all(channel.startswith(prefixes) for channel in schema.channels):
        return {path.resolve().name: [entry for entries in files.values() for entry in entries]}
    return files


def _read(
    name: str, entries: list[Entry], schema: Schema, options: ReadOptions, taken: Collection[str]
) -> list[Recording]:
    """A subject whose name is ``taken`` is named with the file too."""
    found = read_subjects(name, entries, options)
    present = {name_key(channel) for channel in found[0].channels}
    if lacking := [channel for channel in schema.channels if name_key(channel) not in present]:
        # The model may have been trained on a column that is no channel by default, like a day's number.
        columns = dict.fromkeys(lacking, "channel") | dict(options.columns or {})
        found = read_subjects(name, entries, replace(options, columns=columns))
    return [replace(one, name=f"{name}/{one.name}") if one.name in taken else one for one in found]


def mismatches(recording: Recording, schema: Schema) -> Iterator[Problem]:
    """Signs that a recording, with the schema's channels, is not like the training data."""
    if recording.rate < 0.8 * schema.rate:
        yield Problem(
            recording.name,
            f"it has {recording.rate:.4g} samples a second, and the model was trained on "
            f"{schema.rate:g}; fast movement is lost.",
        )
    mean, std = moments([recording])
    sensors = find_sensors(schema.channels)
    alone = [channel for channel in schema.channels if not any(channel in own for own in sensors.values())]
    for channels in [*sensors.values(), *([alone] if alone else [])]:
        columns = [schema.channels.index(channel) for channel in channels]
        theirs = np.hypot(schema.mean, schema.std)[columns]
        ratio = np.linalg.norm(np.hypot(mean, std)[columns]) / np.linalg.norm(theirs)
        if ratio == 0:
            yield Problem(recording.name, f"{', '.join(channels[:6])} hold no signal.")
        elif not 1 / SUSPECT < ratio < SUSPECT:
            yield Problem(
                recording.name,
                f"{', '.join(channels[:6])} are {ratio:.3g} times the size they had in training. "
                f"Are they in other units, such as {likely_units(float(ratio))}?",
            )


def _labels(
    task: Task, files: LabelFiles, recordings: dict[str, Recording], options: ReadOptions
) -> list[Label]:
    if not task.conditions:
        raise DataError(f"{type(task).__name__} cannot condition on labels. Leave labels out.")
    problems, paths = list[Problem](), [files] if isinstance(files, str | PathLike) else list(files)
    layout = task.kinds[0] if len(task.kinds) == 1 else None
    parts = [
        read_labels(entry, recordings, options, problems, layout, skip_unknown=True)
        for path in paths
        for entry in label_files(path)
    ]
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
    return labels


@torch.no_grad()
def run_task(
    task: Task,
    source: Source,
    labels: LabelFiles | None = None,
    workout: bool | None = None,
    **options: Any,
) -> list[Prediction]:
    settings, recordings = ReadOptions(**options), dict[str, Recording]()
    if workout is not None:
        if not isinstance(task, CountingTask | SetsTask):
            raise ValueError("workout applies only to a neural model that was trained on sets.")
        task.workout = workout
    if isinstance(source, Recording):
        read = iter([source])
    else:
        files = _files(Path(source).expanduser(), task.schema)
        read = (
            one
            for name, entries in files.items()
            for one in _read(name, entries, task.schema, settings, recordings)
        )
    for recording in read:
        recording = recording.select(task.schema.channels)
        report_problems([*recording.notes, *mismatches(recording, task.schema)])
        recordings[recording.name] = recording = conform(recording, task.schema.channels, task.schema.rate)
    given = _labels(task, labels, recordings, settings) if labels else []
    owned = {name: [label for label in given if label.recording == name] for name in recordings}
    predictions = [
        replace(task.predict(recording, owned[name]), given=owned[name], scores=None)
        for name, recording in recordings.items()
    ]
    for warning in unclear_sets(predictions):
        log.warning("Warning: %s", warning)
    return predictions


def predict(
    checkpoint: str | PathLike[str] | Task,
    source: Source,
    labels: LabelFiles | None = None,
    *,
    workout: bool | None = None,
    trust: bool = False,
    **options: Any,
) -> Tables:
    """Do what ``wsar-predict`` does, and return the tables.

    Args:
        checkpoint: A ``model.ckpt``, or a task that is already loaded.
        source: A file, a folder or zip of them, or a :class:`Recording`. Channels are matched by
            name and resampled to the training rate.
        labels: A table of weak labels to condition on, or a list of tables.
        workout: For sets, whether a recording can hold several; by default, if it is long.
        trust: See :func:`load_task`.
        **options: The fields of :class:`torch_wsar.data.ReadOptions`.
    """
    task = checkpoint.eval() if isinstance(checkpoint, Task) else load_task(checkpoint, trust)
    return tabulate(run_task(task, source, labels, workout, **options))
