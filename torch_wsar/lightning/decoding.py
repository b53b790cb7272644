"""What a module says of one sequence."""

import copy
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_wsar.arrays import runs

Heads = TypeVar("Heads", bound=nn.Module)


class Bout(NamedTuple):
    """Times are seconds from the first sample, or samples if the module has no ``rate``."""

    start: float
    end: float
    activity: int
    repetitions: int | None = None  #: In a set, or the events in a bout of them.


class Decoded(NamedTuple):
    probabilities: Tensor  #: ``[frames, activities]``
    segments: list[Bout]
    events: list[Bout]  #: Which end as they start; or a set's repetitions.


def bouts_in(flags: Tensor, step: float) -> list[Bout]:
    """Each run of ``[frames, activities]`` flags, in the order of time."""
    return sorted(
        Bout(first * step, last * step, activity)
        for activity, column in enumerate(flags.numpy(force=True).T)
        for first, last in runs(column).tolist()
    )


def hosted(heads: Heads) -> Heads:
    """On the CPU in float32, where decoding runs: themselves, or else a copy."""
    tensors = [one for one in (*heads.parameters(), *heads.buffers()) if one.is_floating_point()]
    if all(one.is_cpu and one.dtype == torch.float32 for one in tensors):
        return heads
    return copy.deepcopy(heads).cpu().float()
