"""A segment model's scores, laid out with labels in the lanes.

Labels are cut into groups of one vector. Fewer labels than lanes are made up to a power of two, the
period, and a vector then holds that many lanes for each of several durations.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, store
from torch_wsar.kernels.buffers import filled, padded
from torch_wsar.kernels.jit import Array, helper, inline, kernel
from torch_wsar.kernels.simd import Lanes, width
from torch_wsar.kernels.wide import NEVER, from_logs


class Scores(NamedTuple):
    """The scores of one sequence; or of a batch, with a leading axis of its size or of one."""

    emissions: Array  #: [time, labels]
    starts: Array  #: [time, labels] for a segment's first frame.
    ends: Array  #: [time, labels] for its last.
    edges: Array
    initial: Array
    final: Array
    durations: Array  #: [labels, longest]
    tail: Array  #: [labels] for each frame beyond the label's limit.
    hit: Array  #: [types, labels]
    miss: Array  #: [types, labels]
    match: Array  #: [time, columns]


class Bundles(NamedTuple):
    """Edges in vectors. Those of a bundle share one end, and have the other in one group of labels."""

    starts: Array  #: [groups + 1] each group's first bundle.
    shared: Array  #: [bundles] the label at the shared end.
    slots: Array  #: [edges] an edge's bundle times the lanes, plus its lane.


class Model(NamedTuple):
    """What the sequences of a batch have in common."""

    into: Bundles  #: With targets in the lanes,
    out_of: Bundles  #: and with sources.
    limits: Array  #: [labels] how much of each row of durations is used.
    at_end: Array  #: [types] whether a segment's last frame makes the report.


class Shape(NamedTuple):
    labels: int
    period: int  #: The lanes that one group takes.
    pitch: int  #: The floats that all labels take on the tape.
    row: int  #: The same in whole vectors.
    table: int  #: The floats in one group's durations.


class Tables(NamedTuple):
    """Each pair holds mantissas and exponents. Lanes without a label or an edge are zero."""

    into: Any
    out_of: Any
    durations: Any  #: [groups, longest first, period]
    oldest: Any  #: [row] the last duration that is used.
    tail: Any
    hit: Any  #: [types, row]
    miss: Any
    match: Any
    limits: Array  #: [row]
    ages: Array  #: For the newest vector of a window, each lane's duration less one, times the period.
    has_tail: bool


@kernel("")
def _fill_bundles(order: Array, own: Array, shared: Array, groups: int, lanes: int) -> Bundles:
    starts, labels, slots = np.zeros(groups + 1, np.int64), np.zeros_like(order), np.zeros_like(order)
    count, taken, last = 0, 0, -1
    for e in order:
        group, lane = own[e] // lanes, own[e] % lanes
        if last < 0 or group != own[last] // lanes or shared[e] != shared[last] or taken >> lane & 1:
            labels[count], count, taken = shared[e], count + 1, 0
        slots[e], taken, last = (count - 1) * lanes + lane, taken | 1 << lane, e
        starts[group + 1] = count
    for group in range(groups):
        starts[group + 1] = max(starts[group + 1], starts[group])
    return Bundles(starts, labels[:count], slots)


def bundle(own: Array, shared: Array, labels: int, lanes: int) -> Bundles:
    """``own`` and ``shared`` are the two ends of each edge."""
    order = np.lexsort((shared, own // lanes))
    return _fill_bundles(order, own.copy(), shared.copy(), -(-labels // lanes), lanes)


@helper
def _own(part: Array, b: int) -> Array:
    return part[b % len(part)]


@helper
def sequence_of(scores: Scores, b: int, length: int) -> Scores:
    return Scores(
        _own(scores.emissions, b)[:length],
        _own(scores.starts, b)[:length],
        _own(scores.ends, b)[:length],
        _own(scores.edges, b),
        _own(scores.initial, b),
        _own(scores.final, b),
        _own(scores.durations, b),
        _own(scores.tail, b),
        _own(scores.hit, b),
        _own(scores.miss, b),
        _own(scores.match, b)[:length],
    )


@inline
def shape_of(scores: Scores, like: Lanes) -> Shape:
    labels, longest = scores.durations.shape
    period = 1
    while period < min(labels, width(like)):
        period *= 2
    row = padded(labels, like)
    return Shape(labels, period, row // width(like) * period, row, padded(longest * period, like))


@inline
def duration_slot(label: int, age: int, shape: Shape) -> int:
    """Where the table has a segment of ``age + 1`` frames."""
    return (label // shape.period + 1) * shape.table - (age + 1) * shape.period + label % shape.period


@helper
def _bundled(edges: Array, bundles: Bundles, like: Lanes) -> tuple[Array, Array]:
    logs = filled(len(bundles.shared) * width(like), NEVER, like)
    for e in range(len(edges)):
        store(logs, at(bundles.slots, e), at(edges, e))
    return from_logs(logs, like)


@helper
def _in_rows(scores: Array, shape: Shape, like: Lanes) -> tuple[Array, Array]:
    logs = filled(len(scores) // shape.labels * shape.row, NEVER, like)
    for i in range(len(scores)):
        store(logs, i // shape.labels * shape.row + i % shape.labels, at(scores, i))
    return from_logs(logs, like)


@helper
def make_tables(scores: Scores, model: Model, shape: Shape, like: Lanes) -> Tables:
    lanes, has_tail = width(like), False
    durations, oldest = filled(shape.row // lanes * shape.table, NEVER, like), np.empty(shape.labels)
    limits, ages = filled(shape.row, 0.0, like), filled(lanes, 0.0, like)
    for c in range(shape.labels):
        newest = duration_slot(c, 0, shape)
        for age in range(model.limits[c]):
            store(durations, newest - age * shape.period, scores.durations[c, age])
        limits[c], oldest[c] = model.limits[c], scores.durations[c, model.limits[c] - 1]
        has_tail |= scores.tail[c] > NEVER
    for lane in range(lanes):
        ages[lane] = (lanes - 1 - lane) // shape.period * shape.period
    return Tables(
        _bundled(scores.edges, model.into, like),
        _bundled(scores.edges, model.out_of, like),
        from_logs(durations, like),
        _in_rows(oldest, shape, like),
        _in_rows(scores.tail, shape, like),
        _in_rows(scores.hit.ravel(), shape, like),
        _in_rows(scores.miss.ravel(), shape, like),
        from_logs(scores.match.ravel(), like),
        limits,
        ages,
        has_tail,
    )
