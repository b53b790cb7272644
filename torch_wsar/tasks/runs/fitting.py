"""Fit one model to one training corpus."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_wsar.data import Corpus, DataError
from torch_wsar.options.models import model_options, typed
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.core.novelty import measure_usual
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor
from torch_wsar.tasks.core.schema import measure_schema, reading_of
from torch_wsar.tasks.recipe import Setup
from torch_wsar.tasks.runs.building import Encoder, build, network_maker
from torch_wsar.tasks.runs.pretrained import Earlier, load_encoder_weights, seen_before, suited_to_weights
from torch_wsar.tasks.runs.recipes import Config, recipe_of
from torch_wsar.tasks.training.trainer import Training


class Own(NamedTuple):
    """What a user brings as objects, and no config can hold."""

    encoder: Encoder | None = None
    make_trainer: Callable[[], Any] | None = None


def allowed_part(config: Config, corpus: Corpus) -> Corpus:
    """What training may see."""
    if config["supervision"] == "full" and not corpus.truth:
        raise DataError("supervision=full needs a truth.csv beside labels.csv.")
    return corpus if config["supervision"] == "full" else corpus.without_truth()


def plan(config: Config, corpus: Corpus, labels: list[str], own: Own = Own()) -> Training:
    """Measure the settings on a regularised corpus. The result makes predictors that have them."""
    recipe, trainer, before = recipe_of(config), typed(TrainerOptions, config["trainer"]), seen_before(config)
    if config["supervision"] != "weak" and not recipe.dataset:
        raise ValueError(
            f"supervision is {config['supervision']!r}, but model={config['model']['kind']} takes weak."
        )
    schema, make_network = measure_schema(corpus, list(labels)), network_maker(config, True, own.encoder)
    schema.seen = None if before is None else sorted(before.union(schema.seen or ()))
    schema.reading = reading_of(config["data"])
    setup = Setup(allowed_part(config, corpus), schema, config["supervision"], trainer, make_network)
    if earlier := config["start_from"] and Earlier(config, make_network):
        setup = earlier.continued(setup)
    elif trainer.encoder_weights:
        setup = suited_to_weights(config, setup)
    setup.schema.usual = measure_usual(corpus, setup.schema)
    settings = recipe.measure(model_options(config["model"]), setup)

    def new_predictor() -> Predictor:
        torch.manual_seed(config["seed"])
        predictor = build(config, settings, setup.schema, make_network)
        if earlier:
            earlier.load_into(predictor)
        if trainer.encoder_weights and isinstance(predictor, NeuralPredictor):
            load_encoder_weights(predictor.encoder, trainer.encoder_weights)
        return predictor

    return Training(dict(config), trainer, new_predictor, make_trainer=own.make_trainer)


def fit(
    config: Config, corpus: Corpus, labels: list[str], folder: Path | None = None, own: Own = Own()
) -> tuple[Predictor, list[Any]]:
    """Also the loggers. State is kept in ``folder`` after each epoch, and resumed from it."""
    training = plan(config, corpus, labels, own)
    training.folder, predictor = folder, training.new_predictor()
    recipe_of(config).fit(predictor, allowed_part(config, corpus), training)
    return predictor.eval(), training.loggers
