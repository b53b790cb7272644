"""A left-to-right chain, in wide numbers, with neighbouring states in the lanes.

A state is reached from itself or from one of the two before it. Each frame allows one band of
states, which only moves on, and nothing outside it is worked out. As in the sparse kernel, the
forward pass records each move's share of a state's mass, and going back needs only those.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, store, store_first
from torch_wsar.kernels.buffers import (
    DRAIN_EVERY,
    RESCALE_EVERY,
    aligned,
    copy,
    drain,
    filled,
    lanes_of,
    padded,
)
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.memory import plan_tape, require
from torch_wsar.kernels.simd import Lanes, fold_sum, maximum, minimum, width, zeros
from torch_wsar.kernels.sparse import Scores
from torch_wsar.kernels.threads import spread
from torch_wsar.kernels.wide import NEVER, from_log, normalise, reciprocal, scaled, split, to_log

#: Into a state: from itself, from the one before, and from the one before that.
MOVES = 3
# Every other state is background. Spread over this many tallies, no sum waits for the one before it.
_TALLIES = 8


class Ladder(NamedTuple):
    """A batch's layout, or without the batch axis one sequence's."""

    lengths: Array
    columns: Array  #: [batch, states] the column of emissions that each state reads.
    low: Array  #: [batch, time] the first state that a frame allows,
    high: Array  #: and the one after the last. Neither ever falls.


@inline
def _band(ladder: Ladder, t: int, like: Lanes) -> tuple[int, int]:
    """The frame's band in whole vectors; at least one, so that an empty band clears what was there."""
    start = at(ladder.low, t) // width(like) * width(like)
    return start, padded(max(at(ladder.high, t), start + 1), like)


@loop
def _advance(
    begin: int,
    end: int,
    ladder: Ladder,
    emissions: Array,
    moves: Array,
    mass: Array,
    frame: Array,
    tape: Array,
    stride: int,
) -> None:
    """Take ``mass`` through some frames.

    It has mantissas and exponents for each parity of time, each row behind a vector of empty states.
    ``moves`` has a row of mantissas and a row of exponents for each move.
    """
    zero, size, count = zeros(mass), moves.shape[1], emissions.shape[1]
    row, lanes = mass.shape[1], width(zero)
    for t in range(begin, end):
        start, stop = _band(ladder, t, zero)
        for s in range(start, stop, lanes):
            store(frame, s, zero + NEVER)
        for s in range(at(ladder.low, t), at(ladder.high, t)):
            store(frame, s, load(emissions, t * count + at(ladder.columns, s), 0.0))
        old, new = (t % 2) * 2 * row + lanes, (1 - t % 2) * 2 * row + lanes
        for s in range(start, stop, lanes):
            i = old + s
            total, top = load(mass, i, zero), load(mass, row + i, zero)
            if t > 0:
                a = top + load(moves, size + s, zero)
                b = load(mass, row + i - 1, zero) + load(moves, 3 * size + s, zero)
                c = load(mass, row + i - 2, zero) + load(moves, 5 * size + s, zero)
                top = maximum(maximum(a, b), c)
                a = scaled(total * load(moves, s, zero), a - top)
                b = scaled(load(mass, i - 1, zero) * load(moves, 2 * size + s, zero), b - top)
                c = scaled(load(mass, i - 2, zero) * load(moves, 4 * size + s, zero), c - top)
                total = a + b + c
                if stride > 0:
                    scale, place = reciprocal(total), (t - begin) * stride + MOVES * (s - start)
                    store(tape, place, a * scale)
                    store(tape, place + lanes, b * scale)
                    store(tape, place + 2 * lanes, c * scale)
            weight, power = from_log(load(frame, s, zero))
            mantissa, exponent = split(total * weight)
            store(mass, new + s, mantissa)
            store(mass, new + row + s, exponent + top + power)
        store(mass, new + row + start - lanes, zero + NEVER)


@loop
def _retreat(
    begin: int,
    end: int,
    ladder: Ladder,
    tape: Array,
    stride: int,
    flow: Array,
    usage: Array,
    used: Array,
    frame: Array,
    out: Array,
) -> None:
    """Push posterior weight back through some frames.

    ``flow`` has a row for the states' weights, then one for each move that leaves its state. Each
    has an empty vector at either end.
    """
    zero, size, row, count = zeros(flow), usage.shape[1], flow.shape[1], out.shape[1]
    lanes, classes = width(zero), padded(count, zero)
    for t in range(end - 1, begin - 1, -1):
        for c in range(0, _TALLIES * classes, lanes):
            store(frame, c, zero)
        for s in range(at(ladder.low, t), at(ladder.high, t)):
            column = s % _TALLIES * classes + at(ladder.columns, s)
            store(frame, column, at(frame, column) + at(flow, lanes + s))
        total = zero
        for c in range(0, classes, lanes):
            marginals = zero
            for tally in range(_TALLIES):
                marginals = marginals + load(frame, tally * classes + c, zero)
            store_first(out, t * count + c, count - c, minimum(marginals, 1.0))
            total = total + marginals
        if t % DRAIN_EVERY == 0:
            drain(usage, used, 1.0)
        if t == 0:
            break
        start, stop = _band(ladder, t, zero)
        scale = reciprocal(fold_sum(total, 1)) if t % RESCALE_EVERY == 0 else zero + 1.0
        for s in range(start, stop, lanes):
            weight, place = load(flow, lanes + s, zero) * scale, (t - begin) * stride + MOVES * (s - start)
            for move in range(MOVES):
                part = weight * load(tape, place + move * lanes, zero)
                store(flow, move * row + lanes + s, part)
                store(usage, move * size + s, load(usage, move * size + s, zero) + part)
        for move in range(1, MOVES):
            store(flow, move * row + lanes + stop, zero)
        for i in range(start, stop + lanes, lanes):
            arrived = load(flow, row + i + 1, zero) + load(flow, 2 * row + i + 2, zero)
            store(flow, i, load(flow, i, zero) + arrived)


@loop
def _trace(begin: int, end: int, ladder: Ladder, tape: Array, stride: int, seed: int, path: Array) -> None:
    zero = zeros(tape)
    lanes = width(zero)
    for t in range(end - 1, max(begin, 1) - 1, -1):
        s = path[t]
        place = (t - begin) * stride + MOVES * (s - s % lanes - _band(ladder, t, zero)[0]) + s % lanes
        path[t - 1] = s - choose(tape, place, lanes, MOVES, uniform(seed, t))


@helper
def _sequence(
    b: int, block: int, stride: int, batch: Ladder, scores: Scores, seeds: Array, paths: Array, grads: Scores
) -> float:
    ladder = Ladder(batch.lengths, batch.columns[b], batch.low[b], batch.high[b])
    length, emissions, states = batch.lengths[b], scores.emissions[b], len(ladder.columns)
    zero = zeros(emissions)
    size, lanes = padded(states, zero), width(zero)
    moves = filled(2 * MOVES * size, 0.0, zero).reshape(2 * MOVES, size)
    mass = filled(4 * (lanes + size), 0.0, zero).reshape(4, lanes + size)
    for s in range(lanes + size):
        mass[1, s], mass[3, s] = NEVER, NEVER
    for s in range(states):
        mass[0, lanes + s], mass[1, lanes + s] = from_log(scores.initial[b, s])
        for move in range(MOVES):
            moves[2 * move, s], moves[2 * move + 1, s] = from_log(scores.edges[b, move, s])
    # Initial mass beyond the first band would be met again two frames on.
    for s in range(ladder.high[0], states):
        mass[1, lanes + s] = NEVER
    frame = aligned(max(size, _TALLIES * padded(emissions.shape[1], zero)), zero)
    tape, saved = aligned(block * stride, zero), aligned((length + block - 1) // block * mass.size, zero)
    for begin in range(0, length, block):
        copy(saved, begin // block * mass.size, mass, 0, mass.size)
        _advance(begin, min(begin + block, length), ladder, emissions, moves, mass, frame, tape, stride)
    closing, last = np.full(states, NEVER), 2 * (length % 2)
    for s in range(ladder.low[length - 1], ladder.high[length - 1]):
        closing[s] = to_log(mass[last, lanes + s], mass[last + 1, lanes + s]) + scores.final[b, s]
    value: float = normalise(closing)
    if stride == 0 or value == NEVER:
        return value
    flow = filled(MOVES * (size + 2 * lanes), 0.0, zero).reshape(MOVES, size + 2 * lanes)
    usage, used = filled(MOVES * size, 0.0, zero).reshape(MOVES, size), np.zeros((MOVES, size))
    for s in range(states):
        flow[0, lanes + s] = closing[s]
    for n in range(len(seeds)):
        paths[n, b, length - 1] = choose(closing, 0, 1, states, uniform(seeds[n, b], 0))
    for begin in range((length - 1) // block * block, -1, -block):
        end = min(begin + block, length)
        if end < length:
            copy(mass, 0, saved, begin // block * mass.size, mass.size)
            _advance(begin, end, ladder, emissions, moves, mass, frame, tape, stride)
        for n in range(len(seeds)):
            _trace(begin, end, ladder, tape, stride, seeds[n, b], paths[n, b])
        if len(seeds) == 0:
            _retreat(begin, end, ladder, tape, stride, flow, usage, used, frame, grads.emissions[b])
    if len(seeds) == 0:
        for s in range(states):
            grads.initial[b, s], grads.final[b, s] = flow[0, lanes + s], closing[s]
            for move in range(MOVES):
                grads.edges[b, move, s] = used[move, s]
    return value


@kernel("transcript")
def _sequences(
    first: int,
    last: int,
    block: int,
    stride: int,
    ladder: Ladder,
    scores: Scores,
    values: Array,
    seeds: Array,
    paths: Array,
    grads: Scores,
) -> None:
    for b in range(first, last):
        values[b] = _sequence(b, block, stride, ladder, scores, seeds, paths, grads)


def run_ladder(
    scores: Scores, ladder: Ladder, threads: int, gradients: bool, seeds: Array | None = None
) -> tuple[Array, Scores, Array]:
    """Values, gradients if wanted, and a path for each of any ``[samples, batch]`` seeds.

    Every score has the batch axis, and ``scores.edges`` is ``[batch, MOVES, states]``.
    """
    batch, frames, _ = scores.emissions.shape
    states = ladder.columns.shape[1]
    seeds = np.empty((0, batch), np.int64) if seeds is None else seeds
    lanes = lanes_of(scores.emissions)
    starts = ladder.low // lanes * lanes
    band = -(-int((ladder.high - starts).max(initial=1)) // lanes) * lanes
    block, stride = frames, 0
    if gradients or len(seeds):
        stride = MOVES * band
        block, size = plan_tape(frames, scores.emissions.itemsize * stride, 32 * states)
        what = f"A transcript of {frames:,} frames and {states:,} states"
        require(size * min(threads, batch), what, "Use shorter sequences")
    values, paths = np.empty(batch), np.full((len(seeds), batch, frames), -1)
    grads = Scores(*(np.zeros((batch * gradients, *score.shape[1:]), score.dtype) for score in scores))
    spread(
        lambda first, last: _sequences(
            first, last, block, stride, ladder, scores, values, seeds, paths, grads
        ),
        batch,
        threads,
        20.0 * batch * frames * band,
    )
    return values, grads, paths
