"""Every model's options by its name, and a config's node as those."""

from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import ConfigKeyError, ValidationError

from torch_wsar.options import classical, networks

_CLASSES: list[Any] = [
    networks.TimelineOptions,
    networks.EventsOptions,
    networks.ReportsOptions,
    networks.BagsOptions,
    networks.CounterOptions,
    classical.ARHMMOptions,
    classical.MiSVMOptions,
    classical.MiGraphOptions,
    classical.DPMILOptions,
    classical.MixtureOptions,
    classical.SegmentingOptions,
    classical.CommonestOptions,
    classical.ForestOptions,
    classical.PerceptronOptions,
    classical.ClusterOptions,
    classical.DiscriminantOptions,
    classical.WrapperOptions,
]
MODELS = {options.kind: options for options in _CLASSES}


def unknown_key(key: str) -> str:
    """What to say of a key that a run does not have."""
    group, _, name = key.partition(".")
    owners = [f"model={kind}" for kind, options in MODELS.items() if name in options.__dataclass_fields__]
    if group == "model" and owners:
        return f"{key} is not a key of this model. It belongs to {' or '.join(owners[:3])}: choose that too."
    if group == "model" and name in ("width", "sensor_dropout", "dropout", "trees", "copies"):
        return f"{key} belonged to model=sensor_attention, whose successor is model=discriminant."
    if key == "model.steady":
        return "model.steady is gone. The timeline's thresholds, model.method={threshold:...}, do its job."
    return f"{key} is not a key of this command. wsar-train --cfg job lists those that are."


def typed(options: type, node: Mapping[str, Any], prefix: str = "") -> Any:
    """An instance of the dataclass ``options``, whose values have been checked."""
    try:
        return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(options), dict(node)))
    except ConfigKeyError as error:
        raise ValueError(unknown_key(f"{prefix}{error.full_key}")) from None
    except ValidationError as error:
        raise ValueError(f"{prefix}{error.full_key}: {str(error).splitlines()[0]}.") from None


def model_options(node: Mapping[str, Any]) -> Any:
    if node.get("kind") not in MODELS:
        raise ValueError(f"model.kind is {node.get('kind')!r}. Choose a model with model={'|'.join(MODELS)}.")
    return typed(MODELS[node["kind"]], node, "model.")
