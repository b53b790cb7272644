"""Train from Python: arguments become a config and a corpus, and then it is the command line's run."""

import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from torch_wsar.api.configs import LIGHTNING_LOGS, composed, flat, keys_in, plain
from torch_wsar.api.model import Model
from torch_wsar.api.run import check, read_corpus, run
from torch_wsar.data import Corpus, ReadOptions
from torch_wsar.data.memory import Recordings, Tabular, listed
from torch_wsar.data.parallel import in_parallel
from torch_wsar.options.models import unknown_key
from torch_wsar.tasks.core.examples import Examples
from torch_wsar.tasks.runs import cross_validation
from torch_wsar.tasks.runs.building import Encoder
from torch_wsar.tasks.runs.fitting import Own, allowed_part, plan
from torch_wsar.tasks.runs.recipes import experiment_for, recipe_of, settle

log = logging.getLogger(__name__)
_GROUPS = ("experiment", "data", "model", "encoder", "trainer", "learner")
_READING = {*(one.name for one in fields(ReadOptions)), "channels", "unlabelled", "cache"}


class _Request(NamedTuple):
    config: dict[str, Any]
    given: list[str]  #: The keys that the user has set.
    corpus: Corpus
    encoder: Encoder | None


def _plain_value(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if OmegaConf.is_list(value):
        return list(value)
    raise TypeError(
        f"A setting must be a plain value, not a {type(value).__name__}. Give that to your own Trainer."
    )


def _config(overrides: Sequence[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    chosen = {key: value for key, value in settings.items() if key in _GROUPS and isinstance(value, str)}
    config = composed(
        "train", ["output=null", *(f"{key}={value}" for key, value in chosen.items()), *overrides]
    )
    OmegaConf.set_struct(config, False)
    try:
        for key in (key for key in settings if key not in chosen):
            whole = key == "encoder" and "_target_" in settings[key]
            OmegaConf.update(config, key, settings[key], merge=not whole, force_add=True)
    except (ConfigKeyError, ConfigAttributeError) as error:
        raise ValueError(unknown_key(str(error.full_key))) from None
    except OmegaConfBaseException as error:
        raise ValueError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None
    return plain(config)


def _from_here(table: Tabular) -> Tabular:
    """A relative path is the working directory's, as elsewhere in Python, and failing that the root's."""
    return Path(table).absolute() if isinstance(table, str | os.PathLike) and os.path.exists(table) else table


def _request(
    recordings: Recordings,
    labels: Any,
    overrides: Sequence[str],
    truth: Any,
    encoder: Any,
    settings: dict[str, Any],
) -> _Request:
    own = encoder if callable(encoder) else None
    settings = {
        key: value
        for key, value in (settings | {"encoder": None if callable(encoder) else encoder}).items()
        if value is not None or key not in _GROUPS
    }
    settings = {
        "data." * (key in _READING) + key: value
        for key, value in json.loads(json.dumps(settings, default=_plain_value)).items()
    }
    given = [*keys_in(overrides), *flat(settings)]
    if own is not None:
        settings["encoder"] = {"_target_": None}
    if isinstance(own, torch.nn.Module) and "model.front_end" not in given:
        settings["model.front_end"] = "samples"
    tables = {"labels": list(map(_from_here, listed(labels))), "truth": _from_here(truth)}
    sources = {"root": recordings} | {key: value for key, value in tables.items() if listed(value)}
    chooses = "experiment" not in given
    if recordings is None and chooses:
        raise ValueError("Give recordings, or an experiment that brings its own.")
    if recordings is not None:
        first = [] if "data" in given and not isinstance(settings.get("data"), Mapping) else ["data=files"]
        root = os.fspath(recordings) if isinstance(recordings, str | os.PathLike) else "in memory"
        overrides, settings = [*first, *overrides], settings | {"data.root": root}

    def read(config: dict[str, Any]) -> Corpus:
        if isinstance(recordings, Corpus) and len(sources) == 1:
            return recordings
        with in_parallel(config["jobs"], config["backend"]):
            return read_corpus(config, **{} if recordings is None else sources)

    if not chooses:
        check(config := _config(overrides, settings))
        return _Request(config, given, read(config), own)
    # The labels choose the model, whose keys cannot be set before that.
    early = ("data", "jobs", "backend", *["model"] * isinstance(settings.get("model"), str))
    first = [one for one in overrides if keys_in([one])[0].split(".")[0] in early]
    corpus = read(
        _config(
            ["experiment=timeline", *first],
            {key: value for key, value in settings.items() if key.split(".")[0] in early},
        )
    )
    check(config := _config([f"experiment={experiment_for(corpus)}", *overrides], settings))
    return _Request(config, given, corpus, own)


@contextmanager
def _as_a_guest() -> Iterator[None]:
    """Leave the caller's random numbers as they were, and spare them Lightning's notices."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, LIGHTNING_LOGS)}
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


def train(
    recordings: Recordings = None,
    labels: Tabular | Sequence[Tabular] | None = None,
    *overrides: str,
    truth: Tabular | None = None,
    encoder: Encoder | str | Mapping[str, Any] | None = None,
    trainer: Any = None,
    **settings: Any,
) -> Model:
    """Do what ``wsar-train`` does. Every fifth group is held out and scored, unless ``folds=0``.

    Args:
        recordings: A study's folder or zip, a ``Corpus``, or a mapping from names to ``[samples, channels]``
            arrays or tensors, or to DataFrames of pandas or Polars.
        labels: A path or a DataFrame in any layout of docs/files.md, or a list of them. Their layout chooses
            the model, unless ``experiment`` or ``model`` does.
        *overrides: As on the command line, such as ``"model.stages=2"``.
        truth: Exact stretches to score against. Weak training never sees them.
        encoder: A module from standardised ``[batch, samples, channels]`` to ``[batch, frames, features]``,
            of which a copy is trained. Or a function that makes one from its number of inputs, which are
            then the frames' features.
        trainer: A Lightning Trainer, or a function that makes one. If it has no length, it gets ours.
        **settings: Keys of the command line, such as ``folds=0`` or ``model={"stages": 2}``; and reading
            options, such as ``rate``, an array's samples a second, and ``channels``, its columns' names.
            Files are written only if there is an ``output``.
    """
    single = hasattr(trainer, "fit")
    make_trainer = (lambda: trainer) if single else trainer if callable(trainer) else None
    settings["trainer"] = None if make_trainer else trainer
    with _as_a_guest():
        config, given, corpus, own = _request(recordings, labels, overrides, truth, encoder, settings)
        if single and (config["folds"] or config["tune"]["grid"] or trainer.global_step):
            raise ValueError(
                "A Trainer fits one model, once. Give a function that makes one, as trainer=lambda: ..."
            )
        if make_trainer and config["effort"] is None and not config["candidates"]:
            config["effort"] = 1
        if len(corpus.sorted_groups) == 1 and config["folds"] is None:
            log.warning("Warning: there is only one group, so none is held out and there are no scores.")
            config["folds"] = 0
        folder = Path(config["output"]).expanduser() if config["output"] else None
        outcome = run(config, folder, given, corpus, Own(own, make_trainer)).outcome
    if outcome is None:
        return Model.load(config["output"], trust=True, encoder=own)
    for warning in outcome.warnings:
        log.warning("Warning: %s", warning)
    return Model(outcome.predictor, outcome)


def prepare(
    recordings: Recordings = None,
    labels: Tabular | Sequence[Tabular] | None = None,
    *overrides: str,
    truth: Tabular | None = None,
    encoder: Encoder | str | Mapping[str, Any] | None = None,
    **settings: Any,
) -> tuple[Model, Examples]:
    """An untrained model that suits the data, and all the data as a ``Dataset`` for its ``module``.

    It takes the arguments of :func:`train`. Train ``model.module`` under your own loader and Trainer, with
    ``torch_wsar.lightning.collate``. The command line takes ``dataset.batch_size`` examples at a time,
    for ``dataset.max_steps`` steps.
    """
    with _as_a_guest():
        config, given, corpus, own = _request(recordings, labels, overrides, truth, encoder, settings)
        config = settle(config, corpus, given)
        if not (make_dataset := recipe_of(config).dataset):
            raise ValueError(f"model={config['model']['kind']} has no network to train in steps. Use train.")
        corpus = cross_validation.prepare(config, corpus)
        corpus = cross_validation.as_learned(config, corpus, corpus)
        training = plan(config, corpus, cross_validation.activities(config, corpus), Own(own))
        predictor = training.new_predictor()
    dataset = training.sized(
        make_dataset(
            predictor.settings, predictor.schema, allowed_part(config, corpus), config["supervision"]
        )
    )
    predictor.module.example_count = len(dataset)
    return Model(predictor), dataset
