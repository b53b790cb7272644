"""A posterior over states as one over the columns that they read. A scatter's order of sums would vary."""

from typing import NamedTuple

import triton
import triton.language as tl


class Tile(NamedTuple):
    frames: int
    states: int


@triton.jit(do_not_specialize=["frames", "states", "width"])
def run(
    posterior: tl.tensor,
    columns: tl.tensor,
    summed: tl.tensor,
    frames: tl.tensor,
    states: tl.tensor,
    width: tl.tensor,
    tile: tl.constexpr,
) -> None:
    """``[batch, time, states]`` to ``[batch, time, width]``. A program takes some frames of a sequence."""
    blocks = tl.cdiv(frames, tile.frames)
    b = (tl.program_id(0) // blocks).to(tl.int64)
    t = tl.program_id(0) % blocks * tile.frames + tl.arange(0, tile.frames)
    state, frame = tl.arange(0, tile.states)[None, :], b * frames + t
    read = tl.load(columns + b * states + state, state < states, -1)
    values = tl.load(
        posterior + frame[:, None] * states + state, (t < frames)[:, None] & (state < states), 0.0
    )
    column = 0
    while column < width:
        tl.store(
            summed + frame * width + column, tl.sum(tl.where(read == column, values, 0.0), 1), t < frames
        )
        column += 1
