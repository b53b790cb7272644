"""Compose a command's config with Hydra, and say what is wrong with one. It needs no torch."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, ValidationError

from torch_wsar.options.models import MODELS, unknown_key
from torch_wsar.options.run import RunOptions, TrainerOptions

# An installed wheel carries the configs inside the package; a checkout has them beside it.
_INSTALLED = Path(__file__).parents[1] / "configs"
CONFIGS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "configs"
#: Where both Lightning packages are installed, each one's notices may go to the other's logger.
LIGHTNING_LOGS = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
_SUCCESSORS = {
    "sets": "counter",
    "sensor_attention": "discriminant",
    "bags_timeline": "timeline",
    "reports_timeline": "timeline",
}

_store = ConfigStore.instance()
_store.store("run", RunOptions)
_store.store("default", TrainerOptions, "trainer")
for _name, _options in MODELS.items():
    _store.store(_name, _options, "model")


def explain(error: BaseException) -> str:
    """Hydra's and OmegaConf's messages, without their insides."""
    text, cause = str(error).partition("Config search path:")[0].strip(), error.__cause__
    if (gone := re.search(r"Could not find 'model/(\w+)'", text)) and gone[1] in _SUCCESSORS:
        return f"model={gone[1]} is gone. Its successor is model={_SUCCESSORS[gone[1]]}."
    if (
        key := re.match(r"Could not override '(model\..*)'", text)
    ) and "not a key of this command" not in unknown_key(key[1]):
        return unknown_key(key[1])
    if isinstance(cause, ValidationError):
        return f"{cause.full_key}: {str(cause).splitlines()[0]}."
    return "\n".join(
        line for line in text.splitlines() if not line.lstrip().startswith(("full_key:", "object_type="))
    )


def composed(name: str, overrides: Sequence[str]) -> DictConfig:
    outer = GlobalHydra.instance().hydra  # The caller may be a Hydra program too.
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return compose(name, list(overrides))
    except HydraException as error:
        raise ValueError(explain(error)) from None
    finally:
        GlobalHydra.instance().hydra = outer


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        container: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} is needed: add {error.full_key}=... to the command.") from None
    return dict(container)


def flat(config: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(config, dict):
        return {prefix[:-1]: config}
    return {
        path: value for key, own in config.items() for path, value in flat(own, f"{prefix}{key}.").items()
    }


def keys_in(overrides: Sequence[str]) -> list[str]:
    return [override.lstrip("+~").partition("=")[0] for override in overrides]


def for_layout(data: Mapping[str, Any], layout: str | None) -> dict[str, Any]:
    """A run for bags or reports says what a table of starts and ends holds, unless the user has."""
    if layout in ("bags", "reports") and data.get("stretches", "") is None:
        return {**data, "stretches": layout}
    return dict(data)
