"""Predict on a user's files from a checkpoint alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import torch

from torch_wsar.data import Label, Recording
from torch_wsar.data.layout import name_apart
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import report_problems
from torch_wsar.data.signals.units import scaled
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.predictions import Prediction, Tables, tabulate
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.checkpoint import load_task
from torch_wsar.tasks.runs.conforming import as_trained
from torch_wsar.tasks.runs.diagnosis import unclear_sets
from torch_wsar.tasks.runs.inputs import InputReader, LabelFiles, find_inputs, given_labels
from torch_wsar.tasks.sets.counting import CountingTask
from torch_wsar.tasks.sets.network import SetsTask

Source = str | PathLike[str] | Recording


def set_workout(task: Task, workout: bool | None) -> None:
    if workout is not None:
        if not isinstance(task, CountingTask | SetsTask):
            raise ValueError("workout applies only to a neural model that was trained on sets.")
        task.workout = workout


def predict_one(task: Task, labelled: tuple[Recording, Sequence[Label]]) -> Prediction:
    with torch.no_grad():
        return replace(task.predict(*labelled), given=labelled[1], scores=None)


def run_task(
    task: Task,
    source: Source,
    labels: LabelFiles | None = None,
    workout: bool | None = None,
    cache: str | None = None,
    **options: Any,
) -> list[Prediction]:
    reader = InputReader(task.schema, options, cache)
    set_workout(task, workout)
    if isinstance(source, Recording):
        recordings = {source.name: as_trained(scaled(source, reader.options.scale), task.schema)}
    else:
        inputs = find_inputs(source, task.schema)
        recordings = name_apart(dict(zip(inputs, each(reader, inputs.items(), "Reading"), strict=True)))
    for recording in recordings.values():
        report_problems(recording.notes)
    given = given_labels(task, labels, recordings, reader.options) if labels else {}
    labelled = [(recording, given.get(name, [])) for name, recording in recordings.items()]
    predictions = list(each(partial(predict_one, task), labelled, "Predicting"))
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
    """Do what ``wsar-predict`` does, and return the tables. But a file that cannot be read raises.

    Args:
        checkpoint: A ``model.ckpt``, or a task that is already loaded, on any device.
        source: A file, a folder or zip of them, or a :class:`Recording`. Channels are matched by
            name and resampled to the training rate.
        labels: A table of weak labels to condition on, or a list of tables.
        workout: For sets, whether a recording can hold several; by default, if it is long.
        trust: See :func:`load_task`.
        **options: The fields of :class:`torch_wsar.data.ReadOptions`, and ``cache``.
    """
    task = checkpoint.eval() if isinstance(checkpoint, Task) else load_task(checkpoint, trust)
    return tabulate(run_task(task, source, labels, workout, **options))
