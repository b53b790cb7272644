"""Put a recording's rows in order, and say what that took."""

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording

# With fewer rows than this for each step back in time, they are merely out of order.
_ROWS_IN_A_RECORDING = 15
# A movement passes through every size on its way. A value is wild if it lies this many times further from
# the median than all the rest; or the second, if it is also one that devices write for a failed reading.
_LEAP, _LEAP_TO_A_CODE = 50.0, 4.0
_FAILURE_CODES = (-32768, -32767, 32767, 65535, -9999, 9999, -999, 2.0**31, -(2.0**31))
# At least this share of the rows is the rest, and it has so many different values.
_SOUND_SHARE, _FEWEST_VALUES = 0.95, 10
_SAMPLED_ROWS = 2000


def _spread(times: Array) -> Array:
    """Rows that share a coarse stamp, spaced evenly up to the next stamp."""
    stamps, starts, sizes = np.unique(times, return_index=True, return_counts=True)
    tick = np.median(np.diff(stamps))
    full = np.maximum(sizes, 1).astype(float)
    full[[0, -1]] = np.maximum(full[[0, -1]], np.median(sizes))
    place = np.arange(len(times)) - np.repeat(starts, sizes)
    place[: sizes[0]] += int(full[0] - sizes[0])  # The first tick was joined part-way through.
    room = np.minimum(np.diff(stamps, append=np.inf), tick)
    return np.asarray(times + place * np.repeat(room / full, sizes))


def refuse_restarts(name: str, times: Array, values: Array) -> None:
    """Sorting would shuffle together several recordings that each begin their clock anew."""
    back = np.flatnonzero(times[1:] < times[:-1])
    if not 0 < _ROWS_IN_A_RECORDING * len(back) < len(times):
        return
    edges = [0, *(back + 1).tolist(), len(times)]
    longest = int(np.argmax(np.diff(edges)))
    inside = slice(edges[longest], edges[longest + 1])
    nearest = np.searchsorted(times[inside], times).clip(max=inside.stop - inside.start - 1)
    meets = (times >= times[inside.start]) & (times <= times[inside.stop - 1])
    differing = meets & (np.abs(values - values[inside][nearest]) > 0).any(1)
    if differing.sum() > 0.3 * (inside.stop - inside.start):
        raise DataError(
            f"{name}: its time starts again after data row {back[0] + 1:,}, with other values. If it holds "
            "several recordings, give the column that tells them apart the role subject or sensor in "
            "data.columns."
        )


def put_in_order(name: str, times: Array, values: Array, notes: list[Problem]) -> tuple[Array, Array]:
    """Strictly increasing times: sorted, with copies dropped and rows of one time merged or spread."""
    backwards = times[1:] < times[:-1]
    if backwards.any():
        notes.append(
            Problem(
                name,
                f"time goes backwards {backwards.sum():,} times, first after data row "
                f"{backwards.argmax() + 1:,}; the rows were sorted.",
            )
        )
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
    repeated = times[1:] == times[:-1]
    if not repeated.any():
        return times, values
    rows = np.flatnonzero(repeated)
    differing = (np.abs(values[rows] - values[rows + 1]) > 0).any(1).sum()
    if differing > 0.2 * len(times) and not repeated.all():
        notes.append(
            Problem(
                name, "its time stamps are coarser than its samples; rows that share one were spaced evenly."
            )
        )
        return _spread(times), values
    notes.append(
        Problem(
            name,
            f"{len(rows):,} rows repeat an earlier time, and were "
            f"{'averaged with' if differing else 'merged into'} it.",
        )
    )
    keep = np.concatenate([[True], ~repeated])
    shared = np.union1d(rows, rows + 1)
    starts = np.flatnonzero(keep[shared])
    known = np.isfinite(values[shared])
    with np.errstate(invalid="ignore"):
        values[shared[starts]] = np.add.reduceat(
            np.where(known, values[shared], 0), starts
        ) / np.add.reduceat(known.astype(np.float32), starts)
    return times[keep], values[keep]


def _wild_rows(values: Array, middle: float, usual: float) -> Array:
    """Of one channel, whose sound rows mostly lie within ``usual`` of its ``middle``."""
    distances = np.abs(values - np.float32(middle))
    far = np.flatnonzero(distances > usual)
    far = far[np.argsort(distances[far])]
    sizes = np.concatenate([[usual], distances[far].astype(float)])
    only_codes = np.logical_and.accumulate(np.isin(values[far], _FAILURE_CODES)[::-1])[::-1]
    leaps = np.flatnonzero(sizes[1:] > np.where(only_codes, _LEAP_TO_A_CODE, _LEAP) * sizes[:-1])
    return far[leaps[0] :] if len(leaps) else far[:0]


def drop_wild_values(
    name: str, values: Array, channels: list[str], first_row: int, skipped: list[int], notes: list[Problem]
) -> None:
    """Mark them as missing, and name their rows. ``skipped`` are the file's rows that ``values`` lacks."""
    sample = np.sort(values[:: 1 + len(values) // _SAMPLED_ROWS].T, 1)  # NaN goes last.
    counts, each = np.isfinite(sample).sum(1), np.arange(len(sample))
    low, middle, high = (
        sample[each, (counts * share).astype(int)] for share in (1 - _SOUND_SHARE, 0.5, _SOUND_SHARE - 1e-9)
    )
    usual = np.maximum(high - middle, middle - low)
    furthest = np.maximum(np.fmax.reduce(values) - middle, middle - np.fmin.reduce(values))
    wild = {}
    for c in np.flatnonzero((furthest > _LEAP_TO_A_CODE * usual) & (usual > 0)).tolist():
        if np.count_nonzero(np.diff(sample[c, : counts[c]])) >= _FEWEST_VALUES and len(
            rows := _wild_rows(values[:, c], middle[c], usual[c])
        ):
            wild[c] = rows
    if not wild:
        return
    rows = np.unique(np.concatenate(list(wild.values())))
    c = next(c for c, own in wild.items() if rows[0] in own)
    lines = rows[:5] + first_row
    for line in skipped:
        lines += lines >= line
    others = f" So are {len(rows) - 1:,} more rows, from row(s) {', '.join(map(str, lines[1:]))}." * (
        len(rows) > 1
    )
    message = (
        f"{values[rows[0], c]:g} in {channels[c]!r} is far beyond all other values, and is taken as missing."
    )
    notes.append(Problem(f"{name}, row {lines[0]}", message + others))
    for c, own in wild.items():
        values[own, c] = np.nan


def note_holes(where: str, recording: Recording) -> None:
    gaps = recording.gaps() if len(recording.times) > 1 else np.zeros((0, 2))
    if len(gaps):
        start, end = gaps[np.argmax(gaps[:, 1] - gaps[:, 0])]
        recording.notes.append(
            Problem(
                where,
                f"{len(gaps):,} gap(s); the longest is {end - start:,.2f} s, after "
                f"{recording.clock.show(start)}.",
            )
        )
    missing = int(np.isnan(recording.values).sum())
    if missing:
        recording.notes.append(
            Problem(where, f"{missing:,} values ({missing / recording.values.size:.1%}) are missing.")
        )
