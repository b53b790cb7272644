"""Run the segment kernels over a batch."""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.buffers import lanes_of
from torch_wsar.kernels.chains import cool
from torch_wsar.kernels.draws import FIRST
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.lattice import Reach, count_cells
from torch_wsar.kernels.memory import require
from torch_wsar.kernels.precision import REACH
from torch_wsar.kernels.scan import extent
from torch_wsar.kernels.segment_draws import draw
from torch_wsar.kernels.segment_return import expect
from torch_wsar.kernels.segment_tables import Model, Scores, bundle
from torch_wsar.kernels.threads import spread

# A running product's exponent is exact up to 2^53. Masks such as -1e30 would swamp it.
_IMPOSSIBLE = -1e12
_TIMED = ("emissions", "starts", "ends", "match")


class Layout(NamedTuple):
    edges: Array
    limits: Array  #: [labels] how much of each row of durations is used.
    at_end: Array  #: [types] whether a segment's last frame makes the report.
    reach: Reach


def _prepared(scores: Scores, lengths: Array, widen: bool) -> Scores:
    """Without masks, and with every score that has a time axis in the floats that the kernel will use."""
    emissions, frames = scores.emissions, scores.emissions.shape[1]
    lowest = extent(emissions.reshape(-1), lengths, frames)[0]
    if lowest < _IMPOSSIBLE:
        emissions = np.where(emissions < _IMPOSSIBLE, -np.inf, emissions)
    # Every label's running product must be exact, even where no path takes that label.
    dtype = np.float64 if widen or frames * -lowest > REACH else emissions.dtype
    parts = zip(Scores._fields, (emissions, *scores[1:]), strict=True)
    return Scores(*(part.astype(dtype, copy=False) if name in _TIMED else part for name, part in parts))


def _model(scores: Scores, layout: Layout) -> Model:
    (sources, targets), labels, lanes = layout.edges.T, len(layout.limits), lanes_of(scores.emissions)
    into, out_of = bundle(targets, sources, labels, lanes), bundle(sources, targets, labels, lanes)
    return Model(into, out_of, layout.limits, layout.at_end)


def _checked_work(scores: Scores, layout: Layout) -> float:
    """The batch's multiply-adds. A sequence whose tape would not fit is refused."""
    lengths, labels, types = layout.reach.lengths, len(layout.limits), len(layout.at_end)
    if not len(lengths):
        return 0.0
    cells, most = count_cells(scores.match, layout.reach) if types else (lengths, np.ones(len(lengths)))
    b = int(cells.argmax())
    require(
        cells[b] * (1.5 * labels * scores.match.itemsize * (12 + 2 * types) + 8 * (3 + 2 * types)),
        f"Sequence {b}, with {lengths[b]:,} frames, {labels:,} labels and up to {most[b]:,.0f} "
        "match states a frame,",
        "Set max_offset on its reports, use fewer frames",
    )
    return 10.0 * float(cells.sum()) * (labels * scores.durations.shape[2] + 500)


def run_segments(scores: Scores, layout: Layout, threads: int, gradients: bool) -> tuple[Array, Scores]:
    """Log-partitions, and each sequence's gradients if asked."""
    batch, scores = len(scores.emissions), _prepared(scores, layout.reach.lengths, False)
    model, values, work = _model(scores, layout), np.full(batch, -np.inf), _checked_work(scores, layout)
    if gradients:
        grads = Scores(*(np.zeros((batch, *part.shape[1:]), part.dtype) for part in scores))
    else:
        grads = Scores(*(np.zeros((1, 0, *part.shape[2:]), part.dtype) for part in scores))
    spread(
        lambda first, last: expect(first, last, scores, model, layout.reach, values, grads),
        batch,
        threads,
        work,
    )
    return values, grads


def draw_segments(
    scores: Scores, layout: Layout, threads: int, seeds: Array | None
) -> tuple[Array, Array, Array]:
    """Labels, first frames and reports made ``[samples, batch, time(, types)]``; None gives the best."""
    (batch, frames, _), scores = scores.emissions.shape, _prepared(scores, layout.reach.lengths, True)
    if seeds is None:
        scores, seeds = Scores(*map(cool, scores)), np.full((1, batch), FIRST)
    model, work = _model(scores, layout), _checked_work(scores, layout)
    paths = np.full((batch, len(seeds), frames), -1)
    begins, made = np.zeros(paths.shape, bool), np.zeros((*paths.shape, len(layout.at_end)), bool)
    arrays = seeds.T.copy(), paths, begins, made
    spread(lambda first, last: draw(first, last, scores, model, layout.reach, *arrays), batch, threads, work)
    return paths.swapaxes(0, 1), begins.swapaxes(0, 1), made.swapaxes(0, 1)
