"""Build a predictor from plain values, without letting a stored config choose what code runs."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

from torch import nn

from torch_wsar.options.run import Optimisation
from torch_wsar.tasks.core.framing import MakeNetwork
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.runs.recipes import Config, recipe_of

#: The user's own: a module, or a function that makes one from its number of input features.
Encoder = nn.Module | Callable[[int], nn.Module]
_LIBRARY = "torch_wsar.nn."


def resolve(target: Any, trust: bool) -> Any:
    """The class that a ``_target_`` names. Without ``trust``, only one of this library's modules."""
    module, _, name = str(target).rpartition(".")
    refusal = ValueError(
        f"The checkpoint names {target!r}, which is not one of this library's encoders. "
        "If you trust it, pass trust=true."
    )
    if not trust and not f"{module}.".startswith(_LIBRARY):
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


def call(node: Config, *arguments: Any, trust: bool = True, **keywords: Any) -> Any:
    """What a ``_target_`` names, on these arguments and the node's other keys."""
    options = {
        key: call(value, trust=trust) if isinstance(value, Mapping) and "_target_" in value else value
        for key, value in node.items()
        if key != "_target_"
    }
    return resolve(node["_target_"], trust)(*arguments, **options | keywords)


def _named_by(config: Config, encoder: Config) -> bool:
    changes: list[Any] = [{}, *(one.get("encoder", {}) for one in config.get("candidates", {}).values())]
    return any(encoder in (own, config["encoder"] | own) for own in changes)


def _network(
    config: Config,
    trust: bool,
    own: Encoder | None,
    inputs: int,
    levels: int | None,
    other: Config | None = None,
) -> nn.Module:
    """An ``other`` encoder may come from the checkpoint of ``start_from``, which is never trusted."""
    node, trust = other or config["encoder"], trust and (not other or _named_by(config, other))
    if own is not None and not other:  # A copy, so that no fold starts from what another has learned.
        return deepcopy(own) if isinstance(own, nn.Module) else own(inputs)
    if node["_target_"] is None:
        raise ValueError(
            "This model was trained with an encoder of your own, whose code is not stored. "
            "Give one like it: torch_wsar.load(path, encoder=...)."
        )
    try:
        return call(node, inputs, trust=trust, **{"levels": levels} if levels_are_open(node) else {})
    except TypeError as error:
        raise ValueError(f"The encoder cannot be built from {dict(node)}: {error}") from error


def levels_are_open(node: Config) -> bool:
    return node["_target_"] == "torch_wsar.nn.ConvEncoder" and node.get("levels", 0) is None


def network_maker(config: Config, trust: bool, own: Encoder | None) -> MakeNetwork:
    return partial(_network, config, trust, own)


def build(config: Config, settings: Any, schema: Schema, make_network: MakeNetwork) -> Predictor:
    recipe, trainer = recipe_of(config), config["trainer"]
    if hasattr(settings, "framing"):
        rates = trainer["learning_rate"], trainer["structure_learning_rate"], trainer["weight_decay"]
        options = {key: trainer[key] for key in ("encoder_learning_rate", "freeze_encoder")}
        options |= {
            "supervision": config["supervision"],
            "optimisation": Optimisation(*rates, config["seed"]),
        }
        predictor = recipe.build(settings, schema, make_network, rate=schema.rate, **options)
    else:
        predictor = recipe.build(settings, schema)
    predictor.config = dict(config)
    return predictor
