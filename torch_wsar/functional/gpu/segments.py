"""Segments and timestamps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.functional.devices import upload
from torch_wsar.functional.gpu.launching import (
    FEWER_PER_THREAD,
    close,
    doubles,
    each_at,
    indices,
    launch,
    padded,
    path_of,
    require_at_most,
    require_memory,
    rows_in_tile,
    slots_for,
    sort_edges,
    sums_for,
    warps_for,
)
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Inputs, Request
from torch_wsar.functional.segment_program import ReportType, SegmentScores, unpack_sizes
from torch_wsar.functional.validate import check_within
from torch_wsar.kernels.gpu import segments
from torch_wsar.kernels.segments import IMPOSSIBLE

MOST_LABELS, MOST_WINDOW = 512, 1024


class _Lattice(NamedTuple):
    """A cell's number has one digit for each type of report."""

    types: list[ReportType]
    order: list[int]  #: The types as the kernel lists them.

    @property
    def sides(self) -> list[int]:
        return [kind.columns + 1 for kind in self.types]

    def stride(self, k: int) -> int:
        return math.prod(self.sides[k + 1 :])

    def table(self) -> list[tuple[int, int, int]]:
        columns = [kind.columns for kind in self.types]
        return [(sum(columns[:k]), columns[k], self.stride(k)) for k in self.order]

    def last_cell(self, first: Tensor, counts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The cell in which every report is explained, and whether the last frame has it."""
        cell, exists = torch.zeros_like(lengths), lengths > 0
        for k, kind in enumerate(self.types):
            check_within(f"reports[{k}].counts", counts[:, k], 0, kind.most)
            digit = counts[:, k] - each_at(first[:, k], lengths - 1)
            cell = cell + digit.clamp(0, kind.columns) * self.stride(k)
            exists = exists & (digit >= 0) & (digit <= kind.columns)
        return cell.long(), exists

    def matches(self, made: Tensor) -> list[Tensor]:
        """For each type, ``[batch, time, columns]`` from the kernel's ``[batch, time, types, cells]``."""
        return [
            made[:, :, self.order.index(k)].unflatten(2, (-1, side, self.stride(k))).sum((2, 4))[..., 1:]
            for k, side in enumerate(self.sides)
        ]


def run_segments(inputs: Inputs, request: Request) -> list[Tensor]:
    scores, (lengths, edges, first, counts) = SegmentScores(*inputs.scores), inputs.layout
    (batch, frames, labels), device = scores.emissions.shape, lengths.device
    limits, types = unpack_sizes(inputs.sizes, labels)
    lattice = _Lattice(types, sorted(range(len(types)), key=lambda k: types[k].at_end))
    cells, start_types = math.prod(lattice.sides), sum(not kind.at_end for kind in types)
    ages, slots = padded(max(limits)), slots_for(len(edges), labels)
    require_at_most(labels, MOST_LABELS, "labels")
    require_at_most(padded(labels) * ages, MOST_WINDOW, "labels times durations, each made a power of two")
    shape = batch, frames, len(types) + 3, cells, labels
    require_memory(2 * math.prod(shape))

    lengths, (graph, order) = indices("lengths", lengths, 1, frames), sort_edges(edges, labels)
    listed = upload(lattice.order, torch.int64, device)
    model = segments.Model(
        emissions=scores.emissions.masked_fill(scores.emissions < IMPOSSIBLE, NEVER).contiguous(),
        starts=scores.starts.contiguous(),
        ends=scores.ends.contiguous(),
        transitions=doubles(scores.transitions[:, order]),
        initial=doubles(scores.initial),
        durations=doubles(scores.durations),
        tail=doubles(scores.tail),
        hit=doubles(scores.hit[:, listed]),
        miss=doubles(scores.miss[:, listed]),
        match=scores.match.contiguous(),
        lengths=lengths,
        limits=upload(limits, torch.int32, device),
        types=upload(lattice.table(), torch.int32, device),
        first=pad(first[:, listed], (1, 0)).int().contiguous(),
        tape=scores.emissions.new_empty(shape, dtype=torch.float64),
    )
    row_size = padded(labels) * max(ages, slots)
    sums = sums_for(request, scores.emissions)
    tile = segments.Tile(sums, rows_in_tile(cells, row_size, FEWER_PER_THREAD), padded(labels), slots, ages)

    def run(grads: segments.Gradients | None) -> None:
        longest, columns = scores.durations.shape[2], scores.match.shape[2]
        sizes = frames, labels, len(edges), longest, columns, cells, len(types), start_types
        launch(
            segments.run,
            batch,
            warps_for(tile.rows * row_size, FEWER_PER_THREAD),
            device,
            model,
            grads,
            graph,
            *sizes,
            tile,
        )

    run(None)
    cell, exists = lattice.last_cell(first, counts, lengths)
    end = torch.arange(batch, device=device), lengths.long() - 1, len(types) + 1, cell
    ends = torch.where(exists[:, None], model.tape[end], NEVER)
    value, last = close(ends, scores.final, request)
    if not request.gradients:
        return [value]

    grads = segments.Gradients(
        tape=torch.zeros_like(model.tape),
        emissions=last.new_zeros(batch, frames, labels),
        transitions=torch.zeros_like(model.transitions),
        durations=torch.zeros_like(model.durations),
        tail=torch.zeros_like(model.tail),
        hit=torch.zeros_like(model.hit),
        miss=torch.zeros_like(model.miss),
        made=last.new_zeros(batch, frames, len(types), cells),
        scratch=last.new_empty(batch, len(edges), tile.rows),
    )
    grads.tape[end] = last
    run(grads)
    starts, ends = (grads.tape[:, :, plane].sum(2) for plane in (0, start_types + 1))
    matches = lattice.matches(grads.made)
    if request.best:
        return [path_of(grads.emissions), *((chosen.sum(2) > 0)[None] for chosen in (starts, *matches))]
    as_given = listed.argsort()
    return [
        value,
        grads.emissions,
        starts,
        ends,
        grads.transitions[:, order.argsort()],
        starts[:, 0].clone(),
        last,
        grads.durations,
        grads.tail,
        grads.hit[:, as_given],
        grads.miss[:, as_given],
        torch.cat([last.new_zeros(batch, frames, 0), *matches], 2),
    ]
