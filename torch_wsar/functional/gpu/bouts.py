"""Listed bouts. The host knows every sequence's cells, and so lays out the rows."""

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.bouts import BoutCounts, BoutScores, ListedBouts
from torch_wsar.functional.devices import upload
from torch_wsar.functional.gpu.launching import (
    FEWER_PER_THREAD,
    close,
    doubles,
    launch,
    padded,
    require_at_most,
    require_memory,
    rows_in_tile,
    sums_for,
    warps_for,
)
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Request
from torch_wsar.kernels.gpu import bouts

MOST_CLASSES, MOST_STAGES = 32, 16


class _Layout:
    """The tables of ``kernels.gpu.bouts.Bouts``, and how each sequence may end."""

    def __init__(self, program: ListedBouts) -> None:
        batch, ticks, classes = program.scores.emissions.shape
        self.entries = max(len(listed.items) for listed in program.listed)
        self.sequences, self.flags = np.zeros((batch, 5), np.int64), np.zeros((batch, classes), np.int64)
        self.low, self.offsets = np.zeros((2, batch, ticks + 2), np.int64)
        self.items, self.lasts = np.full((2, batch, self.entries + 1), -1)
        self.passed = np.full(self.items.shape, NEVER)
        #: ``[batch, 2, 2]`` for all entries begun and all but one, outside an entry and in it: the row within
        #: the last tick, the row on the tape, the cell, and the log-weight.
        self.last_rows, self.last_tape_rows, self.last_cells = np.zeros((3, batch, 2, 2), np.int64)
        self.last_weights = np.full((batch, 2, 2), NEVER)
        self.rows = self.cells = self.widest = 0
        for b in range(batch):
            self._add(b, program)

    def _add(self, b: int, program: ListedBouts) -> None:
        required, items, wrong, lasts, low, offsets = program.listed[b]
        ticks, count, masks, kinds = len(low), len(items), 2 ** len(required), 2 if len(items) else 1
        height, last_width = masks * kinds, offsets[-1] - offsets[-2]
        self.sequences[b] = ticks, masks, kinds, self.rows, self.cells
        self.flags[b, required] = 1 << np.arange(len(required))
        self.low[b, 1 : ticks + 1], self.offsets[b, 1 : ticks + 2] = low, offsets + 1
        self.items[b, 1 : count + 1], self.lasts[b, 1 : count + 1] = items, lasts + 1
        with np.errstate(divide="ignore"):
            log_wrong = np.log(wrong)
        self.passed[b, 2 : count + 1] = log_wrong[:-1]
        for missing in range(kinds):
            place = count - missing - low[-1]
            if 0 <= place < last_width:
                self.last_rows[b, missing] = (place + 1) * height - kinds + np.arange(2) % kinds
                self.last_cells[b, missing] = self.cells + offsets[-2] + place
                self.last_weights[b, missing, :kinds] = log_wrong[-1] if missing else 0.0
        self.last_tape_rows[b] = self.rows + (offsets[-2] + 1) * height + self.last_rows[b]
        self.rows += int(offsets[-1] + 1) * height
        self.cells += int(offsets[-1])
        self.widest = max(self.widest, int(np.diff(offsets).max()) * height)

    def by_cell(self, values: Tensor) -> Tensor:
        """Each cell's sum of ``[rows, 2]`` values, without the cell that stands before each sequence."""
        sizes = np.diff(self.sequences[:, 3], append=self.rows).tolist()
        heights = (self.sequences[:, 1] * self.sequences[:, 2]).tolist()
        parts = zip(values.split(sizes), heights, strict=True)
        return torch.cat([part.view(-1, height, 2)[1:].sum(1) for part, height in parts])


def run_bouts(program: ListedBouts, best: bool) -> BoutCounts:
    """With ``best``, the counts are those of the likeliest timeline."""
    emissions, stages, request = program.scores.emissions.detach(), program.stages, Request(True, None, best)
    (batch, ticks, classes), device = emissions.shape, emissions.device
    require_at_most(classes, MOST_CLASSES, "classes")
    require_at_most(stages, MOST_STAGES, "stages")
    layout, depth = _Layout(program), stages + bouts.WAYS.value
    require_memory((layout.rows * (stages + 1) + 2 * batch * layout.widest * depth) * classes)

    def on_device(scores: Tensor) -> Tensor:
        scores = scores.detach()
        return doubles(scores) if scores.device == device else upload(scores, torch.float64, device)

    scores = BoutScores(emissions.contiguous(), *map(on_device, program.scores[1:]))
    tables = ("sequences", "flags", "low", "offsets", "items", "lasts")
    model = bouts.Bouts(
        **scores._asdict(),
        **{name: upload(getattr(layout, name), torch.int32, device) for name in tables},
        passed=upload(layout.passed, torch.float64, device),
        tape=emissions.new_full((layout.rows, classes, stages + 1), NEVER, dtype=torch.float64),
    )
    model.tape[model.sequences[:, 3].long(), :, stages] = on_device(program.initial)
    row_size = padded(classes) * max(padded(classes), padded(stages), bouts.WAYS.value)
    rows = rows_in_tile(layout.widest, row_size, FEWER_PER_THREAD)
    tile = bouts.Tile(sums_for(request, emissions), program.open_ends, rows, padded(classes), padded(stages))

    def run(grads: bouts.Gradients | None) -> None:
        sizes = ticks, layout.entries, layout.widest, classes, stages
        launch(
            bouts.run, batch, warps_for(rows * row_size, FEWER_PER_THREAD), device, model, grads, *sizes, tile
        )

    run(None)
    last_rows, tape_rows, cells = (
        upload(table, torch.int64, device)
        for table in (layout.last_rows, layout.last_tape_rows, layout.last_cells)
    )
    final = upload(layout.last_weights, torch.float64, device)
    final[..., 1] += model.ends[cells[..., 1]]
    ends = model.tape[tape_rows][..., :stages]
    if not program.open_ends:
        ends[..., :-1].fill_(NEVER)
    value, last = close(ends.flatten(1), final[..., None, None].expand_as(ends).flatten(1), request)

    flows, sequence = (
        last.new_zeros(batch, 2, layout.widest, classes, depth),
        torch.arange(batch, device=device),
    )
    # One at a time, as a way to end that does not exist shares its row with one that does.
    for row, weights in zip(
        last_rows.flatten(1).T, last.view(batch, 4, classes, stages).unbind(1), strict=True
    ):
        flows[sequence, 0, row, :, :stages] += weights
    shapes = (batch, ticks, 2, classes), (batch, 3, classes), (batch, classes, classes), (layout.rows, 2)
    grads = bouts.Gradients(flows, *map(last.new_zeros, shapes))
    run(grads)
    stays, leaves, unlisted = grads.by_class.unbind(1)
    boundaries = layout.by_cell(grads.boundaries).unbind(1)
    counts = BoutScores(grads.posterior.sum(2), stays, leaves, grads.following, unlisted, *boundaries)
    return BoutCounts(value, counts, grads.posterior[:, :, 0])
