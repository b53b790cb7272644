"""Run the segment kernels over a batch."""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.boxes import Boxes, Reach, find_boxes
from torch_wsar.kernels.buffers import lanes_of
from torch_wsar.kernels.chains import cool
from torch_wsar.kernels.draws import FIRST
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.memory import require
from torch_wsar.kernels.precision import REACH
from torch_wsar.kernels.scan import extent
from torch_wsar.kernels.segment_draws import draw
from torch_wsar.kernels.segment_return import expect
from torch_wsar.kernels.segment_tables import Model, Scores, bundle
from torch_wsar.kernels.threads import spread

# A running product's exponent is exact up to 2^53. Masks such as -1e30 would swamp it.
IMPOSSIBLE = -1e12
_TIMED = ("emissions", "starts", "ends", "match")
# Up to this many cells a frame, it takes longer to find those that matter than to run them all.
_WORTH_NARROWING = 16
# The matchings that lose less than this, in nats, give the lower bound: 3.5 sigma for normal noise.
_NEAR = 6.0


class Layout(NamedTuple):
    edges: Array
    limits: Array  #: [labels] how much of each row of durations is used.
    at_end: Array  #: [types] whether a segment's last frame makes the report.
    reach: Reach


def _prepared(scores: Scores, lengths: Array, widen: bool) -> Scores:
    """Without masks, and with every score that has a time axis in the floats that the kernel will use."""
    emissions, frames = scores.emissions, scores.emissions.shape[1]
    lowest = extent(emissions.reshape(-1), lengths, frames)[0]
    if lowest < IMPOSSIBLE:
        emissions = np.where(emissions < IMPOSSIBLE, -np.inf, emissions)
    # Every label's running product must be exact, even where no path takes that label.
    dtype = np.float64 if widen or frames * -lowest > REACH else emissions.dtype
    parts = zip(Scores._fields, (emissions, *scores[1:]), strict=True)
    return Scores(*(part.astype(dtype, copy=False) if name in _TIMED else part for name, part in parts))


def _model(scores: Scores, layout: Layout) -> Model:
    (sources, targets), labels, lanes = layout.edges.T, len(layout.limits), lanes_of(scores.emissions)
    into, out_of = bundle(targets, sources, labels, lanes), bundle(sources, targets, labels, lanes)
    return Model(into, out_of, layout.limits, layout.at_end)


def _checked_work(scores: Scores, layout: Layout, boxes: Boxes) -> float:
    """The batch's multiply-adds. A sequence whose tape would not fit is refused."""
    lengths, labels, types = layout.reach.lengths, len(layout.limits), len(layout.at_end)
    if not len(lengths):
        return 0.0
    b = int(boxes.cells.argmax())
    require(
        boxes.cells[b] * (1.5 * labels * scores.match.itemsize * (12 + 2 * types) + 8 * (3 + 2 * types)),
        f"Sequence {b}, with {lengths[b]:,} frames, {labels:,} labels and up to {boxes.widest[b]:,.0f} "
        "match states a frame,",
        "Set max_offset on its reports, use fewer frames",
    )
    return 10.0 * float(boxes.cells.sum()) * (labels * scores.durations.shape[2] + 500)


def _whole_boxes(scores: Scores, layout: Layout) -> Boxes:
    return find_boxes(scores.match, layout.reach, np.full(len(scores.match), np.inf))


def _run_in(
    boxes: Boxes, scores: Scores, layout: Layout, model: Model, threads: int, gradients: bool = False
) -> tuple[Array, Scores]:
    batch, work = len(scores.emissions), _checked_work(scores, layout, boxes)
    values = np.full(batch, -np.inf)
    if gradients:
        grads = Scores(*(np.zeros((batch, *part.shape[1:]), part.dtype) for part in scores))
    else:
        grads = Scores(*(np.zeros((1, 0, *part.shape[2:]), part.dtype) for part in scores))
    spread(
        lambda first, last: expect(first, last, scores, model, layout.reach, boxes, values, grads),
        batch,
        threads,
        work,
    )
    return values, grads


def _without_reports(scores: Scores, layout: Layout, model: Model, threads: int) -> Array:
    """The log-partitions if each boundary may make a report or not, and no report need be matched."""
    either, dtype = np.logaddexp(scores.hit, scores.miss), scores.emissions.dtype
    with np.errstate(invalid="ignore"):  # Padding may hold anything.
        starts = scores.starts + either[:, ~layout.at_end].sum(1, dtype, keepdims=True)
        ends = scores.ends + either[:, layout.at_end].sum(1, dtype, keepdims=True)
    free = scores._replace(starts=starts, ends=ends, miss=np.zeros_like(scores.miss))
    layout = layout._replace(reach=layout.reach._replace(counts=np.zeros_like(layout.reach.counts)))
    return _run_in(_whole_boxes(free, layout), free, layout, model, threads)[0]


def _boxes_with_mass(scores: Scores, layout: Layout, model: Model, threads: int) -> Boxes:
    """Boxes outside which all matchings together have a probability too small for a float to hold.

    Those that lose some slack weigh at most what all segmentations do, with every report at its best match,
    less that slack. The whole weighs at least what the near matchings do.
    """
    whole = _whole_boxes(scores, layout)
    if whole.cells.sum() <= _WORTH_NARROWING * layout.reach.lengths.sum():
        return whole
    near = find_boxes(scores.match, layout.reach, np.full(len(whole.cells), _NEAR))
    if 4 * near.cells.sum() > whole.cells.sum():  # The noise is wide, or has heavy tails.
        return whole
    lower = _run_in(near, scores, layout, model, threads)[0]
    upper = _without_reports(scores, layout, model, threads) + whole.peaks
    trusted = lower > (-REACH if scores.emissions.itemsize == 4 else -np.inf)
    slack = np.full(len(lower), np.inf)
    slack[trusted] = upper[trusted] - lower[trusted] - np.log(np.finfo(scores.emissions.dtype).tiny)
    return find_boxes(scores.match, layout.reach, slack)


def run_segments(scores: Scores, layout: Layout, threads: int, gradients: bool) -> tuple[Array, Scores]:
    """Log-partitions, and each sequence's gradients if asked."""
    scores = _prepared(scores, layout.reach.lengths, False)
    model = _model(scores, layout)
    return _run_in(
        _boxes_with_mass(scores, layout, model, threads), scores, layout, model, threads, gradients
    )


def draw_segments(
    scores: Scores, layout: Layout, threads: int, seeds: Array | None
) -> tuple[Array, Array, Array]:
    """Labels, first frames and reports made ``[samples, batch, time(, types)]``; None gives the best."""
    (batch, frames, _), scores = scores.emissions.shape, _prepared(scores, layout.reach.lengths, True)
    if seeds is None:
        scores, seeds = Scores(*map(cool, scores)), np.full((1, batch), FIRST)
    model, boxes = _model(scores, layout), _whole_boxes(scores, layout)
    work = _checked_work(scores, layout, boxes)
    paths = np.full((batch, len(seeds), frames), -1)
    begins, made = np.zeros(paths.shape, bool), np.zeros((*paths.shape, len(layout.at_end)), bool)
    arrays = layout.reach, boxes, seeds.T.copy(), paths, begins, made
    spread(lambda first, last: draw(first, last, scores, model, *arrays), batch, threads, work)
    return paths.swapaxes(0, 1), begins.swapaxes(0, 1), made.swapaxes(0, 1)
