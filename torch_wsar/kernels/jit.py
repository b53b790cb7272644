"""How every kernel is compiled: serial, without the GIL, cached, and only when first used."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numpy.typing import NDArray

from torch_wsar.kernels.cache import KernelFiles

Array = NDArray[Any]

_log = logging.getLogger("torch_wsar")
_njit: Any = numba.njit
_titles: dict[Any, str] = {}

# Numba notices a change to a function's own file only, but kernels inline one another.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]

# No fastmath: its flags would let LLVM assume away the infinities that mark impossible paths.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other compiled code calls."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that makes no arrays, and so can skip Numba's atomic reference counts."""
    return _njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small :func:`loop` into its callers."""
    return _njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


def spliced(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper whose source goes into its caller's. LLVM works on all that a compiled helper calls again."""
    return _njit(inline="always", **_OPTIONS)(function)


def kernel(title: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile an entry point; ``title`` names it in the notice shown on a cold cache."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function.__qualname__ += f"_{_SOURCES}"
        try:
            compiled = _njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # No folder is writable, so each process compiles for itself.
            compiled = _njit(**_OPTIONS)(function)
        else:
            name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
            compiled._cache._cache_file = KernelFiles(compiled.stats.cache_path, name)
        _titles[compiled] = title
        return compiled

    return decorate


class _Notice(event.Listener):
    def on_start(self, started: event.Event) -> None:
        title = _titles.get(started.data["dispatcher"])
        if title:
            _log.warning("torch_wsar: compiling the %s kernel for first use.", title)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
