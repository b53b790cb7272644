"""Base classes that both ``pytorch_lightning.Trainer`` and ``lightning.Trainer`` accept.

The two packages are copies of one another, and each Trainer refuses the other's classes. Where both
are installed, these inherit from both.
"""

import inspect
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytorch_lightning


class _EitherMethod:
    """A method that both packages have, taken from the one whose Trainer is in charge.

    A Trainer tells whether a hook is overridden by comparing it with its own package's, so plain
    inheritance would make every hook look overridden to one of them.
    """

    def __init__(self, standalone: Any, unified: Any, unified_trainer: type) -> None:
        self.standalone, self.unified, self.unified_trainer = standalone, unified, unified_trainer

    def __get__(self, instance: Any, owner: type) -> Any:
        state = getattr(instance, "__dict__", {})
        trainer = state.get("_trainer", state.get("trainer"))  # A module's, or a data module's.
        method = self.unified if isinstance(trainer, self.unified_trainer) else self.standalone
        return method.__get__(instance, owner)


def _unified_package() -> ModuleType | None:
    try:
        return import_module("lightning.pytorch")
    except ImportError:
        return None


def _either(name: str, package: ModuleType | None) -> Any:
    standalone = getattr(pytorch_lightning, name)
    if package is None:
        return standalone
    unified = getattr(package, name)
    methods: dict[str, Any] = {"__module__": __name__}
    for attribute in dir(standalone):
        ours = inspect.getattr_static(standalone, attribute)
        theirs = inspect.getattr_static(unified, attribute, ours)
        if inspect.isfunction(ours) and ours is not theirs and not attribute.startswith("__"):
            methods[attribute] = _EitherMethod(ours, theirs, package.Trainer)
    return type(name, (standalone, unified), methods)


if TYPE_CHECKING:
    LightningModule = pytorch_lightning.LightningModule
    LightningDataModule = pytorch_lightning.LightningDataModule
    Callback = pytorch_lightning.Callback
else:
    LightningModule = _either("LightningModule", _unified_package())
    LightningDataModule = _either("LightningDataModule", _unified_package())
    Callback = _either("Callback", _unified_package())
