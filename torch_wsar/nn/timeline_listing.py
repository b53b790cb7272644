"""Bags, reports, taps and logs as one program: a list of bouts, and the weight of any other."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.functional import Transcript
from torch_wsar.functional.bouts import BoutScores, Listed, ListedBouts
from torch_wsar.functional.logspace import NEVER, safe_log
from torch_wsar.nn.noise import ExponentialNoise, Noise, NormalNoise, Reporter
from torch_wsar.nn.timeline_entries import Entries, reported, with_reports
from torch_wsar.nn.timeline_labels import TimelineLabels

KINDS = ("start", "end")
# Each activity that must occur doubles the states. Of a bag that names more than this many, only the least
# evident are made to.
_MOST_REQUIRED = 6
# Without a max_offset, a report is matched within this many scales of its noise, and two ticks.
_NORMAL_REACH, _HEAVY_REACH = 4.0, 8.0
# Where reports may be missed, this share of the reported bouts never happened.
_WRONG = 0.01
# A log with more cells than this is kept near its likeliest alignment.
_MOST_CELLS = 2_000_000


class Rules(NamedTuple):
    """What a timeline is like before any signal or label is seen. Classes begin with background."""

    durations: Tensor  #: [classes] the mean seconds of a bout.
    following: Tensor  #: [classes, classes] log-probability of what comes after each.
    stages: int
    reporters: Mapping[str, Reporter]
    open_ends: bool
    usual: Tensor  #: [classes] the first guesses at the durations.


class Moves(NamedTuple):
    """``[classes]`` log-probabilities of staying in a stage, of leaving it, and of beginning there."""

    stay: Tensor
    leave: Tensor
    initial: Tensor


def _host(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


def _reach(reporter: Reporter, tick: float) -> float:
    scales = _NORMAL_REACH if type(reporter.noise) is NormalNoise else _HEAVY_REACH
    return reporter.max_offset or scales * float(reporter.noise.scale.detach()) + 2 * tick


def _in_support(noise: Noise, errors: Array, density: Tensor) -> Tensor:
    if not isinstance(noise, ExponentialNoise):
        return density
    return density.masked_fill(
        torch.from_numpy(errors < 0 if noise.direction == "late" else errors > 0), NEVER
    )


class Listing:
    """The program of some sequences of a batch. ``emissions`` and ``ticks`` are theirs alone."""

    def __init__(
        self,
        emissions: Tensor,
        ticks: Sequence[int],
        rules: Rules,
        moves: Moves,
        labels: TimelineLabels,
        rows: Sequence[int],
        tick: float,
    ) -> None:
        self.emissions, self.ticks, self.rules, self.moves = emissions, ticks, rules, moves
        self.labels, self.rows, self.tick = labels, rows, tick
        diary = [{kind: _host(times) for kind, times in kinds.items()} for kinds in labels.reports or ()]
        for kind in [kind for kinds in diary for kind in kinds if kind not in rules.reporters]:
            raise ValueError(f"This head has no reporter for {kind!r}; it has {list(rules.reporters)}.")
        #: The chance that a bout is reported at all.
        self.told = torch.stack(
            [one.prob for one in rules.reporters.values()] or [moves.stay.new_ones(())]
        ).mean()
        self.reaches = [
            _reach(rules.reporters[kind], tick) if kind in rules.reporters else 0 for kind in KINDS
        ]
        self.entries = [self._entries(b, diary, own) for b, own in zip(rows, ticks, strict=True)]
        named = np.full((len(rows), emissions.shape[2]), -1.0)
        if labels.named is not None:
            named[:, 1:] = _host(labels.named)[rows]
        #: ``[sequences]`` whether a diary lists its bouts, and no log.
        self.by_diary = np.array([labels.has_reports(b) and not labels.has_log(b) for b in rows])
        self.unlisted, self.windows = (
            self._unlisted(named, diary),
            [self._windows(i) for i in range(len(rows))],
        )
        self.possible, peaks = np.ones(len(rows), bool), _host(emissions.amax(1))
        listed = [self._listed(i, named[i], peaks[i]) for i in range(len(rows))]
        emissions = emissions.masked_fill(
            torch.from_numpy(~self.possible).to(emissions.device)[:, None, None], NEVER
        )
        scores = BoutScores(emissions, *moves[:2], rules.following, self.unlisted, *self._boundaries(listed))
        self.program = ListedBouts(scores, moves.initial, listed, rules.stages, rules.open_ends)

    def _entries(self, b: int, diary: Sequence[Mapping[str, Array]], ticks: int) -> Entries:
        labels, entries = self.labels, Entries(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2)))
        if labels.log is not None and labels.has_log(b):
            items = 1 + _host(labels.log[b]).astype(np.int64)
            taps = np.full(len(items), np.nan) if labels.log_times is None else _host(labels.log_times[b])
            entries = Entries(items[items > 0], taps[items > 0], np.full(((items > 0).sum(), 2), np.nan))
        if not labels.has_reports(b):
            return entries
        own = [{kind: times[b] for kind, times in kinds.items()} for kinds in diary]
        told, middles = reported(own, _host(self.rules.usual)[1:])
        return with_reports(entries, told, middles, ticks * self.tick) if labels.has_log(b) else told

    def _unlisted(self, named: Array, diary: Sequence[Mapping[str, Array]]) -> Tensor:
        """``[sequences, classes]`` the log-weight of a bout that is no entry."""
        labels, weights = self.labels, np.where(named == 0, self.labels.unnamed, 1.0)
        for i, (b, entries) in enumerate(zip(self.rows, self.entries, strict=True)):
            if labels.has_log(b):
                weights[i, 1:] *= 0.0 if np.isnan(entries.taps).any() else labels.untapped
        logs = safe_log(torch.from_numpy(weights)).to(self.moves.stay.dtype).to(self.emissions.device)
        if not diary:
            return labels.doubt * logs
        kept = torch.from_numpy(np.outer(self.by_diary, [False, *map(bool, diary)])).to(logs.device)
        return labels.doubt * (logs + torch.where(kept, safe_log(1 - self.told), 0.0))

    def _windows(self, i: int) -> Array:
        """``[4, entries]`` the first and last tick of each one's start, and of its end."""
        entries, ticks, error = self.entries[i], self.ticks[i], self.labels.tap_error
        if not len(entries.items):
            return np.zeros((4, 0), np.int64)
        (start, end), (near_start, near_end) = entries.reports.clip(0, ticks * self.tick).T, self.reaches
        low = np.stack([start - near_start, end - near_end - self.tick]) / self.tick
        high = np.stack([start + near_start, end + near_end - self.tick]) / self.tick
        low, high = np.ceil(low), np.floor(high)
        low[1] = np.fmax(low[1], (entries.taps - error) // self.tick)
        high[0] = np.fmin(high[0], (entries.taps + error) // self.tick)
        windows = np.stack([np.nan_to_num(low), np.nan_to_num(high, nan=ticks)], 1).reshape(4, -1)
        return windows.clip(0, ticks - 1).astype(np.int64)

    def _near_the_best(self, i: int) -> Array:
        """Windows that keep each entry between the likeliest places of some of its neighbours."""
        (stay, leave, initial), rules, windows = self.moves, self.rules, self.windows[i]
        items, ticks = torch.from_numpy(self.entries[i].items).to(stay.device), self.ticks[i]
        tapped = np.stack([np.minimum(windows[2], windows[1]), np.maximum(windows[2], windows[1])], 1)
        transcript = Transcript(
            self.emissions[i : i + 1, :ticks].detach(),
            items[None],
            windows=torch.from_numpy(tapped).to(stay.device)[None],
            stay=stay,
            transitions=leave[:, None] + rules.following,
            initial=initial,
            stages=rules.stages,
            advance=leave,
            open_ends=rules.open_ends,
        )
        latest = np.maximum.accumulate(_host(transcript.best_alignment()[0]))
        reach, entry = max(2, _MOST_CELLS // ticks // 2), np.arange(len(items))
        low = np.where(entry < reach, 0, np.searchsorted(latest, entry - reach))
        high = np.searchsorted(latest, entry + reach).clip(max=ticks - 1)
        bounds = np.stack([low, high, low, high]).clip(0, ticks - 1)
        return np.where(np.arange(4)[:, None] % 2, np.minimum(windows, bounds), np.maximum(windows, bounds))

    def _listed(self, i: int, named: Array, peaks: Array) -> Listed:
        entries, ticks, required = self.entries[i], self.ticks[i], np.flatnonzero(named == 1)
        wrong = np.zeros(len(entries.items))
        if len(entries.items):
            required = np.setdiff1d(required, entries.items)
            self.possible[i] = self.labels.unnamed > 0 or not (named[entries.items] == 0).any()
            if self.by_diary[i] and self.told < 1:  # A wrong report could have been anywhere in a usual bout.
                reports = (~np.isnan(entries.reports)).sum(1)
                wrong = _WRONG / _host(self.rules.usual)[entries.items] ** reports
                classes, firsts = np.unique(entries.items, return_index=True)
                wrong[firsts[named[classes] == 1]] = 0  # What a bag names too must occur.
        if len(required) and self.labels.has_log(self.rows[i]) and self.unlisted[i, required].min() == NEVER:
            self.possible[i], required = False, required[:0]
        required = required[np.argsort(peaks[required], kind="stable")][:_MOST_REQUIRED]
        listed = Listed.within(entries.items, self.windows[i], wrong, required, ticks)
        if listed.offsets[-1] > max(_MOST_CELLS, 8 * ticks) and not self.by_diary[i]:
            self.windows[i] = self._near_the_best(i)
            listed = Listed.within(entries.items, self.windows[i], wrong, required, ticks)
        return listed

    def _boundaries(self, listed: Sequence[Listed]) -> list[Tensor]:
        """Each cell's log-weight for a start, and for an end."""
        inside, errors, told = [], [], []
        for i, own in enumerate(listed):
            if not len(own.items):
                inside.append(np.ones((2, len(own.low)), bool))
                errors.append(np.full((2, len(own.low)), np.nan))
            else:
                (tick, entry), windows = own.cells(), self.windows[i]
                inside.append((windows[::2, entry] <= tick) & (tick <= windows[1::2, entry]))
                reports = self.entries[i].reports.clip(0, self.ticks[i] * self.tick).T
                errors.append(reports[:, entry] - self.tick * (tick + np.arange(2)[:, None]))
            told.append(np.full(own.offsets[-1], self.by_diary[i]))
        sides = []
        for kind, allowed, error in zip(KINDS, np.hstack(inside), np.hstack(errors), strict=True):
            scores = torch.from_numpy(np.where(allowed, 0.0, NEVER)).to(self.moves.stay.dtype)
            timed = np.flatnonzero(allowed & ~np.isnan(error))
            if len(timed):
                noise = self.rules.reporters[kind].noise
                density = noise.distribution().log_prob(
                    torch.from_numpy(error[timed]).to(scores).to(noise.scale.device)
                )
                scores = scores.index_put(
                    (torch.from_numpy(timed),), _in_support(noise, error[timed], density.cpu())
                )
            sides.append(scores)
        if self.by_diary.any():
            sides[0] = sides[0] + torch.from_numpy(np.concatenate(told)) * self.told.log().cpu()
        return sides
