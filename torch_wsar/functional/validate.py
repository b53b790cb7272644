"""Argument checks. Each error names the argument, what it was given and what it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.backends import may_wait_for
from torch_wsar.functional.logspace import clear_padding
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.scan import all_within, extent, extent_of_batch

_WORKING = (torch.float32, torch.float64)
_NO_LENGTHS = np.empty(0, np.int64)


def _making_fx() -> bool:
    """Whether ``make_fx`` is recording. In its real mode the tensors look like any others."""
    if not (torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack()):
        return False
    from torch.fx.experimental.proxy_tensor import get_proxy_mode  # Here, as it is slow to import.

    return get_proxy_mode() is not None


def readable(tensor: Tensor) -> bool:
    """Whether a tensor's values can be looked at: not while tracing, nor on the meta device."""
    if torch.compiler.is_compiling() or _making_fx():
        return False
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_meta
    return plain and not torch._C._are_functorch_transforms_active()


def may_read(tensor: Tensor) -> bool:
    """Whether to look at values that the answer can do without: not on a GPU if validation is off."""
    return readable(tensor) and may_wait_for(tensor)


def _tensor(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}.")
    return value


def check_emissions(emissions: Tensor) -> Tensor:
    """The emissions in the dtype that the op will return."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot record torch_wsar's dynamic programs. Use torch.compile or torch.export, "
            "or trace the encoder alone."
        )
    if _tensor("emissions", emissions).dim() != 3 or 0 in emissions.shape[1:]:
        raise ValueError(
            f"emissions has shape {list(emissions.shape)}, but must be [batch, time, states] "
            "with at least one frame and one state."
        )
    if not emissions.is_floating_point():
        raise TypeError(f"emissions must hold floating-point scores, not {emissions.dtype}.")
    return emissions if emissions.dtype in _WORKING else emissions.float()


def check_scores(name: str, value: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Scores of ``shape``, or one set for each sequence; zeros for None."""
    if value is None:
        return like.new_zeros(shape)
    if _tensor(name, value).shape != shape and value.shape != (like.shape[0], *shape):
        raise ValueError(
            f"{name} has shape {list(value.shape)}, but emissions of shape {list(like.shape)} "
            f"need {list(shape)} or {[like.shape[0], *shape]}."
        )
    if value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but emissions is on {like.device}.")
    return value if value.dtype == like.dtype else value.to(like.dtype)


def check_whole(name: str, value: Any, batch: int, device: torch.device) -> Tensor:
    """One whole number for each sequence."""
    value = torch.as_tensor(value, device=device)
    if value.shape != (batch,):
        raise ValueError(f"{name} has shape {list(value.shape)}, but the batch needs [{batch}].")
    if value.is_floating_point() and may_read(value) and not bool((value == value.round()).all()):
        raise ValueError(f"{name} must hold whole numbers, but holds {value.tolist()[:8]}.")
    return value.long()


def check_lengths(lengths: Tensor | None, emissions: Tensor) -> Tensor:
    batch, frames = emissions.shape[:2]
    if lengths is None:
        return torch.full((batch,), frames, device=emissions.device)
    lengths = check_whole("lengths", lengths, batch, emissions.device)
    check_within("lengths", lengths, 1, frames)
    return lengths


def check_edges(edges: Tensor, states: int, device: torch.device) -> Tensor:
    edges = torch.as_tensor(edges, device=device)
    if edges.dim() != 2 or edges.shape[1] != 2 or edges.is_floating_point():
        raise ValueError(
            f"edges is {edges.dtype} of shape {list(edges.shape)}, but must be [edges, 2] integers: "
            "a source and a target in each row."
        )
    edges = edges.long()
    check_within("edges", edges, 0, states - 1)
    return edges


def check_within(name: str, value: Tensor, low: int, high: int) -> None:
    if may_read(value):
        require_within(name, to_array(value), low, high)


def check_numbers(name: str, value: Tensor, lengths: Tensor | None = None) -> None:
    if not may_read(value):
        return
    # Scores are copied from a device only to find the one at fault.
    if value.is_cpu or not (clear_padding(value.detach(), lengths) < np.inf).all():
        require_numbers(name, to_array(value), None if lengths is None else to_array(lengths))


def require_untraced() -> None:
    if not torch.compiler.is_compiling() and _making_fx():
        raise RuntimeError(
            "Best paths, samples, filtering and self-similarity cannot be traced, as the graph would hold "
            "this one answer for every input. Call them outside the traced function."
        )


def to_arrays(tensors: Sequence[Tensor]) -> list[Array]:
    """On the host. Whatever is worked out from them is hidden from a tracer."""
    require_untraced()
    recording = torch.is_grad_enabled()
    arrays = []
    for tensor in tensors:
        # Forcing takes four calls into torch, which shows on a small batch.
        force = not tensor.is_cpu or tensor.is_neg() or (recording and tensor.requires_grad)
        arrays.append(np.asarray(tensor.numpy(force=force), order="C"))
    return arrays


def to_array(tensor: Tensor) -> Array:
    return to_arrays([tensor])[0]


def require_within(name: str, values: Array, low: int, high: int) -> None:
    if not all_within(values.ravel(), low, high):
        bad = values[(values < low) | (values > high)].flat[0]
        raise ValueError(f"{name} holds {bad}, but must be between {low} and {high}.")


def require_numbers(name: str, values: Array, lengths: Array | None = None) -> tuple[float, float]:
    """Refuse NaN and ``+inf``, except in the padding if ``lengths`` is given. Returns their extent."""
    if lengths is None:
        lowest, highest = extent(values.ravel(), _NO_LENGTHS, 1)
    else:
        lowest, highest = extent_of_batch(values, lengths, torch.get_num_threads())
    if highest < np.inf:
        return lowest, highest
    bad = ~(values < np.inf)
    if lengths is not None:
        bad[np.arange(values.shape[1]) >= lengths[:, None]] = False
    where = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
    raise ValueError(f"{name}{where or ''} is {values[tuple(where)]}. Scores must be finite or -inf.")
