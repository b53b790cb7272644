"""The way back along a segment tape that gives a sample."""

import numpy as np

from torch_wsar.kernels.access import at, store
from torch_wsar.kernels.boxes import Boxes, Reach
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, kernel, spliced
from torch_wsar.kernels.lattice import Lattice, lattice_of
from torch_wsar.kernels.segment_return import closing_shares
from torch_wsar.kernels.segment_tables import (
    Model,
    Scores,
    Shape,
    Tables,
    duration_slot,
    make_tables,
    sequence_of,
    shape_of,
)
from torch_wsar.kernels.segment_tape import Tape, forward, newest_opened
from torch_wsar.kernels.simd import width, zeros
from torch_wsar.kernels.wide import scaled


@helper
def _draw_reports(
    ending: bool,
    cell: int,
    c: int,
    model: Model,
    lattice: Lattice,
    shape: Shape,
    tape: Tape,
    stream: tuple[int, int],
    made: Array,
) -> int:
    types, (seed, counter) = len(model.at_end), stream
    for kind in range(types - 1, -1, -1):
        share = tape.reported[1][(cell * types + kind) * shape.pitch + c]
        if model.at_end[kind] == ending and uniform(seed, counter + kind) < share:
            made[kind], cell = True, lattice.below[cell, kind]
    return cell


@helper
def _duration_shares(
    cell: int, c: int, count: int, lattice: Lattice, shape: Shape, tables: Tables, tape: Tape, shares: Array
) -> None:
    """Of a segment beyond its limit, and then of each length from ``count`` down to 1."""
    lane, i = c % shape.period, cell * shape.pitch + c
    newest = newest_opened(cell, c - lane, lattice, shape, zeros(shares)) + lane
    shares[0], shortest = tape.long_share[i] if tables.has_tail else 0.0, duration_slot(c, 0, shape)
    for age in range(count):
        j, d = newest - age * shape.period, shortest - age * shape.period
        gap = at(tape.opened[1], j) + at(tables.durations[1], d) - tape.spanned[1][i]
        store(
            shares,
            count - age,
            scaled(at(tape.opened[0], j) * at(tables.durations[0], d), gap) * tape.spanned[0][i],
        )


@helper
def _draw_source(
    cell: int,
    before: int,
    c: int,
    model: Model,
    shape: Shape,
    tables: Tables,
    tape: Tape,
    shares: Array,
    u: float,
) -> int:
    lanes, i = width(zeros(shares)), cell * shape.pitch + c
    low, high = model.into.starts[c // lanes], model.into.starts[c // lanes + 1]
    for e in range(low, high):
        source, slot = before * shape.pitch + model.into.shared[e], e * lanes + c % lanes
        gap = tables.into[1][slot] + tape.closed[1][source] - tape.entered[1][i]
        shares[e - low] = scaled(tables.into[0][slot] * tape.closed[0][source], gap) * tape.entered[0][i]
    return int(model.into.shared[low + choose(shares, 0, 1, high - low, u)])


@spliced
def _draw(
    scores: Scores, model: Model, lattice: Lattice, seeds: Array, paths: Array, begins: Array, made: Array
) -> None:
    """For each seed: every frame's label, whether it begins a segment, and the reports it made."""
    zero, frames, cells = zeros(scores.emissions), len(scores.emissions), len(lattice.age)
    shape = shape_of(scores, zero)
    tables = make_tables(scores, model, shape, zero)
    tape = forward(scores, model, lattice, shape, tables)
    _, closing = closing_shares(tape, scores.final, (cells - 1) * shape.pitch)
    shares, slots = np.empty(scores.durations.shape[1] + len(scores.edges) + 1), len(model.at_end) + 3
    for n in range(len(seeds)):
        seed, t, cell = seeds[n], frames - 1, cells - 1
        c = choose(closing, 0, 1, shape.labels, uniform(seed, frames * slots))
        while c >= 0:
            stream = seed, t * slots + 3
            cell = _draw_reports(np.bool_(True), cell, c, model, lattice, shape, tape, stream, made[n, t])
            limit = model.limits[c]
            count = min(int(tape.window[t * shape.pitch + c]), lattice.age[cell] + 1, limit)
            _duration_shares(cell, c, count, lattice, shape, tables, tape, shares)
            option = choose(shares, 0, 1, count + 1, uniform(seed, t * slots))
            length = count + 1 - option
            if option == 0:
                length, older = limit + 1, cell
                while (
                    uniform(seed, (t - length + limit + 1) * slots + 1)
                    >= tape.passed[1][older * shape.pitch + c]
                    and tape.passed[0][older * shape.pitch + c] > 0
                ):
                    length, older = length + 1, lattice.previous[older]
            for step in range(length):
                paths[n, t - step] = c
                cell = lattice.previous[cell] if step > 0 else cell
            t -= length - 1
            begins[n, t], stream = True, (seed, t * slots + 3)
            cell = _draw_reports(np.bool_(False), cell, c, model, lattice, shape, tape, stream, made[n, t])
            if t == 0:
                break
            before = lattice.previous[cell]
            c = _draw_source(
                cell, before, c, model, shape, tables, tape, shares, uniform(seed, t * slots + 2)
            )
            t, cell = t - 1, before


@kernel("segment sampling")
def draw(
    first: int,
    last: int,
    scores: Scores,
    model: Model,
    reach: Reach,
    boxes: Boxes,
    seeds: Array,
    paths: Array,
    begins: Array,
    made: Array,
) -> None:
    """The last four arrays begin ``[batch, samples]``."""
    for b in range(first, last):
        if boxes.cells[b] > 0:
            one, lattice = sequence_of(scores, b, reach.lengths[b]), lattice_of(boxes, reach, b)
            _draw(one, model, lattice, seeds[b], paths[b], begins[b], made[b])
