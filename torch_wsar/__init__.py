"""Weakly supervised activity recognition in PyTorch.

``train`` and ``load`` give a ``Model``. ``torch_wsar.functional`` has the dynamic programs, ``torch_wsar.nn``
the modules built on them, and ``torch_wsar.lightning`` their training. Each is imported only when it is
wanted, so that one does not load the others' dependencies.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_wsar.api.model import Model, load
    from torch_wsar.api.results import Results
    from torch_wsar.api.training import prepare, train

__version__ = "0.1.0"
__all__ = ["Model", "Results", "__version__", "load", "prepare", "train"]
_HOMES = {"Model": "model", "load": "model", "Results": "results", "prepare": "training", "train": "training"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torch_wsar' has no attribute {name!r}")
    return getattr(import_module(f"torch_wsar.api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
