"""Settle what a config leaves open: the model that its keys and labels call for, and its settings."""

from typing import Any

from torch_wsar.data import Corpus
from torch_wsar.lightning.learner import log
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.runs.building import Config
from torch_wsar.tasks.runs.ignored import warn_of_ignored

_TIMELINE = shipped_defaults("model/timeline")
_COUNTER, _EVENTS = shipped_defaults("model/counter"), shipped_defaults("model/events")
_FILTERED = shipped_defaults("model/filtered_events")
# The encoder and the trainer's settings that stand in for null: for the timeline, whose steps_per_epoch
# stays open since it follows the data; for other models of bags; for other models of sets than the
# counter; for events; and for the rest.
_FOR_THE_TIMELINE = "conv_wide", {"epochs": 8, "batch_frames": 640, "steps_per_epoch": None}
_FOR_BAGS = "conv_short", {"epochs": 24, "batch_frames": 1500, "steps_per_epoch": 50}
_DISCRIMINANT, _NETWORK = shipped_defaults("model/discriminant"), shipped_defaults("model/sensor_attention")
_DISCRIMINANT_KEYS = ("_target_", "max_rate", "sensors", "window", "overlap", "context", "ignore_stuck")
_FOR_SETS = "conv", {"epochs": 22}
_FOR_EVENTS = "conv_dropout", {"epochs": 24}
_OTHERWISE = "conv", shipped_defaults("trainer/default")
# Counting is learned in the fewest epochs, but telling many exercises apart takes longer.
_EPOCHS_PER_EXERCISE, _FEWEST_EPOCHS, _MOST_EPOCHS = 2, 20, 30


def _for_the_counter(corpus: Corpus) -> tuple[str, dict[str, Any]]:
    epochs = max(_EPOCHS_PER_EXERCISE * len(corpus.names), _FEWEST_EPOCHS)
    return "conv_large", {"epochs": min(epochs, _MOST_EPOCHS)}


def _changes(node: Config, shipped: Config) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key not in shipped or value != shipped[key]}


def _as_paper(model: Config, layout: str, name: str) -> dict[str, Any]:
    """The model of this name in place of the timeline, with the keys that the user has changed."""
    paper = shipped_defaults(f"model/{name}")
    changed = _changes(model, shipped_defaults(f"model/{layout}_timeline"))
    for key in [key for key in changed if key in _TIMELINE and key not in paper]:
        log.warning("Warning: model.%s is set, but is ignored by model=%s.", key, name)
        del changed[key]
    if changed.get("augment"):
        changed["augment"] = paper["augment"] | _changes(changed["augment"], _TIMELINE["augment"])
    return paper | changed


def _for_sensors(config: Config) -> Config:
    """The discriminant, unless something is asked that only the network can do."""
    model = config["model"]
    networks_own = [key for key in _NETWORK if key not in _DISCRIMINANT_KEYS]
    changed = _changes(model, _DISCRIMINANT)
    asked = [key for key in networks_own if key in changed or key in config["tune"]["grid"]]
    if not asked and not config.get("start_from"):
        return {key: value for key, value in model.items() if key not in networks_own}
    log.info("That needs model=sensor_attention, which is trained in place of the discriminant.")
    if changed.get("augment"):
        changed["augment"] = _filled(changed["augment"], _NETWORK["augment"])
    return _NETWORK | {key: value for key, value in changed.items() if key != "shrinkage"}


def _choose_model(config: Config, corpus: Corpus) -> Config:
    """``experiment=bags`` and ``reports`` run the timeline, unless it cannot do what is asked."""
    model = config["model"]
    if model["_target_"] == _DISCRIMINANT["_target_"]:
        return _for_sensors(config)
    for layout in ("bags", "reports"):
        paper = shipped_defaults(f"model/{layout}")
        papers_own = [key for key in paper if key not in _TIMELINE]
        if model["_target_"] != _TIMELINE["_target_"] or not any(key in model for key in papers_own):
            continue
        asked = [key for key in papers_own if model.get(key) is not None or key in config["tune"]["grid"]]
        if any(label.kind == "event" for label in corpus.labels):
            return _as_paper(model, layout, "events" if layout == "reports" else layout)
        if asked:
            log.info(
                "model.%s belongs to model=%s, so that is trained in place of the timeline.", asked[0], layout
            )
        mistaken = corpus.kind == "sets"  # The paper's model refuses them, and names the right experiment.
        if asked or mistaken:
            return _as_paper(model, layout, layout)
        return {key: value for key, value in model.items() if key not in papers_own}
    return model


def _filled(node: Config, usual: Config) -> dict[str, Any]:
    return {key: usual.get(key) if value is None else value for key, value in node.items()}


def _usual_encoder(name: str) -> dict[str, Any]:
    """The timeline's levels stay open, since they are measured on the training data."""
    encoder = shipped_defaults(f"encoder/{name}")
    if name == _FOR_THE_TIMELINE[0]:
        return encoder | {"levels": None}
    return encoder


def usual_timeline(config: Config) -> dict[str, Any]:
    """``experiment=timeline`` with its defaults, on this run's seed and hardware."""
    encoder, length = _FOR_THE_TIMELINE
    kept = {key: config["trainer"][key] for key in ("progress", "lightning")}
    return {
        "seed": config["seed"],
        "supervision": "weak",
        "model": _TIMELINE,
        "encoder": _usual_encoder(encoder),
        "trainer": shipped_defaults("trainer/default") | length | kept,
    }


def settle(config: Config, corpus: Corpus) -> dict[str, Any]:
    config = {**config, "model": _choose_model(config, corpus)}
    warn_of_ignored(config, corpus)
    encoder, trainer = {"bags": _FOR_BAGS, "sets": _FOR_SETS}.get(corpus.kind, _OTHERWISE)
    if config["model"]["_target_"] == _TIMELINE["_target_"]:
        encoder, trainer = _FOR_THE_TIMELINE
    elif config["model"]["_target_"] == _COUNTER["_target_"]:
        encoder, trainer = _for_the_counter(corpus)
    elif config["model"]["_target_"] in (_EVENTS["_target_"], _FILTERED["_target_"]):
        encoder, trainer = _FOR_EVENTS
    settled = {**config, "trainer": _filled(config["trainer"], _OTHERWISE[1] | trainer)}
    usual_encoder = _usual_encoder(encoder)
    if config["encoder"]["_target_"] == usual_encoder["_target_"]:
        settled["encoder"] = _filled(config["encoder"], usual_encoder)
    return settled
