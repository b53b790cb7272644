"""Decoding and scoring run on the CPU in float32, wherever a task is. Only its encoder stays put."""

import copy
from collections.abc import Callable
from functools import wraps
from itertools import chain
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_STAY = ("encoder", "front_end", "filter", "metrics", "losses")


def _hosted(tensor: Tensor) -> Tensor:
    return tensor.cpu().float() if tensor.is_floating_point() else tensor.cpu()


def _first_tensor(task: nn.Module) -> Tensor:
    tensors = (one for one in chain(task.parameters(), task.buffers()) if one.is_floating_point())
    return next(tensors, torch.zeros(0))


def encoder_like(task: nn.Module) -> Tensor:
    """A tensor with the device and the dtype that the task's encoder takes."""
    remembered = vars(task).get("_encoder_like")
    return _first_tensor(task) if remembered is None else remembered


def host_copy(task: Model) -> Model:
    """The task itself if it is on the CPU in float32; otherwise a copy that shares its encoder."""
    first = _first_tensor(task)
    if "_encoder_like" in vars(task) or (first.is_cpu and first.dtype == torch.float32):
        return task
    host: Any = copy.copy(task)
    parts: dict[str, Any] = dict(task._modules)
    for name, part in task.named_children():
        if name not in _STAY:
            parts[name] = copy.deepcopy(part).cpu().float()
    vars(host).update(
        _modules=parts,
        _buffers={name: None if one is None else _hosted(one) for name, one in task._buffers.items()},
        _parameters={name: _hosted(one) for name, one in task.named_parameters(recurse=False)},
        _device=torch.device("cpu"),
        _dtype=torch.float32,
        _encoder_like=first.detach(),
    )
    return host


def on_host(
    method: Callable[Concatenate[Model, Arguments], Result],
) -> Callable[Concatenate[Model, Arguments], Result]:
    """Run a method that changes nothing on :func:`host_copy`, without gradients."""

    @wraps(method)
    def hosted(task: Model, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with torch.no_grad():
            return method(host_copy(task), *arguments, **options)

    return hosted
