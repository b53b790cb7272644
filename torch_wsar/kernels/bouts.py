"""Sum over the timelines that hold a list of bouts in order, among others that are not listed.

A cell is a tick and the number of entries that have begun by then. Its states are a mask of the required
classes that have occurred, a slot, and a stage. The slots are the free classes, and last the latest entry.
Each cell has a scale of its own, so a far-fetched alignment does not vanish beside a likely one.
"""

from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.jit import Array, helper, inline, kernel

# Less mass than this is none. No tick and no boundary weighs less than the second, in nats, unless it is nil.
_TINY, _FLOOR = 1e-150, -150.0


class Bouts(NamedTuple):
    """One sequence. The first seven have gradients, in their logarithms."""

    emissions: Array  #: [ticks, classes] logs.
    stay: Array  #: [classes] the chance of staying in a stage,
    leave: Array  #: and of leaving it.
    following: Array  #: [classes, classes]
    unlisted: Array  #: [classes] the weight of a bout that is no entry.
    starts: Array  #: [cells] the log-weight of the latest entry's beginning at this tick,
    ends: Array  #: and of its ending with it.
    initial: Array  #: [classes] the weight of each state that may come first.
    free: Array  #: The classes that need no entry; background, whose one stage is the last, is the first.
    flags: Array  #: The bit of each of those that must occur, or 0.
    items: Array  #: [entries] classes.
    wrong: Array  #: [entries] the weight of passing one by. No two in a row are.
    lasts: Array  #: [entries] the last tick that each may fill.
    low: Array  #: [ticks] the number of entries in a tick's first cell.
    offsets: Array  #: [ticks + 1] each tick's first cell.
    stages: int
    open_ends: bool


class Tape(NamedTuple):
    mass: Array  #: [cells, masks, slots, stages], summing to one in each cell.
    leaving: Array  #: [cells, masks, slots] what leaves each slot after the tick.
    factors: Array  #: [cells, 3] the scale of what came from 0, 1 and 2 entries back.
    last: Array  #: Like ``mass`` for the last tick's cells: the chance of ending in each state.
    value: float


@inline
def _join(a: float, b: float, best: bool) -> float:
    return max(a, b) if best else a + b


@inline
def _cell(p: Bouts, t: int, n: int) -> int:
    cell = p.offsets[t] + n - p.low[t]
    return int(cell) if p.offsets[t] <= cell < p.offsets[t + 1] else -1


@inline
def _class(p: Bouts, n: int, slot: int) -> int:
    return int(p.free[slot] if slot < len(p.free) else p.items[n - 1] if n else 0)


@inline
def _weight(log: float) -> float:
    return float(np.exp(max(log, _FLOOR))) if log > -np.inf else 0.0


@inline
def _emitted(p: Bouts, t: int, weights: Array) -> float:
    """Fills in the tick's weights, and gives their scale."""
    top = -1e300
    for c in range(len(weights)):
        top = max(top, p.emissions[t, c])
    for c in range(len(weights)):
        weights[c] = _weight(p.emissions[t, c] - top)
    return top


@helper
def _entering(p: Bouts) -> Array:
    """``[classes, free]`` the weight of going on to each free class."""
    weights = np.empty((len(p.stay), len(p.free)))
    for c in range(len(p.stay)):
        for k in range(len(p.free)):
            weights[c, k] = p.following[c, p.free[k]] * p.unlisted[p.free[k]]
    return weights


@helper
def _open(p: Bouts, n: int, cell: int, mass: Array) -> float:
    """The first tick's mass, and its scale."""
    free, last = len(p.free), p.stages - 1
    for s in range(p.stages if p.open_ends else 1):
        if n == 0:
            mass[cell, 0, 0, last] = p.initial[0]
            for k in range(1, free):
                mass[cell, p.flags[k], k, s] = p.initial[p.free[k]] * p.unlisted[p.free[k]]
        elif n <= 2:
            mass[cell, 0, free, s] = p.initial[p.items[n - 1]] * (p.wrong[0] if n == 2 else 1.0)
    return float(p.starts[cell]) if n else 0.0


@helper
def _close(p: Bouts, mass: Array, scales: Array) -> tuple[Array, float]:
    t, count = len(p.low) - 1, len(p.items)
    last, top = np.zeros_like(mass[p.offsets[t] :]), -np.inf
    logs = np.full(len(last), -np.inf)
    for n in range(max(0, count - 1), count + 1):
        cell = _cell(p, t, n)
        if cell >= 0:
            own = last[cell - p.offsets[t]]
            for k in range(len(p.free) + 1):
                weight = _weight(p.ends[cell]) if k == len(p.free) else 1.0
                for s in range(0 if p.open_ends else p.stages - 1, p.stages):
                    own[-1, k, s] = mass[cell, -1, k, s] * weight * (1.0 if n == count else p.wrong[n])
            if own.sum() > 0:
                logs[cell - p.offsets[t]] = scales[cell] + np.log(own.sum())
                own /= own.sum()
                top = max(top, logs[cell - p.offsets[t]])
    if top == -np.inf:
        return last, top
    value = top + np.log(np.exp(logs - top).sum())
    for i in range(len(last)):
        last[i] *= np.exp(logs[i] - value)
    return last, value


@kernel("timeline")
def forward(p: Bouts, best: bool) -> Tape:
    """With ``best``, the likeliest path to each state stands for all."""
    cells, masks, free, stages = p.offsets[-1], p.flags.sum() + 1, len(p.free), p.stages
    mass, leaving = np.zeros((cells, masks, free + 1, stages)), np.zeros((cells, masks, free + 1))
    factors, scales = np.zeros((cells, 3)), np.full(cells, -np.inf)
    entering, emitted, inflow = _entering(p), np.empty(len(p.stay)), np.empty(free)
    begun, totals, logs = np.zeros((3, masks)), np.ones(3), np.empty(3)
    for t in range(len(p.low)):
        shift = _emitted(p, t, emitted)
        for cell in range(p.offsets[t], p.offsets[t + 1]):
            n = p.low[t] + cell - p.offsets[t]
            slots = free + (1 if n and t <= p.lasts[n - 1] else 0)
            logs[0], logs[1], logs[2], totals[0] = -np.inf, -np.inf, -np.inf, 1.0
            before = _cell(p, t - 1, n) if t else -1
            if t == 0:
                logs[0] = _open(p, n, cell, mass)
            elif before >= 0 and scales[before] > -np.inf:
                total = 0.0
                for m in range(masks):
                    for j in range(free):
                        inflow[j] = 0.0
                    for k in range(free + 1):
                        c, out = _class(p, n, k), leaving[before, m, k]
                        for s in range(stages if k < slots else 0):
                            moved = mass[before, m, k, s - 1] * p.leave[c] if s else 0.0
                            kept = _join(mass[before, m, k, s] * p.stay[c], moved, best)
                            mass[cell, m, k, s] = _join(mass[cell, m, k, s], kept, best)
                            total += kept
                        if out > 0:
                            for j in range(free):
                                inflow[j] = _join(inflow[j], out * entering[c, j], best)
                    for j in range(free):
                        to, s = m | p.flags[j], 0 if j else stages - 1
                        mass[cell, to, j, s] = _join(mass[cell, to, j, s], inflow[j], best)
                        total += inflow[j]
                if total > _TINY:
                    logs[0], totals[0] = scales[before] + np.log(total), total
            for back in range(1, 3 if t and slots > free and p.starts[cell] > -np.inf else 0):
                before = _cell(p, t - 1, n - back)
                if before < 0 or (back == 2 and p.wrong[n - 2] == 0):
                    continue
                totals[back] = 0.0
                for m in range(masks):
                    begun[back, m] = 0.0
                    for k in range(free + 1):
                        flow = leaving[before, m, k] * p.following[_class(p, n - back, k), p.items[n - 1]]
                        begun[back, m] = _join(begun[back, m], flow, best)
                    totals[back] += begun[back, m]
                if totals[back] > _TINY:
                    passed = p.wrong[n - 2] if back == 2 else 1.0
                    logs[back] = scales[before] + p.starts[cell] + np.log(totals[back] * passed)
            top, total = max(logs[0], logs[1], logs[2]), 0.0
            for back in range(3):
                if logs[back] > -np.inf:
                    factors[cell, back] = (1.0 if logs[back] == top else np.exp(logs[back] - top)) / totals[
                        back
                    ]
            for m in range(masks):
                for k in range(free + 1):
                    for s in range(stages):
                        value = mass[cell, m, k, s] * factors[cell, 0] if k < slots else 0.0
                        for back in range(1, 3 if k == free and s == 0 else 0):
                            value = _join(value, begun[back, m] * factors[cell, back], best)
                        mass[cell, m, k, s] = value * emitted[_class(p, n, k)]
                        total += mass[cell, m, k, s]
            inverse = 1 / total if total > _TINY else 0.0
            scales[cell] = top + shift + np.log(total) if inverse else -np.inf
            for back in range(3):
                factors[cell, back] *= inverse
            ending = _weight(p.ends[cell]) if p.ends[cell] else 1.0
            for m in range(masks):
                for k in range(free + 1):
                    for s in range(stages):
                        mass[cell, m, k, s] *= inverse
                    out = mass[cell, m, k, stages - 1] * p.leave[_class(p, n, k)]
                    leaving[cell, m, k] = out * ending if k == free else out
    last, value = _close(p, mass, scales)
    return Tape(mass, leaving, factors, last, value)


@kernel("timeline's gradient")
def backward(p: Bouts, tape: Tape) -> tuple[Array, ...]:
    """The first seven fields' gradients, which are expected counts; then the unlisted part of the first."""
    mass, leaving, factors = tape.mass, tape.leaving, tape.factors
    (_, masks, slots, stages), free, ticks = mass.shape, len(p.free), len(p.low)
    posterior, unlisted = np.zeros_like(p.emissions), np.zeros_like(p.emissions)
    stays, leaves, switches = np.zeros_like(p.stay), np.zeros_like(p.stay), np.zeros_like(p.following)
    entered, starts, ends = np.zeros((len(p.stay), free)), np.zeros_like(p.starts), np.zeros_like(p.ends)
    bouts, entering, emitted, ahead = (
        np.zeros_like(p.stay),
        _entering(p),
        np.empty(len(p.stay)),
        np.empty(free),
    )
    # The value's gradients in each tick's mass and in what leaves it.
    width = np.diff(p.offsets).max()
    now, earlier = np.zeros((width, masks, slots, stages)), np.zeros((width, masks, slots, stages))
    outs, earlier_outs = np.zeros((width, masks, slots)), np.zeros((width, masks, slots))
    for i in range(len(tape.last)):
        cell = p.offsets[ticks - 1] + i
        now[i] = tape.last[i] / np.maximum(mass[cell], 1e-300)
        ends[cell] = tape.last[i, :, free].sum()
    for t in range(ticks - 1, -1, -1):
        _emitted(p, t, emitted)
        for cell in range(p.offsets[t], p.offsets[t + 1]):
            i = cell - p.offsets[t]
            n, ending, used = p.low[t] + i, _weight(p.ends[cell]) if p.ends[cell] else 1.0, 0.0
            for m in range(masks):
                for k in range(slots):
                    c, flow = _class(p, n, k), outs[i, m, k] * leaving[cell, m, k]
                    now[i, m, k, stages - 1] += outs[i, m, k] * p.leave[c] * (ending if k == free else 1.0)
                    outs[i, m, k], chance = 0.0, 0.0
                    for s in range(stages):
                        own = mass[cell, m, k, s]
                        chance += now[i, m, k, s] * own
                        now[i, m, k, s] = now[i, m, k, s] * emitted[c] if own > 1e-290 else 0.0
                    leaves[c] += flow
                    posterior[t, c] += chance
                    used += chance
                    if k == free:
                        ends[cell] += flow
                        starts[cell] += chance if t == 0 else 0.0
                    else:
                        unlisted[t, c] += chance
                        bouts[c] += chance if t == 0 else 0.0
            for back in range(3 if t and used > 1e-30 else 0):
                factor, before = factors[cell, back], _cell(p, t - 1, n - back)
                if factor == 0:
                    continue
                h = before - p.offsets[t - 1]
                for m in range(masks):
                    for j in range(0 if back else free):
                        ahead[j] = factor * now[i, m | p.flags[j], j, 0 if j else stages - 1]
                    for k in range(slots):
                        c, out = _class(p, n - back, k), leaving[before, m, k]
                        if back:
                            pull = factor * now[i, m, free, 0] * p.following[c, p.items[n - 1]]
                            earlier_outs[h, m, k] += pull
                            switches[c, p.items[n - 1]] += pull * out
                            starts[cell] += pull * out
                            continue
                        for s in range(stages):
                            pull = factor * now[i, m, k, s]
                            earlier[h, m, k, s] += pull * p.stay[c]
                            stays[c] += pull * p.stay[c] * mass[before, m, k, s]
                            if s:
                                earlier[h, m, k, s - 1] += pull * p.leave[c]
                                leaves[c] += pull * p.leave[c] * mass[before, m, k, s - 1]
                        if out > 0:
                            pull = 0.0
                            for j in range(free):
                                pull += ahead[j] * entering[c, j]
                                entered[c, j] += ahead[j] * entering[c, j] * out
                            earlier_outs[h, m, k] += pull
            for m in range(masks):
                for k in range(slots):
                    for s in range(stages):
                        now[i, m, k, s] = 0.0
        now, earlier, outs, earlier_outs = earlier, now, earlier_outs, outs
    for c in range(len(p.stay)):
        for j in range(free):
            switches[c, p.free[j]] += entered[c, j]
            bouts[p.free[j]] += entered[c, j]
    return posterior, stays, leaves, switches, bouts, starts, ends, unlisted


@kernel("timeline's paths")
def draw(p: Bouts, tape: Tape, seed: int) -> Array:
    """``[ticks]`` classes: drawn, or the likeliest if ``seed`` is negative and the tape is of the best."""
    (_, masks, slots, stages), free, ticks = tape.mass.shape, len(p.free), len(p.low)
    np.random.seed(max(seed, 0))
    path, weights, n = np.empty(ticks, np.int64), tape.last.copy(), p.low[ticks - 1]
    for t in range(ticks - 1, -1, -1):
        flat = weights.ravel()
        sums = flat.cumsum()
        state = flat.argmax() if seed < 0 else np.searchsorted(sums, (1 - np.random.random()) * sums[-1])
        s, k, m = state % stages, state // stages % slots, state // stages // slots % masks
        n += state // stages // slots // masks
        path[t], cell = _class(p, n, k), _cell(p, t, n)
        c, weights = path[t], np.zeros((3, masks, slots, stages))  # From two entries back to none.
        for back in range(3 if t else 0):
            factor, before, own = tape.factors[cell, back], _cell(p, t - 1, n - back), weights[2 - back]
            if factor > 0 and back == 0:
                own[m, k, s] = factor * tape.mass[before, m, k, s] * p.stay[c]
                if s:
                    own[m, k, s - 1] = factor * tape.mass[before, m, k, s - 1] * p.leave[c]
            if factor > 0 and s == (0 if k else stages - 1) and (k == free) == (back > 0):
                weight, flag = (factor, 0) if back else (factor * p.unlisted[c], p.flags[k])
                for earlier in range(masks):
                    for j in range(slots if earlier | flag == m else 0):
                        flow = tape.leaving[before, earlier, j] * p.following[_class(p, n - back, j), c]
                        own[earlier, j, stages - 1] += weight * flow
        n -= 2
    return path
