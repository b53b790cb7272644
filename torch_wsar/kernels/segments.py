"""Run the segment kernels over a batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_wsar.kernels import segment_return
from torch_wsar.kernels.chains import cool, make_graph
from torch_wsar.kernels.draws import FIRST
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.lattice import Lattice, build_lattice, find_boxes
from torch_wsar.kernels.memory import require
from torch_wsar.kernels.segment_tape import Scores
from torch_wsar.kernels.sparse import Graph
from torch_wsar.kernels.threads import spread

# A running product's exponent is exact up to 2^53. Masks such as -1e30 would swamp it.
_IMPOSSIBLE = -1e12
_TIMED = ("emissions", "starts", "ends", "match")


class Layout(NamedTuple):
    lengths: Array
    edges: Array
    limits: Array  #: [labels] how much of each row of durations is used.
    at_end: Array  #: [types] whether a segment's last frame makes the report.
    bounds: Array  #: [types + 1]; see ``find_boxes``.
    first: Array  #: [batch, types, time]
    counts: Array  #: [batch, types]


def _sequence(scores: Scores, b: int, length: int) -> Scores:
    parts = (part[b % len(part)] if len(part) else part.reshape(0, *part.shape[2:]) for part in scores)
    return Scores(
        *(part[:length] if name in _TIMED else part for name, part in zip(Scores._fields, parts, strict=True))
    )


def _lattice(match: Array, layout: Layout, b: int, labels: int) -> Lattice | None:
    low, high = find_boxes(match, layout.bounds, layout.first[b], layout.counts[b], layout.lengths[b])
    if not len(low):
        return None
    sizes = (high - low + 1.0).prod(1)
    types = low.shape[1]
    require(
        8 * sizes.sum() * (labels * (15 + types) + 3 + 2 * types),
        f"Sequence {b}, with {len(low):,} frames, {labels:,} labels and up to {sizes.max():,.0f} "
        "match states a frame,",
        "Set max_offset on its reports, use fewer frames",
    )
    starts = np.zeros(len(low) + 1, np.int64)
    starts[1:] = sizes.cumsum()
    return build_lattice(low, high, layout.bounds, layout.first[b], starts)


def _each(
    scores: Scores, layout: Layout, threads: int, visit: Callable[[int, Scores, Graph, Lattice], None]
) -> Graph:
    """Call ``visit`` on each sequence whose reports can be placed at all."""
    batch, frames, labels = scores.emissions.shape
    graph = make_graph(layout.edges, np.arange(labels))
    scores = scores._replace(edges=np.ascontiguousarray(scores.edges[:, graph.order]))
    if (masked := scores.emissions < _IMPOSSIBLE).any():
        scores = scores._replace(emissions=np.where(masked, -np.inf, scores.emissions))
    # Without reports a lattice depends on the length alone.
    plain: dict[int, Lattice | None] = {}

    def run(first: int, last: int) -> None:
        for b in range(first, last):
            one, length = _sequence(scores, b, layout.lengths[b]), int(layout.lengths[b])
            lattice = plain.get(length) or _lattice(one.match, layout, b, labels)
            if not len(layout.at_end):
                plain[length] = lattice
            if lattice is not None:
                visit(b, one, graph, lattice)

    spread(run, batch, threads, 20.0 * batch * frames * (labels * (scores.durations.shape[2] + 50)))
    return graph


def run_segments(scores: Scores, layout: Layout, threads: int, gradients: bool) -> tuple[Array, Scores]:
    """Log-partitions, and each sequence's gradients if asked. All scores are float64."""
    batch = len(layout.lengths)
    values = np.full(batch, -np.inf)
    grads = Scores(*(np.zeros((batch if gradients else 0, *part.shape[1:])) for part in scores))

    def visit(b: int, one: Scores, graph: Graph, lattice: Lattice) -> None:
        out = _sequence(grads, b, layout.lengths[b])
        values[b] = segment_return.expect(one, graph, layout.limits, layout.at_end, lattice, out)

    graph = _each(scores, layout, threads, visit)
    grads.edges[:, graph.order] = grads.edges.copy()
    return values, grads


def draw_segments(
    scores: Scores, layout: Layout, threads: int, seeds: Array | None
) -> tuple[Array, Array, Array]:
    """Labels, first frames and reports made ``[samples, batch, time(, types)]``; None gives the best."""
    batch, frames, _ = scores.emissions.shape
    samples = 1 if seeds is None else len(seeds)
    paths = np.full((batch, samples, frames), -1)
    begins, made = np.zeros(paths.shape, bool), np.zeros((*paths.shape, len(layout.at_end)), bool)

    def visit(b: int, one: Scores, graph: Graph, lattice: Lattice) -> None:
        own = np.full(1, FIRST) if seeds is None else seeds[:, b].copy()
        one = Scores(*map(cool, one)) if seeds is None else one
        segment_return.draw(
            one, graph, layout.limits, layout.at_end, lattice, own, paths[b], begins[b], made[b]
        )

    _each(scores, layout, threads, visit)
    return paths.swapaxes(0, 1), begins.swapaxes(0, 1), made.swapaxes(0, 1)
