"""A chain whose moves make a rectangle, so that its state stays in registers.

``moves[i, j]`` scores a step into state j. In a "dense" chain it comes from state i, and in a "ring" or a
"ladder" from the state i places before j. A ladder does not wrap round, its states read any columns of the
emissions, and each frame allows one band of them.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.sums import NEVER, log_sum, shares


class Tile(NamedTuple):
    sums: str
    kind: str
    moves: int
    states: int


class Chain(NamedTuple):
    emissions: tl.tensor  #: [batch, time, columns]
    moves: tl.tensor  #: [batch, moves, states]
    initial: tl.tensor  #: [batch, states]
    lengths: tl.tensor  #: [batch]
    columns: tl.tensor  #: [batch, states] for a ladder, as are the next two.
    low: tl.tensor  #: [batch, time] the first state of the band,
    high: tl.tensor  #: and the one after its last.
    tape: tl.tensor  #: [batch, time, states] the log mass after each frame.


class Gradients(NamedTuple):
    last: tl.tensor  #: [batch, states] given: the posterior at the last frame.
    states: tl.tensor  #: [batch, time, states]
    moves: tl.tensor


@triton.jit
def _emitted(
    chain: Chain, frame: tl.tensor, column: tl.tensor, mask: tl.tensor, width: tl.tensor, tile: tl.constexpr
) -> tl.tensor:
    scores = tl.load(chain.emissions + frame * width + column, mask, NEVER)
    if tile.kind == "ladder":
        state = tl.arange(0, tile.states)
        allowed = (state >= tl.load(chain.low + frame)) & (state < tl.load(chain.high + frame))
        scores = tl.where(allowed, scores, NEVER)
    return scores


@triton.jit
def _pick(values: tl.tensor, index: tl.tensor, tile: tl.constexpr) -> tl.tensor:
    picked = tl.gather(tl.ravel(values), tl.ravel(index), 0)
    return tl.reshape(picked, [tile.moves, tile.states])


@triton.jit(do_not_specialize=["frames", "width", "moves", "states"])
def run(
    chain: Chain,
    grads: Gradients,
    frames: tl.tensor,
    width: tl.tensor,
    moves: tl.tensor,
    states: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    state, move = tl.arange(0, tile.states), tl.arange(0, tile.moves)[:, None]
    real = state < states
    listed = (move < moves) & real[None, :]
    slot = b * moves * states + move * states + state[None, :]
    weights = tl.load(chain.moves + slot, listed, NEVER)
    if tile.kind == "ladder":
        weights = tl.where(state[None, :] >= move, weights, NEVER)
    source = move if tile.kind == "dense" else (state[None, :] + move * (states - 1)) % states
    first, last = b * frames, b * frames + tl.load(chain.lengths + b) - 1

    # Both loops load a frame ahead, so that no step waits for memory.
    if grads is None:
        column = tl.load(chain.columns + b * states + state, real, 0) if tile.kind == "ladder" else state
        mass = tl.load(chain.initial + b * states + state, real, NEVER)
        mass += _emitted(chain, first, column, real, width, tile)
        tl.store(chain.tape + first * states + state, mass, real)
        frame = first + 1
        emitted = _emitted(chain, tl.minimum(frame, last), column, real, width, tile)
        while frame <= last:
            upcoming = _emitted(chain, tl.minimum(frame + 1, last), column, real, width, tile)
            before = mass[:, None] if tile.kind == "dense" else _pick(mass, source, tile)
            mass = log_sum(before + weights, 0, tile.sums) + emitted
            tl.store(chain.tape + frame * states + state, mass, real)
            emitted = upcoming
            frame += 1
    else:
        posterior = tl.load(grads.last + b * states + state, real, 0.0)
        uses = tl.zeros([tile.moves, tile.states], tl.float64)
        frame = last
        before = tl.load(chain.tape + tl.maximum(frame - 1, first) * states + source, source < states, NEVER)
        while frame > first:
            tl.store(grads.states + frame * states + state, posterior, real)
            row = tl.maximum(frame - 2, first) * states
            upcoming = tl.load(chain.tape + row + source, source < states, NEVER)
            flows = shares(before + weights, move, 0, tile.sums) * posterior[None, :]
            uses += flows
            if tile.kind == "dense":
                posterior = tl.sum(flows, 1)
            else:
                target = move * tile.states + (state[None, :] + move) % states
                posterior = tl.where(real, tl.sum(_pick(flows, target, tile), 0), 0.0)
            before = upcoming
            frame -= 1
        tl.store(grads.states + first * states + state, posterior, real)
        tl.store(grads.moves + slot, uses, listed)
