"""Predict on a user's recordings from a checkpoint alone."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from torch_wsar.data import Label, Recording
from torch_wsar.data.layout import name_apart
from torch_wsar.data.memory import Recordings, Tabular
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import report_problems
from torch_wsar.lightning.decoding import hosted
from torch_wsar.tasks.core.novelty import with_novelty
from torch_wsar.tasks.core.predictions import Prediction, Tables, tabulate
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor
from torch_wsar.tasks.runs.checkpoint import load_task
from torch_wsar.tasks.runs.inputs import InputReader, find_inputs, given_labels
from torch_wsar.tasks.scoring.diagnosis import unclear_sets

log = logging.getLogger(__name__)


def ready(predictor: Predictor, workout: bool | None) -> Predictor:
    """Only an encoder runs off the CPU. The predictor itself keeps its own ``workout``."""
    predictor = predictor.eval() if isinstance(predictor, NeuralPredictor) else hosted(predictor)
    if workout is not None:
        if not hasattr(predictor.settings, "workout"):
            raise ValueError("workout applies only to a neural model that was trained on sets.")
        predictor = copy(predictor)
        predictor.settings = replace(predictor.settings, workout=workout)
    return predictor


def predict_one(predictor: Predictor, labelled: tuple[Recording, Sequence[Label]]) -> Prediction:
    return with_novelty(
        replace(predictor.predict(*labelled), given=labelled[1], scores=None), predictor.schema
    )


def read_labelled(
    predictor: Predictor,
    source: Recordings,
    labels: Tabular | Sequence[Tabular] | None = None,
    cache: str | None = None,
    channels: Sequence[str] | None = None,
    **options: Any,
) -> list[tuple[Recording, list[Label]]]:
    """Each recording as the model takes it, with its labels."""
    reader = InputReader(predictor.schema, options, cache)
    inputs = find_inputs(source, predictor.schema, reader.as_in_training.rate, channels)
    recordings = name_apart(dict(zip(inputs, each(reader, inputs.items(), "Reading"), strict=True)))
    for recording in recordings.values():
        report_problems(recording.notes)
    given = {} if labels is None else given_labels(predictor, labels, recordings, reader.options)
    return [(recording, given.get(name, [])) for name, recording in recordings.items()]


def predictions_for(
    predictor: Predictor,
    source: Recordings,
    labels: Tabular | Sequence[Tabular] | None = None,
    workout: bool | None = None,
    **options: Any,
) -> list[Prediction]:
    predictor = ready(predictor, workout)
    labelled = read_labelled(predictor, source, labels, **options)
    predictions = list(each(partial(predict_one, predictor), labelled, "Predicting"))
    for warning in unclear_sets(predictions):
        log.warning("Warning: %s", warning)
    return predictions


def predict(
    checkpoint: str | PathLike[str] | Predictor,
    source: Recordings,
    labels: Tabular | Sequence[Tabular] | None = None,
    *,
    trust: bool = False,
    **options: Any,
) -> Tables:
    """``torch_wsar.load(checkpoint, trust=trust).predict(source, labels, **options)``, as plain tables.

    ``checkpoint`` may also be what :func:`load_task` gave, on any device.
    """
    predictor = checkpoint if isinstance(checkpoint, Predictor) else load_task(checkpoint, trust)
    return tabulate(predictions_for(predictor, source, labels, **options))
