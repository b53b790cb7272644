"""The configs that ship with the library. A default is written there, and Python reads it from there."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import yaml

# An installed wheel carries the configs inside the package; a checkout has them beside it.
_INSTALLED = Path(__file__).parent / "configs"
CONFIGS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "configs"


@cache
def _parsed(name: str) -> dict[str, Any]:
    """A run asks for the same few files hundreds of times."""
    return dict(yaml.safe_load((CONFIGS / f"{name}.yaml").read_text(encoding="utf-8")))


def read_shipped(name: str) -> dict[str, Any]:
    """The file ``configs/<name>.yaml`` as it is written."""
    return deepcopy(_parsed(name))


def shipped_defaults(name: str) -> dict[str, Any]:
    """A config such as ``"model/bags"``, on top of those of its own group that it builds on."""
    written = read_shipped(name)
    group = name.rpartition("/")[0]
    values: dict[str, Any] = {}
    for parent in written.pop("defaults", []):
        if parent != "_self_":
            values |= shipped_defaults(f"{group}/{parent}")
    return values | written
