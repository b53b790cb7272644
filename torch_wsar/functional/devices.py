"""What differs between devices. Apple's GPU has no float64, so there it is kept on the host."""

from typing import Any

import torch
from torch import Tensor

_HOST = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta"):
        return True
    if device.type == "mps":
        return False
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def precise_device(device: torch.device) -> torch.device:
    """Where float64 work on this device's tensors is done."""
    return device if has_float64(device) else _HOST


def precise(values: Tensor) -> Tensor:
    """In float64, on the host if need be. It is differentiable."""
    return values.to(precise_device(values.device)).double()


def like(values: Tensor, other: Tensor) -> Tensor:
    """``values.to(other)``, in an order that never shows float64 to a device that lacks it."""
    if other.dtype == torch.float64:
        return values.to(other.device).double()
    return values.to(other.dtype).to(other.device)


def upload(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers of the host's. An ordinary copy to a GPU would wait for all that it has yet to do."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return torch.as_tensor(values, dtype=dtype, device=device).contiguous()
    pinned = torch.as_tensor(values, dtype=dtype, device=_HOST).contiguous().pin_memory()
    return pinned.to(device, non_blocking=True)


def pick(scores: Tensor, index: Tensor) -> Tensor:
    """``scores.gather(1, index)``. On a GPU that would sum its gradient in an order that varies."""
    if scores.is_cpu:
        return scores.gather(1, index)
    return scores[torch.arange(len(scores), device=scores.device)[:, None], index]


def assign(parameter: Tensor, values: Tensor) -> None:
    parameter.copy_(like(values, parameter))


def drawing_device(generator: torch.Generator | None, values: Tensor) -> torch.device:
    """Where random numbers for these values are drawn: a generator serves its own device alone."""
    return values.device if generator is None else generator.device


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def as_seconds(times: Tensor) -> Tensor:
    """Times from the start of a sequence stay where they are: float32 tells eight million samples apart."""
    return times.to(widest_dtype(times.device))
