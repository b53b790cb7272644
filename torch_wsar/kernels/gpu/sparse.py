"""A chain over any list of edges."""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.edges import Graph, advance, fan_of, retreat
from torch_wsar.kernels.gpu.sums import NEVER


class Tile(NamedTuple):
    sums: str
    states: int
    slots: int
    rows: int = 1


class Chain(NamedTuple):
    emissions: tl.tensor  #: [batch, time, columns]
    transitions: tl.tensor  #: [batch, edges]
    initial: tl.tensor  #: [batch, states]
    lengths: tl.tensor  #: [batch]
    columns: tl.tensor  #: [states]
    tape: tl.tensor  #: [batch, time, states] the log mass after each frame.


class Gradients(NamedTuple):
    last: tl.tensor  #: [batch, states] given: the posterior at the last frame.
    states: tl.tensor  #: [batch, time, states]
    transitions: tl.tensor
    scratch: tl.tensor  #: [batch, edges]


@triton.jit(do_not_specialize=["frames", "width", "edges", "states"])
def run(
    chain: Chain,
    grads: Gradients,
    graph: Graph,
    frames: tl.tensor,
    width: tl.tensor,
    edges: tl.tensor,
    states: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    state, row = tl.arange(0, tile.states)[None, :], tl.arange(0, tile.rows)
    real, entering = state < states, fan_of(graph.incoming, states, tile)
    weights = chain.transitions + b * edges
    first, last = b * frames, b * frames + tl.load(chain.lengths + b) - 1
    if grads is None:
        emissions = chain.emissions + tl.load(chain.columns + state, real, 0)
        mass = tl.load(chain.initial + b * states + state, real, NEVER)
        tl.store(chain.tape + first * states + state, mass + tl.load(emissions + first * width, real), real)
        frame = first + 1
        while frame <= last:
            emitted = tl.load(emissions + frame * width, real)
            tl.debug_barrier()
            mass = advance(
                (graph, entering, weights, chain.tape + (frame - 1) * states + row, row == 0), tile
            )
            tl.store(chain.tape + frame * states + state, mass + emitted, real)
            frame += 1
    else:
        leaving = fan_of(graph.outgoing, states, tile)
        uses, scratch = grads.transitions + b * edges, grads.scratch + b * edges
        posterior = tl.load(grads.last + b * states + state, real, 0.0)
        frame = last
        while frame > first:
            tl.store(grads.states + frame * states + state, posterior, real)
            step = graph, entering, weights, chain.tape + (frame - 1) * states + row, row == 0
            posterior = retreat(step, posterior, leaving, uses, scratch, tile)
            frame -= 1
        tl.store(grads.states + first * states + state, posterior, real)
