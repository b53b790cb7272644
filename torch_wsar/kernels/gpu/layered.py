"""Counts and bags: the layered chain of ``kernels.layered``, a few layers at a time.

The tape holds the log mass that is about to emit each frame. After a sequence's last frame every transition
scores zero, so that each state's entry is then its whole layer's mass.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.sums import NEVER, log_add, log_sum, shares, split


class Tile(NamedTuple):
    sums: str
    layers: int
    states: int


class Layered(NamedTuple):
    emissions: tl.tensor  #: [batch, time, 2, states] for a negative and a positive frame.
    transitions: tl.tensor  #: [batch, states, states]
    table: tl.tensor  #: [batch, 2, 2, layers] for staying and for moving up, by sign.
    lengths: tl.tensor  #: [batch]
    tape: tl.tensor  #: [batch, time + 1, layers, states], given at the first frame and otherwise -inf.


class Gradients(NamedTuple):
    #: [batch, 2, 2, layers, states] what stayed in each layer and what moved into it, for two frames in
    #: turn. The first is given, as the gradient of the tape's last entry.
    flows: tl.tensor
    emissions: tl.tensor
    transitions: tl.tensor
    tilt: tl.tensor  #: [batch] each positive frame's expected score for staying in its layer, summed.


@triton.jit
def _emit(
    table: tl.tensor,
    mass: tl.tensor,
    emitted: tl.tuple,
    real: tl.tensor,
    layers: tl.tensor,
    sums: tl.constexpr,
) -> tl.tuple:
    """For one kind of move: the log mass after a frame of either sign, and the score of each sign."""
    negative = emitted[0] + tl.load(table, real, NEVER)
    positive = emitted[1] + tl.load(table + layers, real, NEVER)
    return mass + log_add(negative, positive, sums), negative, positive


@triton.jit(do_not_specialize=["frames", "layers", "shift", "states"])
def run(
    chain: Layered,
    grads: Gradients,
    frames: tl.tensor,
    layers: tl.tensor,
    shift: tl.tensor,
    states: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, tile.states)[None, :]
    source, target = state[:, :, None], state[:, None, :]
    pair, paired = source * states + target, (source < states) & (target < states)
    length, size = tl.load(chain.lengths + b), layers * states
    uses = tl.zeros([1, tile.states, tile.states], tl.float64)
    tilt = tl.zeros([tile.layers], tl.float64)
    done = 0
    while done < length:
        t = done if grads is None else length - 1 - done
        frame, tape = (b * frames + t) * 2 * states, chain.tape + (b * (frames + 1) + t) * size
        emitted = (
            tl.load(chain.emissions + frame + state, state < states, NEVER),
            tl.load(chain.emissions + frame + states + state, state < states, NEVER),
        )
        weights = tl.load(
            chain.transitions + b * states * states + pair, tl.where(t < length - 1, paired, False), 0.0
        )
        negatives, positives = tl.zeros([tile.states], tl.float64), tl.zeros([tile.states], tl.float64)
        # Layers that nothing can have reached are skipped, and are left out of the frame before as well.
        reached, first = tl.minimum(layers, (t + 2) * shift), 0
        while first < reached:
            layer = first + tl.arange(0, tile.layers)[:, None]
            real, place = (layer < reached) & (state < states), layer * states + state
            table = chain.table + b * 4 * layers + layer
            here = tl.load(tape + place, real, NEVER)
            below = tl.load(tape + place - shift * states, real & (layer >= shift), NEVER)
            stayed = _emit(table, here, emitted, layer < reached, layers, tile.sums)
            moved = _emit(table + 2 * layers, below, emitted, layer < reached, layers, tile.sums)
            terms = log_add(stayed[0], moved[0], tile.sums)[:, :, None] + weights
            if grads is None:
                tl.store(tape + size + place, log_sum(terms, 1, tile.sums), real)
            else:
                later = grads.flows + (b * 2 + done % 2) * 2 * size
                arrived = tl.load(later + place, real, 0.0)
                arrived += tl.load(
                    later + size + place + shift * states, real & (layer + shift < layers), 0.0
                )
                flows = shares(terms, source, 1, tile.sums) * arrived[:, None, :]
                if t < length - 1:
                    uses += tl.sum(flows, 0)[None, :, :]
                staying, moving = split(tl.sum(flows, 2), stayed[0], moved[0], tile.sums)
                now = grads.flows + (b * 2 + 1 - done % 2) * 2 * size
                tl.store(now + place, staying, real)
                tl.store(now + size + place, moving, real)
                of_staying = split(staying, stayed[1], stayed[2], tile.sums)
                of_moving = split(moving, moved[1], moved[2], tile.sums)
                negatives += tl.sum(of_staying[0] + of_moving[0], 0)
                positives += tl.sum(of_staying[1] + of_moving[1], 0)
                slope = tl.load(table + layers, layer < reached, 0.0)
                tilt += tl.sum((of_staying[1] + of_moving[1]) * tl.where(slope > NEVER, slope, 0.0), 1)
            first += tile.layers
        if grads is not None:
            tl.store(grads.emissions + frame + state, negatives[None, :], state < states)
            tl.store(grads.emissions + frame + states + state, positives[None, :], state < states)
        tl.debug_barrier()
        done += 1
    if grads is not None:
        tl.store(grads.transitions + b * states * states + pair, uses, paired)
        tl.store(grads.tilt + b, tl.sum(tilt, 0))
