"""A left-to-right chain, in wide numbers, with neighbouring states in the lanes.

A state is reached from itself or from one of the two before it. Each frame allows one band of
states, which only moves on, and nothing outside it is worked out. As in the sparse kernel, the
forward pass records each move's share of a state's mass, and going back needs only those.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.buffers import aligned, filled, padded
from torch_wsar.kernels.draws import choose, uniform
from torch_wsar.kernels.jit import Array, helper, inline, kernel, loop
from torch_wsar.kernels.memory import plan_tape, require
from torch_wsar.kernels.simd import WIDTH, at, load, maximum, store, zeros
from torch_wsar.kernels.sparse import Scores
from torch_wsar.kernels.threads import spread
from torch_wsar.kernels.wide import NEVER, from_log, normalise, pow2, reciprocal, split, to_log

#: Into a state: from itself, from the one before, and from the one before that.
MOVES = 3


class Ladder(NamedTuple):
    """A batch's layout, or without the batch axis one sequence's."""

    lengths: Array
    columns: Array  #: [batch, states] the column of emissions that each state reads.
    low: Array  #: [batch, time] the first state that a frame allows,
    high: Array  #: and the one after the last. Neither ever falls.


@inline
def _band(ladder: Ladder, t: int) -> tuple[int, int]:
    """The frame's band in whole vectors; at least one, so that an empty band clears what was there."""
    start = at(ladder.low, t) // WIDTH * WIDTH
    return start, padded(max(at(ladder.high, t), start + 1))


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
    zero, size, count = zeros(), moves.shape[1], emissions.shape[1]
    row = mass.shape[1]
    for t in range(begin, end):
        start, stop = _band(ladder, t)
        for s in range(start, stop, WIDTH):
            store(frame, s, zero + NEVER)
        for s in range(at(ladder.low, t), at(ladder.high, t)):
            store(frame, s, load(emissions, t * count + at(ladder.columns, s), 0.0))
        old, new = (t % 2) * 2 * row + WIDTH, (1 - t % 2) * 2 * row + WIDTH
        for s in range(start, stop, WIDTH):
            i = old + s
            total, top = load(mass, i, zero), load(mass, row + i, zero)
            if t > 0:
                a = top + load(moves, size + s, zero)
                b = load(mass, row + i - 1, zero) + load(moves, 3 * size + s, zero)
                c = load(mass, row + i - 2, zero) + load(moves, 5 * size + s, zero)
                top = maximum(maximum(a, b), c)
                a = total * load(moves, s, zero) * pow2(a - top)
                b = load(mass, i - 1, zero) * load(moves, 2 * size + s, zero) * pow2(b - top)
                c = load(mass, i - 2, zero) * load(moves, 4 * size + s, zero) * pow2(c - top)
                total = a + b + c
                if stride > 0:
                    scale, place = reciprocal(total), (t - begin) * stride + MOVES * (s - start)
                    store(tape, place, a * scale)
                    store(tape, place + WIDTH, b * scale)
                    store(tape, place + 2 * WIDTH, c * scale)
            weight, power = from_log(load(frame, s, zero))
            mantissa, exponent = split(total * weight)
            store(mass, new + s, mantissa)
            store(mass, new + row + s, exponent + top + power)
        store(mass, new + row + start - WIDTH, zero + NEVER)


@loop
def _retreat(
    begin: int,
    end: int,
    ladder: Ladder,
    tape: Array,
    stride: int,
    flow: Array,
    usage: Array,
    frame: Array,
    out: Array,
) -> None:
    """Push posterior weight back through some frames.

    ``flow`` has a row for the states' weights, then one for each move that leaves its state. Each
    has an empty vector at either end.
    """
    zero, size, row, count = zeros(), usage.shape[1], flow.shape[1], out.shape[1]
    for t in range(end - 1, begin - 1, -1):
        for c in range(count):
            store(frame, c, 0.0)
        for s in range(at(ladder.low, t), at(ladder.high, t)):
            column = at(ladder.columns, s)
            store(frame, column, at(frame, column) + at(flow, WIDTH + s))
        for c in range(count):
            store(out, t * count + c, at(frame, c))
        if t == 0:
            break
        start, stop = _band(ladder, t)
        for s in range(start, stop, WIDTH):
            weight, place = load(flow, WIDTH + s, zero), (t - begin) * stride + MOVES * (s - start)
            for move in range(MOVES):
                part = weight * load(tape, place + move * WIDTH, zero)
                store(flow, move * row + WIDTH + s, part)
                store(usage, move * size + s, load(usage, move * size + s, zero) + part)
        for move in range(1, MOVES):
            store(flow, move * row + WIDTH + stop, zero)
        for i in range(start, stop + WIDTH, WIDTH):
            arrived = load(flow, row + i + 1, zero) + load(flow, 2 * row + i + 2, zero)
            store(flow, i, load(flow, i, zero) + arrived)


@loop
def _trace(begin: int, end: int, ladder: Ladder, tape: Array, stride: int, seed: int, path: Array) -> None:
    for t in range(end - 1, max(begin, 1) - 1, -1):
        s = path[t]
        place = (t - begin) * stride + MOVES * (s - s % WIDTH - _band(ladder, t)[0]) + s % WIDTH
        path[t - 1] = s - choose(tape, place, WIDTH, MOVES, uniform(seed, t))


@helper
def _sequence(
    b: int, block: int, stride: int, batch: Ladder, scores: Scores, seeds: Array, paths: Array, grads: Scores
) -> float:
    ladder = Ladder(batch.lengths, batch.columns[b], batch.low[b], batch.high[b])
    length, emissions, states = batch.lengths[b], scores.emissions[b], len(ladder.columns)
    size = padded(states)
    moves = filled(2 * MOVES * size, 0.0).reshape(2 * MOVES, size)
    mass = filled(4 * (WIDTH + size), 0.0).reshape(4, WIDTH + size)
    for s in range(WIDTH + size):
        mass[1, s], mass[3, s] = NEVER, NEVER
    for s in range(states):
        mass[0, WIDTH + s], mass[1, WIDTH + s] = from_log(scores.initial[b, s])
        for move in range(MOVES):
            moves[2 * move, s], moves[2 * move + 1, s] = from_log(scores.edges[b, move, s])
    # Initial mass beyond the first band would be met again two frames on.
    for s in range(ladder.high[0], states):
        mass[1, WIDTH + s] = NEVER
    frame, tape = aligned(max(size, emissions.shape[1])), aligned(block * stride)
    saved = np.empty(((length + block - 1) // block, mass.size))
    for begin in range(0, length, block):
        for i in range(mass.size):
            saved[begin // block, i] = at(mass, i)
        _advance(begin, min(begin + block, length), ladder, emissions, moves, mass, frame, tape, stride)
    closing, last = filled(states, NEVER), 2 * (length % 2)
    for s in range(ladder.low[length - 1], ladder.high[length - 1]):
        closing[s] = to_log(mass[last, WIDTH + s], mass[last + 1, WIDTH + s]) + scores.final[b, s]
    value: float = normalise(closing)
    if stride == 0 or value == NEVER:
        return value
    flow = filled(MOVES * (size + 2 * WIDTH), 0.0).reshape(MOVES, size + 2 * WIDTH)
    usage = filled(MOVES * size, 0.0).reshape(MOVES, size)
    for s in range(states):
        flow[0, WIDTH + s] = closing[s]
    for n in range(len(seeds)):
        paths[n, b, length - 1] = choose(closing, 0, 1, states, uniform(seeds[n, b], 0))
    for begin in range((length - 1) // block * block, -1, -block):
        end = min(begin + block, length)
        if end < length:
            for i in range(mass.size):
                store(mass, i, saved[begin // block, i])
            _advance(begin, end, ladder, emissions, moves, mass, frame, tape, stride)
        for n in range(len(seeds)):
            _trace(begin, end, ladder, tape, stride, seeds[n, b], paths[n, b])
        if len(seeds) == 0:
            _retreat(begin, end, ladder, tape, stride, flow, usage, frame, grads.emissions[b])
    if len(seeds) == 0:
        for s in range(states):
            grads.initial[b, s], grads.final[b, s] = flow[0, WIDTH + s], closing[s]
            for move in range(MOVES):
                grads.edges[b, move, s] = usage[move, s]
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
    starts = ladder.low // WIDTH * WIDTH
    band = -(-int((ladder.high - starts).max(initial=1)) // WIDTH) * WIDTH
    block, stride = frames, 0
    if gradients or len(seeds):
        stride = MOVES * band
        block, size = plan_tape(frames, 8 * stride, 32 * states)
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
