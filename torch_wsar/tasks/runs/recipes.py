"""Each model's recipe, and what a config leaves for the recipe and the labels to settle."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import asdict
from importlib import import_module
from typing import Any

from torch_wsar.data import Corpus
from torch_wsar.options.models import model_options
from torch_wsar.options.networks import EventsOptions, TimelineOptions
from torch_wsar.tasks.recipe import Recipe

Config = Mapping[str, Any]
log = logging.getLogger(__name__)
# They are imported when they are wanted, as some need scikit-learn.
_RECIPES = {
    "timeline": "timeline.recipe.TIMELINE",
    "events": "reports.recipe.EVENTS",
    "reports": "reports.recipe.REPORTS",
    "bags": "bags.network.BAGS",
    "arhmm": "bags.arhmm.ARHMM",
    "mi_svm": "bags.rivals.MI_SVM",
    "mi_graph": "bags.rivals.MI_GRAPH",
    "dpmil": "bags.rivals.DP_MIL",
    "counter": "sets.recipe.COUNTER",
    "voting_counter": "sets.voting.VOTING",
    "mixture": "sets.classic.MIXTURE",
    "rest_cycle_rest": "sets.classic.SEGMENTER",
    "forest": "sets.rivals.FOREST",
    "perceptron": "sets.rivals.PERCEPTRON",
    "commonest": "sets.rivals.COMMONEST",
    "cluster": "sets.clustering.CLUSTERS",
    "discriminant": "sensors.recipe.DISCRIMINANT",
    "mi_wrapper": "sensors.recipe.WRAPPER",
    "sensor_attention": "sensors.attention.ATTENTION",
}
# What stands in for null, unless the recipe says otherwise.
_USUAL = {"width": 32, "levels": 5, "dropout": 0.1, "epochs": 10}
_EFFORT = 3


def recipe_of(config: Config) -> Recipe:
    module, _, name = _RECIPES[config["model"]["kind"]].rpartition(".")
    return getattr(import_module(f"torch_wsar.tasks.{module}"), name)


def experiment_for(corpus: Corpus) -> str:
    if any(label.kind == "event" for label in corpus.labels):
        return "reports"
    return corpus.kind if corpus.kind in ("bags", "reports", "sets") else "timeline"


def _for_events(model: Config) -> dict[str, Any]:
    """An event has no place on a timeline. What was set for that is carried over."""

    def changed(given: Config, usual: Config, events: Config) -> dict[str, Any]:
        return {
            key: given[key] if key in usual and given[key] != usual[key] else value
            for key, value in events.items()
        }

    usual, events = asdict(TimelineOptions()), asdict(EventsOptions())
    return changed(model, usual, events) | {
        "augment": changed(model["augment"], usual["augment"], events["augment"])
    }


def _ignored(config: Config, corpus: Corpus, key: str) -> str | None:
    """If a key has no effect, words that say when."""
    (group, _, name), model, trainer, recipe = (
        key.partition("."),
        config["model"],
        config["trainer"],
        recipe_of(config),
    )
    by_model, name = f"by model={model['kind']}", name.partition(".")[0]
    if group == "model" and name:
        return (
            recipe.ignored(model_options(model), corpus, config["supervision"]).get(name)
            if name in model
            else by_model
        )
    if group in ("effort", "candidates"):
        return None if model["kind"] == "timeline" or config[group] == 1 else by_model
    if group == "learner":
        return None if "learner" in model else by_model
    if group in ("encoder", "trainer") and not recipe.dataset and name not in ("progress", "threads"):
        return by_model
    conditions = {
        "trainer.patience": not trainer["validation"] and "without trainer.validation",
        "trainer.worker_start": not trainer["workers"] and "without trainer.workers",
        "trainer.encoder_learning_rate": trainer["freeze_encoder"] and "under trainer.freeze_encoder",
    }
    return conditions.get(key) or None


def _usual_effort(config: Config, given: Collection[str]) -> int:
    """Whoever names an encoder, first weights or a loss wants that model, and not the best of several."""
    named = any(key.partition(".")[0] == "encoder" for key in given) or not config["encoder"]["_target_"]
    begun = config["start_from"] or config["trainer"]["encoder_weights"]
    return len(config["candidates"]) + (1 if named or begun or config["model"]["end_to_end"] else _EFFORT)


def settle(config: Config, corpus: Corpus, given: Collection[str] = ()) -> dict[str, Any]:
    """Of the keys that the user has ``given``, those that have no effect get a warning."""
    config = dict(config)
    if (config["layout"], config["model"]["kind"]) == ("reports", "timeline") and any(
        one.kind == "event" for one in corpus.labels
    ):
        config["model"] = _for_events(config["model"])
    for key in dict.fromkeys(given):
        if when := _ignored(config, corpus, key):
            log.warning("Warning: %s is set, but is ignored %s.", key, when)
    if config["effort"] is None and config["model"]["kind"] == "timeline":
        config["effort"] = _usual_effort(config, given)
    usual = _USUAL | dict(recipe_of(config).usual(corpus))
    for group in (
        ("trainer", "encoder")
        if config["encoder"]["_target_"] == "torch_wsar.nn.ConvEncoder"
        else ["trainer"]
    ):
        config[group] = {
            key: usual.get(key) if value is None else value for key, value in config[group].items()
        }
    return config
