"""Which kernels a call takes, and whether it may wait for the device."""

import logging
import os
from collections.abc import Callable
from functools import cache
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor

Backend = Literal["auto", "portable", "triton"]
Answer = TypeVar("Answer")

_NAMES = get_args(Backend)
_SWITCH, _VALIDATION = "WSAR_BACKEND", "WSAR_VALIDATE"
_log = logging.getLogger("torch_wsar")


class Unsuited(Exception):
    """A Triton kernel cannot take this shape. The message says why."""


def check_backend(backend: Backend) -> None:
    if backend not in _NAMES:
        raise ValueError(f"backend must be 'auto', 'portable' or 'triton', not {backend!r}.")


def may_wait_for(tensor: Tensor) -> bool:
    """Whether this tensor may be read to check it or to save work, which waits for its device."""
    setting = os.environ.get(_VALIDATION) or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"{_VALIDATION} must be 0 or 1, not {setting!r}.")
    return setting == "1" or not triton_can_reach(tensor)


def _asks_for_triton(backend: Backend) -> bool:
    chosen = os.environ.get(_SWITCH) or "auto"
    if chosen not in ("auto", "triton"):
        raise ValueError(f"{_SWITCH} must be 'auto' or 'triton', not {chosen!r}.")
    return backend == "triton" or (backend == "auto" and chosen == "triton")


def triton_can_reach(tensor: Tensor) -> bool:
    if tensor.is_cpu:
        return os.environ.get("TRITON_INTERPRET") == "1"
    return tensor.is_cuda and torch.version.hip is None  # The tiles are sized for NVIDIA's registers.


@cache
def _require_triton() -> None:
    try:
        import triton

        version = tuple(map(int, triton.__version__.split(".")[:2]))
    except ImportError:
        version = ()
    if version < (3, 6):
        raise ImportError(
            "The GPU's kernels need Triton 3.6 or later. "
            f"Install the gpu extra, or leave backend and {_SWITCH} at 'auto'."
        )


@cache
def _note_host_path(name: str, reason: str) -> None:
    _log.warning("torch_wsar: the %s program runs on the host, as %s.", name, reason)


def try_triton(name: str, backend: Backend, scores: Tensor, run: Callable[[], Answer]) -> Answer | None:
    """What ``run`` gives; or None if this call is to take the host path."""
    if not (_asks_for_triton(backend) and triton_can_reach(scores) and len(scores)):
        return None
    _require_triton()
    try:
        return run()
    except Unsuited as reason:
        _note_host_path(name, str(reason))
        return None
