"""How many reports of each type can have been explained by each frame.

A match's *loss* is how far it scores below its report's best match. To have explained too many reports by
some frame, or too few, is to take a loss on each of them. A box holds the counts for which those losses can
stay within some slack. With infinite slack, that is every count that is possible at all.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, store
from torch_wsar.kernels.buffers import filled
from torch_wsar.kernels.jit import Array, helper, inline, kernel
from torch_wsar.kernels.simd import fill, maximum, width, zeros
from torch_wsar.kernels.wide import NEVER


class Reach(NamedTuple):
    """The reports of a batch that each column of ``match`` stands for."""

    lengths: Array
    bounds: Array  #: [types + 1] each type's first column.
    first: Array  #: [batch, types, time] the report in that column.
    counts: Array  #: [batch, types]


class Boxes(NamedTuple):
    """Numbers of cells are floats, as they may be vast."""

    low: Array  #: [batch, types, time] the fewest reports that are explained before a frame,
    high: Array  #: and the most after it.
    cells: Array  #: [batch] none if the reports cannot be placed.
    widest: Array  #: [batch] the most cells in one frame.
    peaks: Array  #: [batch] the sum of each report's best match.


class _Band(NamedTuple):
    """The matches of one sequence's reports of one type."""

    match: Array
    column: int
    columns: int
    first: Array
    reports: int


@inline
def _see_frame(t: int, band: _Band, best: Array) -> None:
    """Raise each report's ``best`` to its match at this frame."""
    never, first = fill(NEVER, zeros(best)), at(band.first, t)
    start, seen = t * band.match.shape[1] + band.column, min(band.columns, band.reports - first)
    for w in range(0, seen, width(never)):
        scores = load_first(band.match, start + w, seen - w, never)
        store(best, first + w, maximum(scores, load(best, first + w, never)))


@helper
def _blank(band: _Band) -> Array:
    zero = zeros(band.match)
    return filled(band.reports + width(zero), NEVER, zero)


@helper
def _count_placed(band: _Band, peaks: Array, slack: float, step: int, out: Array) -> None:
    """How many reports fit in the frames up to each one, with both read forwards (``step`` 1) or back."""
    best, placed, at_peak = _blank(band), 0, 0
    start, first_report = (0, 0) if step > 0 else (len(out) - 1, band.reports - 1)
    for t in range(start, start + step * len(out), step):
        if placed < band.reports:
            _see_frame(t, band, best)
            loss = 0.0
            for n in range(at_peak, placed + 1):
                report = first_report + step * n
                loss += at(peaks, report) - at(best, report)
                if loss == 0:
                    at_peak = n + 1
            if loss < slack:  # A frame makes at most one report.
                placed += 1
        out[t] = placed


@kernel("")
def find_boxes(match: Array, reach: Reach, slack: Array) -> Boxes:
    """A matching that leaves its sequence's boxes has losses that sum to at least its ``slack``."""
    batch, types, _ = shape = reach.first.shape
    low, high = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    boxes = Boxes(low, high, np.zeros(batch), np.zeros(batch), np.zeros(batch))
    for b in range(batch):
        length, possible = reach.lengths[b], True
        for k in range(types):
            column, reports = reach.bounds[k], reach.counts[b, k]
            band = _Band(match[b], column, reach.bounds[k + 1] - column, reach.first[b, k], reports)
            peaks = _blank(band)
            for t in range(length):
                _see_frame(t, band, peaks)
            for report in range(reports):
                boxes.peaks[b] += peaks[report]
            _count_placed(band, peaks, slack[b], np.int64(1), high[b, k, :length])
            _count_placed(band, peaks, slack[b], np.int64(-1), low[b, k, :length])
            before = 0
            for t in range(length):
                low[b, k, t] = reports - low[b, k, t]
                possible &= low[b, k, t] <= before
                before = high[b, k, t]
            possible &= before == reports
        for t in range(length if possible else 0):
            size = 1.0
            for k in range(types):
                size *= high[b, k, t] - low[b, k, t] + 1
            boxes.cells[b] += size
            boxes.widest[b] = max(boxes.widest[b], size)
    return boxes
