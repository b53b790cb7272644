"""Segments, and the reports that their first and last frames make.

A cell holds, for each type of report, how many have been explained, less the first that the frame can make.
A frame passes through planes of ``[cells, labels]`` log mass: what enters a segment; what is left after each
type of report on a start; what closes a segment; and what is left after each type on an end. One more plane
has the segments that have reached their label's limit, without the score of their duration.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.edges import Graph, advance, fan_of, retreat
from torch_wsar.kernels.gpu.sums import NEVER, add_to, log_add, log_sum, shares, split


class Tile(NamedTuple):
    sums: str
    rows: int  #: Of cells.
    states: int  #: Labels.
    slots: int
    ages: int


class Model(NamedTuple):
    """Types of report are listed with those on a start first."""

    emissions: tl.tensor  #: [batch, time, labels]
    starts: tl.tensor  #: [batch, time, labels]
    ends: tl.tensor  #: [batch, time, labels]
    transitions: tl.tensor  #: [batch, edges]
    initial: tl.tensor  #: [batch, labels]
    durations: tl.tensor  #: [batch, labels, longest]
    tail: tl.tensor  #: [batch, labels]
    hit: tl.tensor  #: [batch, types, labels]
    miss: tl.tensor  #: [batch, types, labels]
    match: tl.tensor  #: [batch, time, columns]
    lengths: tl.tensor  #: [batch]
    limits: tl.tensor  #: [labels]
    types: tl.tensor  #: [types, 3] its first column of ``match``, its columns, and its stride in cells.
    first: tl.tensor  #: [batch, types, 1 + time] zero, and then the report in each frame's first column.
    tape: tl.tensor  #: [batch, time, types + 3, cells, labels]


class Gradients(NamedTuple):
    """All start as zeros, but for the tape's at the end of each sequence."""

    tape: tl.tensor
    emissions: tl.tensor
    transitions: tl.tensor
    durations: tl.tensor
    tail: tl.tensor
    hit: tl.tensor
    miss: tl.tensor
    made: tl.tensor  #: [batch, time, types, cells] the chance of reaching a cell by making a report.
    scratch: tl.tensor  #: [batch, edges, tile.rows]


class Sizes(NamedTuple):
    frames: tl.tensor
    labels: tl.tensor
    edges: tl.tensor
    longest: tl.tensor
    columns: tl.tensor
    cells: tl.tensor
    types: tl.tensor
    start_types: tl.tensor


@triton.jit
def _sequence() -> tl.tensor:
    return tl.program_id(0).to(tl.int64)


@triton.jit
def _place(sizes: Sizes, t: tl.tensor, plane: tl.tensor, cell: tl.tensor) -> tl.tensor:
    """Of a cell's first label on the tape. It is in 32 bits, which saves registers."""
    return (
        ((tl.program_id(0) * sizes.frames + t) * (sizes.types + 3) + plane) * sizes.cells + cell
    ) * sizes.labels


@triton.jit
def _earlier(model: Model, sizes: Sizes, cell: tl.tensor, t: tl.tensor, then: tl.tensor) -> tl.tuple:
    """The cell that stood for the same counts at an earlier frame, or at -1, and whether there was one."""
    moved = cell + 0 * then
    exists = (moved < sizes.cells) & (then >= -1)
    kind = 0
    while kind < sizes.types:
        columns, stride = tl.load(model.types + 3 * kind + 1), tl.load(model.types + 3 * kind + 2)
        first = model.first + (_sequence() * sizes.types + kind) * (sizes.frames + 1) + 1
        passed = tl.load(first + t) - tl.load(first + tl.maximum(then, -1))
        exists &= (passed >= 0) & (cell // stride % (columns + 1) + passed <= columns)
        moved += passed * stride
        kind += 1
    return moved, exists


@triton.jit
def _enter(
    model: Model,
    grads: Gradients,
    graph: Graph,
    sizes: Sizes,
    t: tl.tensor,
    cell: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b, label = _sequence(), tl.arange(0, tile.states)[None, :]
    real = (cell < sizes.cells)[:, None] & (label < sizes.labels)
    here = _place(sizes, t, 0, cell)[:, None] + label
    moved, exists = _earlier(model, sizes, cell, t, t - 1)
    before, follows = _place(sizes, t - 1, sizes.types + 1, moved), tl.where(t > 0, exists, False)
    entering, weights = fan_of(graph.incoming, sizes.labels, tile), model.transitions + b * sizes.edges
    step = graph, entering, weights, model.tape + before, follows
    if grads is None:
        initial = tl.load(model.initial + b * sizes.labels + label, label < sizes.labels, NEVER)
        mass = tl.where((exists & (moved == 0) & (t == 0))[:, None], initial, advance(step, tile))
        mass += tl.load(model.starts + (b * sizes.frames + t) * sizes.labels + label, label < sizes.labels)
        tl.store(model.tape + here, mass, real)
    else:
        leaving, arrived = fan_of(graph.outgoing, sizes.labels, tile), tl.load(grads.tape + here, real, 0.0)
        uses, scratch = grads.transitions + b * sizes.edges, grads.scratch + b * sizes.edges * tile.rows
        closed = retreat(step, tl.where(t > 0, arrived, 0.0), leaving, uses, scratch, tile)
        tl.store(grads.tape + before[:, None] + label, closed, real & follows[:, None])


@triton.jit
def _report(
    model: Model,
    grads: Gradients,
    sizes: Sizes,
    t: tl.tensor,
    plane: tl.tensor,
    cell: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b, label = _sequence(), tl.arange(0, tile.states)[None, :]
    kind = tl.where(plane > sizes.start_types, plane - 2, plane - 1)
    column, stride = tl.load(model.types + 3 * kind), tl.load(model.types + 3 * kind + 2)
    count = (cell // stride % (tl.load(model.types + 3 * kind + 1) + 1))[:, None]
    inside, labelled = (cell < sizes.cells)[:, None], label < sizes.labels
    real, chance = inside & labelled, (b * sizes.types + kind) * sizes.labels + label
    here = _place(sizes, t, plane, cell)[:, None] + label
    same = here - sizes.cells * sizes.labels
    fewer = same - stride * sizes.labels
    match = model.match + (b * sizes.frames + t) * sizes.columns + column + count - 1
    missed = tl.load(model.tape + same, real, NEVER) + tl.load(model.miss + chance, labelled, NEVER)
    made = tl.load(model.tape + fewer, real & (count > 0), NEVER) + tl.load(
        model.hit + chance, labelled, NEVER
    )
    made += tl.load(match, inside & (count > 0), NEVER)
    if grads is None:
        tl.store(model.tape + here, log_add(missed, made, tile.sums), real)
    else:
        misses, hits = split(tl.load(grads.tape + here, real, 0.0), missed, made, tile.sums)
        add_to(grads.tape + same, misses, real)
        add_to(grads.tape + fewer, hits, real & (count > 0))
        add_to(grads.miss + chance, tl.sum(misses, 0)[None, :], labelled)
        add_to(grads.hit + chance, tl.sum(hits, 0)[None, :], labelled)
        row = ((b * sizes.frames + t) * sizes.types + kind) * sizes.cells
        tl.store(grads.made + row + cell, tl.sum(hits, 1), cell < sizes.cells)


@triton.jit
def _close(
    model: Model, grads: Gradients, sizes: Sizes, t: tl.tensor, cell: tl.tensor, tile: tl.constexpr
) -> None:
    """Tiles are ``[cells, labels, ages]``. A segment of one frame has age zero."""
    b, label = _sequence(), tl.arange(0, tile.states)[None, :]
    age, labelled = tl.arange(0, tile.ages)[None, None, :], label < sizes.labels
    real, own = (cell < sizes.cells)[:, None] & labelled, b * sizes.labels + label
    limit = tl.load(model.limits + label, labelled, 0)[:, :, None]
    lasting, oldest = (age < limit) & (age <= t), age == limit - 1
    frame = (b * sizes.frames + t) * sizes.labels
    window = label[:, :, None] - age * sizes.labels
    # Summed afresh for each frame: a difference of running sums would be spoilt by any mask before it.
    emitted = tl.cumsum(tl.load(model.emissions + frame + window, lasting, 0.0).to(tl.float64), 2)
    moved, exists = _earlier(model, sizes, cell[:, None, None], t, t - age)
    opened = _place(sizes, t - age, sizes.start_types, moved) + label[:, :, None]
    running = tl.load(model.tape + opened, exists & lasting, NEVER) + emitted

    was, existed = _earlier(model, sizes, cell[:, None], t, t - 1)
    long_before, continues = (
        _place(sizes, t - 1, sizes.types + 2, was) + label,
        tl.where(t > 0, existed & labelled, False),
    )
    outlasting = tl.load(model.tape + long_before, continues, NEVER) + tl.load(
        model.tail + own, labelled, NEVER
    )
    outlasting += tl.load(model.emissions + frame + label, labelled, NEVER)
    at_limit = tl.max(tl.where(oldest, running, NEVER), 2)
    long = log_add(at_limit, outlasting, tile.sums)

    table, duration = b * sizes.labels * sizes.longest, label[:, :, None] * sizes.longest + age
    terms = tl.where(oldest, long[:, :, None], running) + tl.load(
        model.durations + table + duration, lasting, NEVER
    )
    here = _place(sizes, t, sizes.start_types + 1, cell)[:, None] + label
    long_here = _place(sizes, t, sizes.types + 2, cell)[:, None] + label
    if grads is None:
        closed = log_sum(terms, 2, tile.sums) + tl.load(model.ends + frame + label, labelled)
        tl.store(model.tape + here, closed, real)
        tl.store(model.tape + long_here, long, real)
    else:
        flows = shares(terms, age, 2, tile.sums) * tl.load(grads.tape + here, real, 0.0)[:, :, None]
        add_to(grads.durations + table + duration, tl.sum(flows, 0)[None, :, :], lasting)
        of_long = tl.sum(tl.where(oldest, flows, 0.0), 2) + tl.load(grads.tape + long_here, real, 0.0)
        reaching, outlasted = split(of_long, at_limit, outlasting, tile.sums)
        tl.store(grads.tape + long_before, outlasted, continues)
        add_to(grads.tail + own, tl.sum(outlasted, 0)[None, :], labelled)
        flows = tl.where(oldest, reaching[:, :, None], flows)
        add_to(grads.tape + opened, flows, exists & lasting)
        covering = tl.sum(flows + tl.where(age == 0, outlasted[:, :, None], 0.0), 0)
        add_to(grads.emissions + frame + window, tl.cumsum(covering, 1, reverse=True)[None, :, :], lasting)


@triton.jit(do_not_specialize=Sizes._fields)
def run(
    model: Model,
    grads: Gradients,
    graph: Graph,
    frames: tl.tensor,
    labels: tl.tensor,
    edges: tl.tensor,
    longest: tl.tensor,
    columns: tl.tensor,
    cells: tl.tensor,
    types: tl.tensor,
    start_types: tl.tensor,
    tile: tl.constexpr,
) -> None:
    sizes = Sizes(frames, labels, edges, longest, columns, cells, types, start_types)
    steps = tl.load(model.lengths + _sequence()) * (types + 2)
    done = 0
    while done < steps:
        step = done if grads is None else steps - 1 - done
        t, plane = step // (types + 2), step % (types + 2)
        first = 0
        while first < cells:
            cell = first + tl.arange(0, tile.rows)
            if plane == 0:
                _enter(model, grads, graph, sizes, t, cell, tile)
            elif plane == start_types + 1:
                _close(model, grads, sizes, t, cell, tile)
            else:
                _report(model, grads, sizes, t, plane, cell, tile)
            first += tile.rows
        tl.debug_barrier()
        done += 1
