"""The listed bouts of ``kernels.bouts``, in logs.

A row is a cell, a mask of the required classes that have occurred, and whether the bout under way is the
latest entry. For each class it holds the log mass of each stage, and then what the row offers to a bout of
that class which begins at the next tick. Tick 0 has one cell, whose first row offers the initial scores, and
a sequence's own ticks count from 1. Tiles are ``[rows, classes, stages]``.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_wsar.kernels.gpu.sums import NEVER, add_to, log_add, log_sum, shares, split

#: A bout begins after one of four rows. Each is an entry or not; and has this mask or lacks the class's bit,
#: or for an entry is one entry back or two.
WAYS = tl.constexpr(4)


class Tile(NamedTuple):
    sums: str
    open_ends: bool
    rows: int
    classes: int
    stages: int


class Bouts(NamedTuple):
    emissions: tl.tensor  #: [batch, ticks, classes]
    stay: tl.tensor  #: [classes]
    leave: tl.tensor  #: [classes]
    following: tl.tensor  #: [classes, classes]
    unlisted: tl.tensor  #: [batch, classes]
    starts: tl.tensor  #: [cells]
    ends: tl.tensor  #: [cells]
    #: [batch, 5] its ticks, masks, kinds of row (2 if it has entries), first row and first cell.
    sequences: tl.tensor
    flags: tl.tensor  #: [batch, classes] the bit of a required class, or 0.
    low: tl.tensor  #: [batch, ticks + 2] the entries begun in each tick's first cell,
    offsets: tl.tensor  #: and that cell; tick 0's is 0.
    items: tl.tensor  #: [batch, entries + 1] by the number begun: the latest's class,
    lasts: tl.tensor  #: its last tick,
    passed: tl.tensor  #: and the log-weight of passing by the one before it.
    tape: tl.tensor  #: [rows, classes, stages + 1]


class Gradients(NamedTuple):
    #: [batch, 2, widest, classes, stages + WAYS] the gradients of a tick's rows, for two ticks in turn. The
    #: first is given, for the last tick, and the second starts as zeros.
    flows: tl.tensor
    posterior: tl.tensor  #: [batch, ticks, 2, classes] outside the entries, and in them.
    by_class: tl.tensor  #: [batch, 3, classes] stays, leaves and unlisted bouts.
    following: tl.tensor  #: [batch, classes, classes]
    boundaries: tl.tensor  #: [rows, 2] an entry starts here, and ends here.


@triton.jit(do_not_specialize=["most_ticks", "most_entries", "widest", "classes", "stages"])
def run(
    bouts: Bouts,
    grads: Gradients,
    most_ticks: tl.tensor,
    most_entries: tl.tensor,
    widest: tl.tensor,
    classes: tl.tensor,
    stages: tl.tensor,
    tile: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    sequence = bouts.sequences + 5 * b
    ticks, masks, kinds = tl.load(sequence), tl.load(sequence + 1), tl.load(sequence + 2)
    first_row, first_cell = tl.load(sequence + 3).to(tl.int64), tl.load(sequence + 4)
    low, offsets = bouts.low + b * (most_ticks + 2), bouts.offsets + b * (most_ticks + 2)
    tape, height = bouts.tape + first_row * classes * (stages + 1), masks * kinds

    c, stage = tl.arange(0, tile.classes)[None, :, None], tl.arange(0, tile.stages)[None, None, :]
    way, to = tl.arange(0, WAYS)[None, None, :], tl.arange(0, tile.classes)[None, None, :]
    stay, leave = tl.load(bouts.stay + c, c < classes, NEVER), tl.load(bouts.leave + c, c < classes, NEVER)
    unlisted = tl.load(bouts.unlisted + b * classes + c, c < classes, NEVER)
    flag, paired = tl.load(bouts.flags + b * classes + c, c < classes, 0), (c < classes) & (to < classes)
    following = tl.load(bouts.following + c * classes + to, paired, NEVER)

    stays = tl.zeros([1, tile.classes, 1], tl.float64)
    leaves, begun = tl.zeros_like(stays), tl.zeros_like(stays)
    switches = tl.zeros([1, tile.classes, tile.classes], tl.float64)
    done = 0
    while done < ticks:
        t = done + 1 if grads is None else ticks - done
        low_before, low_now = tl.load(low + t - 1), tl.load(low + t)
        cell_before, cell_now = tl.load(offsets + t - 1), tl.load(offsets + t)
        rows_before, rows = (cell_now - cell_before) * height, (tl.load(offsets + t + 1) - cell_now) * height
        tape_before = tape + cell_before * height * classes * (stages + 1)
        tape_now = tape + cell_now * height * classes * (stages + 1)
        emitted = tl.load(bouts.emissions + (b * most_ticks + t - 1) * classes + c, c < classes, NEVER)
        # Background has one stage, which is the last.
        opening = tl.where(c == 0, stage == stages - 1, stage == 0)
        if tile.open_ends:
            opening |= (t == 1) & (c > 0) & (stage < stages)
        outside, inside = tl.zeros_like(stays), tl.zeros_like(stays)
        first = 0
        while first < rows:
            row = first + tl.arange(0, tile.rows)[:, None, None]
            real, listed, mask = (row < rows) & (c < classes), row % kinds == 1, row // kinds % masks
            n, cell = low_now + row // height, first_cell + cell_now - 1 + row // height
            entry, is_entry = b * (most_entries + 1) + n, listed & (row < rows)
            item, last = tl.load(bouts.items + entry, is_entry, -1), tl.load(bouts.lasts + entry, is_entry, 0)
            alive = real & (~listed | ((c == item) & (t <= last)))

            # A bout begins by taking the offer of a row of the tick before.
            other = way // 2
            source_cell = n - low_before - tl.where(listed, 1 + other, 0)
            source = (source_cell * masks + tl.where(listed, mask, mask ^ (other * flag))) * kinds + way % 2
            offered = alive & (way % 2 < kinds) & (source >= 0) & (source < rows_before)
            offered &= listed | (((mask & flag) == flag) & ((other == 0) | (flag > 0)))
            offers = tl.load(tape_before + (source * classes + c) * (stages + 1) + stages, offered, NEVER)
            offers += tl.where(other == 1, tl.load(bouts.passed + entry, is_entry, 0.0), 0.0)
            entered = log_sum(offers, 2, tile.sums)[:, :, None]
            entered += tl.where(listed, tl.load(bouts.starts + cell, is_entry, NEVER), unlisted)
            entered = tl.where(opening, entered, NEVER)

            # Or the bout under way stays in its stage, or advances.
            same = row + (low_now - low_before) * height
            kept = alive & (same >= 0) & (same < rows_before) & (stage < stages)
            before = tape_before + (same * classes + c) * (stages + 1) + stage
            stayed = tl.load(before, kept, NEVER) + stay
            advanced = tl.load(before - 1, kept & (stage > 0), NEVER) + leave
            continued = log_add(stayed, advanced, tile.sums)
            mass = log_add(continued, entered, tile.sums) + emitted

            # What leaves the last stage is offered to each class that may follow.
            leaving = tl.max(tl.where(stage == stages - 1, mass, NEVER), 2)[:, :, None] + leave
            terms = leaving + tl.load(bouts.ends + cell, is_entry, 0.0) + following
            if grads is None:
                here = tape_now + (row * classes + c) * (stages + 1)
                tl.store(here + stage, mass, real & (stage < stages))
                tl.store(here + stages, log_sum(terms, 1, tile.sums)[:, :, None], real)
            else:
                depth = stages + WAYS
                now = (
                    grads.flows + (b * 2 + done % 2) * widest * classes * depth + (row * classes + c) * depth
                )
                earlier = grads.flows + (b * 2 + 1 - done % 2) * widest * classes * depth + c * depth
                posterior = tl.load(now + stage, real & (stage < stages), 0.0)
                taken = tl.sum(tl.load(now + stages + way, real, 0.0), 2)
                # Cleared for the tick before the one before, which takes these places.
                tl.debug_barrier()
                tl.store(now + stage, 0.0, real & (stage < stages))
                tl.store(now + stages + way, 0.0, real)

                switched = shares(terms, c, 1, tile.sums) * taken[:, None, :]
                left = tl.sum(switched, 2)[:, :, None]
                posterior += tl.where(stage == stages - 1, left, 0.0)
                continuing, entering = split(posterior, continued, entered, tile.sums)
                staying, advancing = split(continuing, stayed, advanced, tile.sums)
                entering = tl.sum(entering, 2)[:, :, None]
                taking = shares(offers, way, 2, tile.sums) * entering
                # Of the four that can take an offer, each has its own place for what it took.
                tl.store(earlier + source * classes * depth + stages + 2 * listed + other, taking, offered)
                add_to(earlier + same * classes * depth + stage, staying, kept)
                add_to(earlier + same * classes * depth + stage - 1, advancing, kept & (stage > 0))

                in_class = tl.sum(posterior, 2)[:, :, None]
                outside += tl.sum(tl.where(listed, 0.0, in_class), 0)[None, :, :]
                inside += tl.sum(tl.where(listed, in_class, 0.0), 0)[None, :, :]
                stays += tl.sum(tl.sum(staying, 2), 0)[None, :, None]
                leaves += tl.sum(tl.sum(advancing, 2)[:, :, None] + left, 0)[None, :, :]
                begun += tl.sum(tl.where(listed, 0.0, entering), 0)[None, :, :]
                switches += tl.sum(switched, 0)[None, :, :]
                boundaries = grads.boundaries + 2 * (first_row + cell_now * height + row)
                tl.store(boundaries, tl.sum(entering, 1)[:, :, None], is_entry)
                tl.store(
                    boundaries + 1, tl.sum(tl.where(t == ticks, in_class, left), 1)[:, :, None], is_entry
                )
            first += tile.rows
        if grads is not None:
            tick = grads.posterior + (b * most_ticks + t - 1) * 2 * classes + c
            tl.store(tick, outside, c < classes)
            tl.store(tick + classes, inside, c < classes)
        tl.debug_barrier()
        done += 1
    if grads is not None:
        by_class = grads.by_class + b * 3 * classes + c
        tl.store(by_class, stays, c < classes)
        tl.store(by_class + classes, leaves, c < classes)
        tl.store(by_class + 2 * classes, begun, c < classes)
        tl.store(grads.following + (b * classes + c) * classes + to, switches, paired)
