"""A left-to-right chain or a ring, in wide numbers, with neighbouring states in the lanes.

A state is reached from itself or from one of the two before it. Each frame allows one band of
states, which only moves on, and nothing outside it is worked out. As in the sparse kernel, the
forward pass records each move's share of a state's mass, and going back needs only those.

A ring has no skips, its first state is reached from its last, and each state reads its own column.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.access import at, load, load_first, prefetch, store, store_first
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
from torch_wsar.kernels.jit import Array, inline, kernel, loop, spliced
from torch_wsar.kernels.memory import plan_tape, require
from torch_wsar.kernels.simd import (
    Lanes,
    fill,
    fold_sum,
    maximum,
    minimum,
    one_after,
    one_before,
    two_after,
    two_before,
    width,
    zeros,
)
from torch_wsar.kernels.sparse import Scores
from torch_wsar.kernels.threads import spread
from torch_wsar.kernels.wide import (
    NEVER,
    from_log,
    normalise,
    pack_shares,
    reciprocal,
    scaled,
    share_out,
    split,
    to_log,
)

#: Into a state: from itself, from the one before, and from the one before that.
MOVES = 3
# Every other state is background. Spread over this many tallies, no sum waits for the one before it.
_TALLIES = 8
# A ring asks for its scores and their gradients this many frames before it needs them.
_AHEAD = 8


class Ladder(NamedTuple):
    """A batch's layout, or without the batch axis one sequence's."""

    lengths: Array
    columns: Array  #: [batch, states] the column of emissions that each state reads; none for a ring.
    low: Array  #: [batch, time] the first state that a frame allows,
    high: Array  #: and the one after the last. Neither ever falls.


@inline
def _band(ladder: Ladder, t: int, like: Lanes) -> tuple[int, int]:
    """The frame's band in whole vectors; at least one, so that an empty band clears what was there."""
    start = at(ladder.low, t) // width(like) * width(like)
    return start, padded(max(at(ladder.high, t), start + 1), like)


@inline
def _is_ring(ladder: Ladder) -> bool:
    return ladder.columns.size == 0


@inline
def _read_frame(t: int, ladder: Ladder, emissions: Array, frame: Array, size: int) -> None:
    """The likelihoods' mantissas, and ``size`` further on their exponents; zero outside the band."""
    zero, count = zeros(frame), emissions.shape[1]
    (start, stop), lanes, never = _band(ladder, t, zero), width(zero), fill(NEVER, zero)
    if not _is_ring(ladder):
        for s in range(start, stop, lanes):
            store(frame, s, never)
        for s in range(at(ladder.low, t), at(ladder.high, t)):
            store(frame, s, load(emissions, t * count + at(ladder.columns, s), 0.0))
    for s in range(start, stop, lanes):
        if not _is_ring(ladder):
            scores = load(frame, s, zero)
        elif s + lanes <= count:
            scores = load(emissions, t * count + s, zero)
            prefetch(emissions, (t + _AHEAD) * count + s)
        else:
            scores = load_first(emissions, t * count + s, count - s, never)
        mantissas, exponents = from_log(scores)
        store(frame, s, mantissas)
        store(frame, size + s, exponents)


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

    It has a row of mantissas and one of exponents, each behind a vector of empty states. ``moves`` has
    such a pair of rows for each move.
    """
    zero, size, count, ring = zeros(mass), moves.shape[1], emissions.shape[1], _is_ring(ladder)
    row, lanes, never = mass.shape[1], width(zero), fill(NEVER, zero)
    for t in range(begin, end):
        start, stop = _band(ladder, t, zero)
        place = (t - begin) * stride
        _read_frame(t, ladder, emissions, frame, size)
        if ring:
            last = lanes + count - 1
            below, below_power = fill(at(mass, last), zero), fill(at(mass, row + last), zero)
        else:
            below, below_power = load(mass, start, zero), load(mass, row + start, zero)
            store(mass, row + start, never)
        for s in range(start, stop, lanes):
            own, own_power = load(mass, lanes + s, zero), load(mass, row + lanes + s, zero)
            total, top = own, own_power
            if t > 0:
                a = own_power + load(moves, size + s, zero)
                b = one_before(below_power, own_power) + load(moves, 3 * size + s, zero)
                top = maximum(a, b)
                c = zero
                if not ring:
                    c = two_before(below_power, own_power) + load(moves, 5 * size + s, zero)
                    top = maximum(top, c)
                    c = scaled(two_before(below, own) * load(moves, 4 * size + s, zero), c - top)
                a = scaled(own * load(moves, s, zero), a - top)
                b = scaled(one_before(below, own) * load(moves, 2 * size + s, zero), b - top)
                total = a + b + c
                if stride > 0:
                    scale = reciprocal(total)
                    if ring:
                        store(tape, place, pack_shares(a, b, scale))
                        place += lanes
                    else:
                        store(tape, place, a * scale)
                        store(tape, place + lanes, b * scale)
                        store(tape, place + 2 * lanes, c * scale)
                        place += MOVES * lanes
            mantissa, exponent = split(total * load(frame, s, zero))
            store(mass, lanes + s, mantissa)
            store(mass, row + lanes + s, exponent + top + load(frame, size + s, zero))
            below, below_power = own, own_power


@inline
def _write_marginals(t: int, ladder: Ladder, flow: Array, frame: Array, out: Array) -> Lanes:
    """Returns their sums in each lane."""
    total = zero = zeros(flow)
    lanes, count, classes = width(zero), out.shape[1], padded(out.shape[1], zero)
    if _is_ring(ladder):
        for c in range(0, classes, lanes):
            marginals = load(flow, lanes + c, zero)
            prefetch(out, (t - _AHEAD) * count + c)
            store_first(out, t * count + c, count - c, minimum(marginals, 1.0))
            total = total + marginals
        return total
    for c in range(0, _TALLIES * classes, lanes):
        store(frame, c, zero)
    for s in range(at(ladder.low, t), at(ladder.high, t)):
        column = s % _TALLIES * classes + at(ladder.columns, s)
        store(frame, column, at(frame, column) + at(flow, lanes + s))
    for c in range(0, classes, lanes):
        marginals = zero
        for tally in range(_TALLIES):
            marginals = marginals + load(frame, tally * classes + c, zero)
        store_first(out, t * count + c, count - c, minimum(marginals, 1.0))
        total = total + marginals
    return total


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
    """Push posterior weight back through some frames. ``flow`` has it, behind a spare vector."""
    zero, size, ring = zeros(flow), usage.shape[1], _is_ring(ladder)
    lanes = width(zero)
    for t in range(end - 1, begin - 1, -1):
        total = _write_marginals(t, ladder, flow, frame, out)
        if t % DRAIN_EVERY == 0:
            drain(usage, used, 1.0)
        if t == 0:
            break
        (start, stop), place = _band(ladder, t, zero), (t - begin) * stride
        scale = reciprocal(fold_sum(total, 1)) if t % RESCALE_EVERY == 0 else zero + 1.0
        stayed = stepped = skipped = zero  # The parts of the vector before, which is finished one turn late.
        for s in range(start, stop, lanes):
            weight = load(flow, lanes + s, zero) * scale
            if ring:
                a, b = share_out(weight, load(tape, place, zero))
                place += lanes
            else:
                a, b = weight * load(tape, place, zero), weight * load(tape, place + lanes, zero)
                c = weight * load(tape, place + 2 * lanes, zero)
                store(usage, 2 * size + s, load(usage, 2 * size + s, zero) + c)
                stayed, skipped = stayed + two_after(skipped, c), c
                place += MOVES * lanes
            store(usage, s, load(usage, s, zero) + a)
            store(usage, size + s, load(usage, size + s, zero) + b)
            store(flow, s, stayed + one_after(stepped, b))
            stayed, stepped = a, b
        store(flow, stop, stayed + two_after(skipped, zero) + one_after(stepped, zero))
        if ring:
            last = lanes + out.shape[1] - 1
            store(flow, last, at(flow, last) + at(flow, lanes - 1))


@loop
def _trace(begin: int, end: int, ladder: Ladder, tape: Array, stride: int, seed: int, path: Array) -> None:
    zero = zeros(tape)
    lanes = width(zero)
    for t in range(end - 1, max(begin, 1) - 1, -1):
        s = path[t]
        place = (t - begin) * stride + MOVES * (s - s % lanes - _band(ladder, t, zero)[0]) + s % lanes
        path[t - 1] = s - choose(tape, place, lanes, MOVES, uniform(seed, t))


@spliced
def _sequence(
    b: int, block: int, stride: int, batch: Ladder, scores: Scores, seeds: Array, paths: Array, grads: Scores
) -> float:
    ladder = Ladder(batch.lengths, batch.columns[b], batch.low[b], batch.high[b])
    length, emissions, states = batch.lengths[b], scores.emissions[b], scores.initial.shape[1]
    zero = zeros(emissions)
    size, lanes = padded(states, zero), width(zero)
    moves = filled(2 * MOVES * size, 0.0, zero).reshape(2 * MOVES, size)
    mass, kinds = filled(2 * (lanes + size), 0.0, zero).reshape(2, lanes + size), scores.edges.shape[1]
    for s in range(lanes + size):
        mass[1, s] = NEVER
    for s in range(ladder.low[0], ladder.high[0]):
        mass[0, lanes + s], mass[1, lanes + s] = from_log(scores.initial[b, s])
    for move in range(kinds):
        for s in range(states):
            moves[2 * move, s], moves[2 * move + 1, s] = from_log(scores.edges[b, move, s])
    frame = aligned(max(2 * size, _TALLIES * padded(emissions.shape[1], zero)), zero)
    tape, saved = aligned(block * stride, zero), aligned((length + block - 1) // block * mass.size, zero)
    for begin in range(0, length, block):
        copy(saved, begin // block * mass.size, mass, 0, mass.size)
        _advance(begin, min(begin + block, length), ladder, emissions, moves, mass, frame, tape, stride)
    closing = np.full(states, NEVER)
    for s in range(ladder.low[length - 1], ladder.high[length - 1]):
        closing[s] = to_log(mass[0, lanes + s], mass[1, lanes + s]) + scores.final[b, s]
    value: float = normalise(closing)
    if grads.emissions.size > 0:
        out = grads.emissions[b]
        for i in range(0 if value == NEVER else length * out.shape[1], out.size):
            store(out, i, 0.0)
    if stride == 0 or value == NEVER:
        return value
    flow = filled(lanes + size, 0.0, zero)
    usage, used = filled(MOVES * size, 0.0, zero).reshape(MOVES, size), np.zeros((MOVES, size))
    for s in range(states):
        flow[lanes + s] = closing[s]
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
            grads.initial[b, s], grads.final[b, s] = flow[lanes + s], closing[s]
            for move in range(kinds):
                grads.edges[b, move, s] = used[move, s]
    return value


@kernel("transcript and cycle")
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

    Every score has the batch axis, and ``scores.edges`` is ``[batch, MOVES, states]``. A ring has no
    row for skips, and takes no seeds.
    """
    batch, frames, _ = scores.emissions.shape
    states, ring = scores.initial.shape[1], ladder.columns.size == 0
    seeds = np.empty((0, batch), np.int64) if seeds is None else seeds
    lanes = lanes_of(scores.emissions)
    widest = states if ring else int((ladder.high - ladder.low // lanes * lanes).max(initial=1))
    band = -(-widest // lanes) * lanes
    block, stride = frames, 0
    if gradients or len(seeds):
        stride = band if ring else MOVES * band
        block, size = plan_tape(frames, scores.emissions.itemsize * stride, 32 * states)
        what = f"A {'cycle' if ring else 'transcript'} of {frames:,} frames and {states:,} states"
        require(size * min(threads, batch), what, "Use shorter sequences")
    values, paths = np.empty(batch), np.full((len(seeds), batch, frames), -1)
    grads = Scores(
        np.empty((batch * gradients, *scores.emissions.shape[1:]), scores.emissions.dtype),
        *(np.zeros((batch * gradients, *score.shape[1:])) for score in scores[1:]),
    )
    spread(
        lambda first, last: _sequences(
            first, last, block, stride, ladder, scores, values, seeds, paths, grads
        ),
        batch,
        threads,
        20.0 * batch * frames * band,
    )
    return values, grads, paths
