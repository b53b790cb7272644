"""What all launches share: tiles, tapes, tensors in the kernels' forms, and the close of a forward pass."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torch_wsar.functional.backends import Unsuited
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Request
from torch_wsar.functional.validate import check_within
from torch_wsar.kernels import memory
from torch_wsar.kernels.gpu.edges import Graph

# A thread has this many registers only in a program of so few warps. Unless it is told that it may use them
# all, the assembler spills a few to fit more programs side by side.
_MOST_REGISTERS, _MOST_WARPS = 255, 8
_THREADS_IN_A_WARP = 32
#: The numbers of a tile that a thread is given. Steps wait on one another, so they are kept short. A kernel
#: with many tiles alive at once takes fewer, to keep them all in registers.
PER_THREAD, FEWER_PER_THREAD = 4, 2


def padded(size: int) -> int:
    """A tile's sides are powers of two."""
    return 1 << max(size - 1, 0).bit_length()


def rows_in_tile(rows: int, row_size: int, per_thread: int = PER_THREAD) -> int:
    return min(padded(rows), max(1, _MOST_WARPS * _THREADS_IN_A_WARP * per_thread // row_size))


def warps_for(tile_size: int, per_thread: int = PER_THREAD) -> int:
    return min(_MOST_WARPS, max(1, tile_size // (_THREADS_IN_A_WARP * per_thread)))


def require_at_most(size: int, most: int, what: str) -> None:
    """Each limit keeps a kernel's tiles in registers."""
    if size > most:
        raise Unsuited(f"Triton's kernel takes at most {most:,} {what}")


def require_memory(numbers: int) -> None:
    """The host's kernels keep checkpoints or leave out states, and so go further in the same memory."""
    # Places on a tape are worked out in 32 bits.
    if 8 * numbers > memory.limit() or numbers >= 2**31:
        raise Unsuited(f"its tape on the device would pass {min(memory.limit() / 2**30, 16):g} GB")


def sums_for(request: Request, emissions: Tensor) -> str:
    if request.best:
        return "best"
    return "float64" if emissions.dtype == torch.float64 else "float32"


def launch(kernel: Any, programs: int, warps: int, device: torch.device, *arguments: Any) -> None:
    """The last argument is the kernel's ``Tile``. Each new one is compiled."""
    *others, tile = arguments
    with torch.cuda.device(device if device.type == "cuda" else -1):
        kernel[(programs,)](
            *others, tile._make(map(tl.constexpr, tile)), num_warps=warps, maxnreg=_MOST_REGISTERS
        )


def doubles(scores: Tensor) -> Tensor:
    return scores.double().contiguous()


def indices(name: str, values: Tensor, low: int, high: int) -> Tensor:
    """Checked here too, where a traced program can still read them; and in bounds even without validation."""
    check_within(name, values, low, high)
    return values.clamp(low, high).int().contiguous()


def each_at(values: Tensor, places: Tensor) -> Tensor:
    """Each sequence's entry on the second axis."""
    return values[torch.arange(len(values), device=values.device), places.long()]


def close(ends: Tensor, final: Tensor | None, request: Request) -> tuple[Tensor, Tensor]:
    """The value of a pass that leaves ``[batch, ends]`` log mass, and its gradient in that mass.

    Without ``final`` scores the value is the whole row.
    """
    if final is None:
        return ends, ends if request.upstream is None else torch.where(
            ends > NEVER, request.upstream.double(), 0.0
        )
    totals = ends + final
    if request.best:
        value, best = totals.max(1)
        weights = (torch.arange(ends.shape[1], device=ends.device) == best[:, None]).double()
    else:
        value, weights = totals.logsumexp(1), totals.softmax(1)
    return value, torch.where(value[:, None] == NEVER, 0.0, weights)


def path_of(chosen: Tensor) -> Tensor:
    """``[1, batch, time]`` from the best path's gradient, which marks one entry of the last axis, or none."""
    top, state = chosen.max(2)
    return torch.where(top > 0, state, -1)[None]


def sort_edges(edges: Tensor, states: int) -> tuple[Graph, Tensor]:
    """The graph, and where each of its edges stood in ``edges``."""
    sources, targets = indices("edges", edges, 0, states - 1).long().unbind(1)
    targets, order = targets.sort(stable=True)
    sources = sources[order]
    ascending, by_source = sources.sort(stable=True)
    state = torch.arange(states + 1, device=edges.device)
    incoming, outgoing = (torch.searchsorted(ends.contiguous(), state).int() for ends in (targets, ascending))
    return Graph(incoming, sources.int(), outgoing, by_source.int()), order


def slots_for(edges: int, states: int) -> int:
    """How many of a state's edges to take at once: as many as it has on average, if they fit."""
    return rows_in_tile(math.ceil(edges / states), padded(states))
