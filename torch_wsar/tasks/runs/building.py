"""Build a task from a plain config, without letting a stored config choose what code runs."""

import importlib
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from torch_wsar.lightning.optimiser import Optimisation
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Task

Config = Mapping[str, Any]
_LIBRARY = ("torch_wsar.nn", "torch_wsar.tasks")

#: What a model was before it had some key, for the configs that were stored then.
_BEFORE: dict[str, dict[str, Any]] = {
    "torch_wsar.tasks.ARHMMTask": {"level": 0.0, "evidence": 1.0},
    "torch_wsar.tasks.ClusterTask": {"laps": None, "advance": 0.5},
}


def resolve(target: Any, trust: bool) -> Any:
    """The class that a ``_target_`` names. Without ``trust``, only one of this library's modules."""
    module, _, name = str(target).rpartition(".")
    refusal = ValueError(
        f"The checkpoint names {target!r}, which is not one of this library's models. "
        "If you trust it, pass trust=true."
    )
    if not trust and not f"{module}.".startswith(tuple(f"{own}." for own in _LIBRARY)):
        raise refusal
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{target!r} cannot be imported ({error}). Is its package installed, or its folder on PYTHONPATH?"
        ) from None
    if not trust and not (
        inspect.isclass(found) and issubclass(found, nn.Module) and found.__module__.startswith(_LIBRARY)
    ):
        raise refusal
    return found


def options_of(node: Config) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key not in ("_target_", "max_rate")}


def _build(node: Any, trust: bool, *arguments: Any, **keywords: Any) -> Any:
    if not isinstance(node, Mapping) or "_target_" not in node:
        return node
    options = {key: _build(value, trust) for key, value in options_of(node).items()}
    target = resolve(node["_target_"], trust)
    try:
        return target(*arguments, **options, **keywords)
    except TypeError as error:
        raise ValueError(f"{node['_target_']} cannot be built from {options_of(node)}: {error}") from error


def task_class(config: Config, trust: bool) -> type[Task]:
    kind = resolve(config["model"]["_target_"], trust)
    if not (inspect.isclass(kind) and issubclass(kind, Task)):
        raise ValueError(f"model._target_ is {config['model']['_target_']!r}, which is not a Task.")
    return kind


def levels_are_open(config: Config) -> bool:
    encoder = config["encoder"]
    return encoder["_target_"] == "torch_wsar.nn.ConvEncoder" and encoder.get("levels", 0) is None


def _encoder_node(config: Config, schema: Schema) -> Config:
    """Levels that were left open are those that the task measured."""
    node = dict(config["encoder"])
    if levels_are_open(config) and "levels" in schema.settings:
        node["levels"] = schema.settings["levels"]
    return node


def build_task(config: Config, schema: Schema, trust: bool) -> Task:
    trainer = config["trainer"]
    options: dict[str, Any] = {
        "supervision": config["supervision"],
        "optimisation": Optimisation(
            trainer["learning_rate"],
            trainer["structure_learning_rate"],
            trainer["weight_decay"],
            seed=config["seed"],
        ),
    }
    if issubclass(task_class(config, trust), NeuralTask):
        options["encoder"] = partial(_build, _encoder_node(config, schema), trust)
        options |= {
            key: trainer[key] for key in ("encoder_learning_rate", "freeze_encoder") if key in trainer
        }
    model = _BEFORE.get(config["model"]["_target_"], {}) | dict(config["model"])
    task: Task = _build(model, trust, schema, **options)
    return task
