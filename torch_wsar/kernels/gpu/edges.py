"""One step along a list of edges, for several rows of states at once.

Each state takes its edges ``tile.slots`` at a time. How many it has is read on the device, so the host need
not wait to learn it. Tiles are ``[rows, states, slots]``.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.sums import NEVER, add_to, to_log, weigh

_NO_EDGE = tl.constexpr(2**31 - 1)


class Graph(NamedTuple):
    """Edges are numbered in the order of their targets."""

    incoming: tl.tensor  #: [states + 1] each state's first edge.
    sources: tl.tensor  #: [edges]
    outgoing: tl.tensor  #: [states + 1] each state's first place in ``by_source``.
    by_source: tl.tensor  #: [edges]


class Fan(NamedTuple):
    """The edges that enter each state, or that leave it."""

    first: tl.tensor
    end: tl.tensor
    most: tl.tensor


@triton.jit
def fan_of(starts: tl.tensor, states: tl.tensor, tile: tl.constexpr) -> Fan:
    state = tl.arange(0, tile.states)
    first, end = tl.load(starts + state, state < states, 0), tl.load(starts + state + 1, state < states, 0)
    return Fan(first, end, tl.max(end - first, 0))


@triton.jit
def _slots(fan: Fan, slot: tl.tensor, tile: tl.constexpr) -> tl.tuple:
    edge = fan.first[None, :, None] + slot + tl.arange(0, tile.slots)[None, None, :]
    return edge, edge < fan.end[None, :, None]


@triton.jit
def _terms(step: tl.tuple, slot: tl.tensor, tile: tl.constexpr) -> tl.tuple:
    graph, fan, weights, rows, alive = step
    edge, real = _slots(fan, slot, tile)
    source = tl.load(graph.sources + edge, real, 0)
    mass = tl.load(rows[:, None, None] + source, alive[:, None, None] & real, NEVER)
    return mass + tl.load(weights + edge, real, NEVER), edge, real


@triton.jit
def _tally(terms: tl.tensor, edge: tl.tensor, top: tl.tensor, tile: tl.constexpr) -> tl.tensor:
    if tile.sums == "best":
        tally = tl.min(tl.where(terms == top[:, :, None], edge, _NO_EDGE), 2)
    else:
        tally = tl.sum(weigh(terms, top[:, :, None], tile.sums).to(tl.float64), 2)
    return tally


@triton.jit
def _survey(step: tl.tuple, tile: tl.constexpr) -> tl.tuple:
    """Each state's largest term; and its summed weight beside that, or for the best path its edge."""
    most = step[1].most
    first_terms, first_edges, _ = _terms(step, 0, tile)
    top = tl.max(first_terms, 2)
    slot = tl.full([], tile.slots, tl.int32)
    while slot < most:
        top = tl.maximum(top, tl.max(_terms(step, slot, tile)[0], 2))
        slot += tile.slots
    tally = _tally(first_terms, first_edges, top, tile)
    slot = tl.full([], tile.slots, tl.int32)
    while slot < most:
        terms, edge, _real = _terms(step, slot, tile)
        more = _tally(terms, edge, top, tile)
        tally = tl.minimum(tally, more) if tile.sums == "best" else tally + more
        slot += tile.slots
    return top, tally


@triton.jit
def advance(step: tl.tuple, tile: tl.constexpr) -> tl.tensor:
    """``[rows, states]`` the log mass that arrives.

    ``step`` is the graph, its incoming fan, the address of the edges' scores, the address of each row's log
    mass, and whether each row exists.
    """
    top, tally = _survey(step, tile)
    if tile.sums == "float32":
        top = to_log(top, tally.to(tl.float32))
    elif tile.sums == "float64":
        top = to_log(top, tally)
    return top


@triton.jit
def retreat(
    step: tl.tuple,
    arrived: tl.tensor,
    leaving: Fan,
    uses: tl.tensor,
    scratch: tl.tensor,
    tile: tl.constexpr,
) -> tl.tensor:
    """The gradient of the mass that set out, given that of what ``arrived``. Each edge's goes to ``uses``.

    ``scratch`` has ``[edges, tile.rows]`` numbers, through which targets pass the flows to sources.
    """
    row = tl.arange(0, tile.rows)[:, None, None]
    top, tally = _survey(step, tile)
    if tile.sums != "best":
        arrived = arrived / tl.maximum(tally, 1.0)
    slot = 0
    while slot < step[1].most:
        terms, edge, real = _terms(step, slot, tile)
        if tile.sums == "best":
            flows = tl.where(edge == tally[:, :, None], arrived[:, :, None], 0.0)
        else:
            flows = weigh(terms, top[:, :, None], tile.sums) * arrived[:, :, None]
        tl.store(scratch + edge * tile.rows + row, flows, real)
        add_to(uses + edge, tl.sum(flows, 0)[None, :, :], real)
        slot += tile.slots
    set_out = tl.zeros([tile.rows, tile.states], tl.float64)
    slot = 0
    while slot < leaving.most:
        place, listed = _slots(leaving, slot, tile)
        own = tl.load(step[0].by_source + place, listed, 0)
        set_out += tl.sum(tl.load(scratch + own * tile.rows + row, listed, 0.0), 2)
        slot += tile.slots
    tl.debug_barrier()
    return set_out
