"""The bouts that a sequence's log, taps and reports list, in order."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array


class Entries(NamedTuple):
    """Times are seconds, and NaN where there is none."""

    items: Array  #: [entries] classes, from 1.
    taps: Array  #: [entries] a moment during each.
    reports: Array  #: [entries, 2] its reported start and end.


def _matched(gains: Array) -> tuple[list[int], list[int]]:
    """The rows and the columns, both rising, whose gains have the highest sum."""
    totals = np.zeros((len(gains) + 1, gains.shape[1] + 1), np.float32)
    for i, row in enumerate(gains):
        totals[i + 1, 1:] = np.maximum.accumulate(np.maximum(totals[i, 1:], totals[i, :-1] + row))
    (i, j), rows, columns = gains.shape, list[int](), list[int]()
    while i and j:
        if totals[i, j] == totals[i - 1, j]:
            i -= 1
        elif totals[i, j] == totals[i, j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            rows.append(i)
            columns.append(j)
    return rows[::-1], columns[::-1]


def paired(starts: Array, ends: Array, usual: float) -> Array:
    """``[bouts, 2]`` one activity's reports; NaN for a start or an end that was left out.

    Noise can carry an end before its start or past the next one, but not by a ``usual`` bout.
    """
    starts, ends = np.sort(starts[~np.isnan(starts)]), np.sort(ends[~np.isnan(ends)])
    if len(starts) == len(ends) and (starts <= ends).all() and (ends[:-1] <= starts[1:]).all():
        return np.stack([starts, ends], 1)
    start, next_start = starts[:, None], np.append(starts, np.inf)[1:, None]
    overlaps = (start - ends, ends - next_start, np.append(-np.inf, ends)[:-1] - start)
    rows, columns = _matched(1 - np.sum([one.clip(0) for one in overlaps], 0) / (2 * usual))
    starts_alone, ends_alone = np.delete(starts, rows), np.delete(ends, columns)
    parts = [
        (starts[rows], ends[columns]),
        (starts_alone, starts_alone * np.nan),
        (ends_alone * np.nan, ends_alone),
    ]
    return np.concatenate([np.stack(part, 1) for part in parts])


def reported(diary: Sequence[Mapping[str, Array]], usual: Array) -> tuple[Entries, Array]:
    """In the order of their middles, which it also gives. ``usual`` has each activity's seconds."""
    nothing = np.zeros(0)
    pairs = [
        paired(kinds.get("start", nothing), kinds.get("end", nothing), seconds)
        for kinds, seconds in zip(diary, usual, strict=True)
    ]
    items, times = np.repeat(1 + np.arange(len(pairs)), list(map(len, pairs))), np.concatenate(pairs)
    # Of a bout with one report, only the moment just inside it is sure.
    middles = np.nanmean(times + 1e-3 * usual[items - 1, None] * np.array([1, -1]), 1)
    order = np.argsort(middles, kind="stable")
    return Entries(items[order], np.full(len(items), np.nan), times[order]), middles[order]


def with_reports(log: Entries, diary: Entries, middles: Array, seconds: float) -> Entries:
    """The log, with as many of the reports as fit its order, each given to the entry nearest in time."""
    tapped, places = ~np.isnan(log.taps), np.arange(len(log.items))
    guesses = np.interp(places, [-1, *places[tapped], len(places)], [0, *log.taps[tapped], seconds])
    nearness = 1 - np.abs(guesses[:, None] - middles).clip(max=seconds) / (2 * seconds)
    rows, columns = _matched(nearness * (log.items[:, None] == diary.items))
    reports = log.reports.copy()
    reports[rows] = diary.reports[columns]
    return log._replace(reports=reports)
