"""Timelines that hold a list of bouts in order, with soft times, among bouts that nobody listed.

It is linear in ticks and entries. Values have first derivatives, and there is no portable path.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_wsar.functional.backends import Backend, try_triton
from torch_wsar.functional.devices import like
from torch_wsar.functional.validate import to_arrays
from torch_wsar.kernels import bouts, memory
from torch_wsar.kernels.jit import Array


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """For work on arrays. As a decorator, ``torch.compiler.disable`` would import the compiler at once."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


class Listed(NamedTuple):
    """One sequence's entries, and the cells in which they may lie; see ``kernels.bouts.Bouts``."""

    required: Array  #: The classes that must occur without an entry.
    items: Array
    wrong: Array
    lasts: Array
    low: Array
    offsets: Array

    @classmethod
    def within(cls, items: Array, windows: Array, wrong: Array, required: Array, ticks: int) -> "Listed":
        """``windows`` is ``[4, entries]``: the first and last tick of each one's start, and of its end."""
        if not len(items):
            return cls(required, items, wrong, items, np.zeros(ticks, np.int64), np.arange(ticks + 1))
        after, before = np.maximum(windows[0], windows[2]), np.minimum(windows[1], windows[3])
        after, before = np.append(0, after[:-1]), np.append(before[1:], ticks - 1)
        if wrong.any():  # Of two entries in a row, one is right.
            after = np.minimum(after, np.append(0, after[:-1]))
            before = np.maximum(before, np.append(before[1:], ticks - 1))
        earliest = np.maximum(windows[0], np.maximum.accumulate(after))
        lasts = np.minimum(windows[3], np.minimum.accumulate(before[::-1])[::-1])
        latest = np.append(np.minimum(windows[1], lasts), ticks)
        if wrong.any():
            latest = np.maximum(latest, np.append(latest[1:], ticks))
        opens = np.minimum.accumulate(np.append(0, earliest)[::-1])[::-1]
        low = np.searchsorted(np.maximum.accumulate(latest), np.arange(ticks))
        high = np.maximum(np.searchsorted(opens, np.arange(ticks), "right"), low + 1)
        return cls(required, items, wrong, lasts, low, np.append(0, np.cumsum(high - low)))

    def cells(self) -> tuple[Array, Array]:
        """Each cell's tick, and its latest entry; -1 for none."""
        ticks = np.repeat(np.arange(len(self.low)), np.diff(self.offsets))
        return ticks, np.arange(len(ticks)) + (self.low - self.offsets[:-1] - 1)[ticks]


class BoutScores(NamedTuple):
    """Log-weights, or the expected number of times that each is used."""

    emissions: Tensor  #: [batch, ticks, classes]
    stay: Tensor  #: [classes]
    leave: Tensor  #: [classes]
    following: Tensor  #: [classes, classes]
    unlisted: Tensor  #: [batch, classes]
    starts: Tensor  #: [cells] of all sequences in turn.
    ends: Tensor  #: [cells]


class BoutCounts(NamedTuple):
    """In float64, on the device that ran the kernel."""

    values: Tensor  #: [batch]
    counts: BoutScores  #: With a batch axis, unless they are by cell.
    unlisted: Tensor  #: [batch, ticks, classes] the part of the posterior that belongs to no entry.


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, program: "ListedBouts", *scores: Tensor) -> Tensor:
        context.program = program
        return like(program.outcome.values.clone(), scores[0])

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.program.counts(upstream)


class ListedBouts:
    """A bout passes through ``stages``. Class 0 is background, which has one and needs no entry."""

    def __init__(
        self,
        scores: BoutScores,
        initial: Tensor,
        listed: Sequence[Listed],
        stages: int,
        open_ends: bool,
        backend: Backend = "auto",
    ) -> None:
        self.scores, self.initial, self.listed = scores, initial, listed
        self.stages, self.open_ends, self.backend = stages, open_ends, backend

    def _sequences(self) -> Iterator[bouts.Bouts]:
        arrays = [one.detach().cpu().double().contiguous().numpy() for one in (*self.scores, self.initial)]
        stay, leave, following, unlisted, initial = (np.exp(arrays[i]) for i in (1, 2, 3, 4, 7))
        first = 0
        for b, (required, *entries) in enumerate(self.listed):
            ticks, cells, free = len(entries[-2]), int(entries[-1][-1]), np.flatnonzero(unlisted[b])
            flags = np.zeros(len(initial), np.int64)
            flags[required] = 1 << np.arange(len(required))
            size = 8 * cells * (2 ** len(required) * (len(free) + 1) * (self.stages + 1) + 6)
            memory.require(size, f"Sequence {b}, with {ticks:,} ticks,", "Cut it into shorter ones")
            timed = [scores[first : first + cells] for scores in arrays[5:7]]
            fields = [
                arrays[0][b, :ticks],
                stay,
                leave,
                following,
                unlisted[b],
                *timed,
                initial,
                free,
                flags[free],
            ]
            yield bouts.Bouts._make([*fields, *entries, self.stages, self.open_ends])
            first += cells

    def _run_triton(self, best: bool) -> BoutCounts | None:
        def run() -> BoutCounts:
            from torch_wsar.functional.gpu.bouts import run_bouts  # Here, as Triton is optional.

            return run_bouts(self, best)

        return try_triton("timeline", self.backend, self.scores.emissions, run)

    def _run_on_host(self) -> BoutCounts:
        values, counts = [], []
        for sequence in self._sequences():
            tape = bouts.forward(sequence, False)
            values.append(tape.value)
            counts.append(bouts.backward(sequence, tape))
        posterior, *by_class, starts, ends, unlisted = zip(*counts, strict=True)
        arrays = (
            self._padded(posterior),
            *map(np.stack, by_class),
            np.concatenate(starts),
            np.concatenate(ends),
        )
        return BoutCounts(
            torch.from_numpy(np.array(values)),
            BoutScores(*map(torch.from_numpy, arrays)),
            torch.from_numpy(self._padded(unlisted)),
        )

    def _padded(self, parts: Sequence[Array]) -> Array:
        padded = np.zeros(self.scores.emissions.shape)
        for own, part in zip(padded, parts, strict=True):
            own[: len(part)] = part
        return padded

    @cached_property
    def outcome(self) -> BoutCounts:
        return untraced(self._run_triton)(False) or untraced(self._run_on_host)()

    @cached_property
    def _cells(self) -> list[int]:
        return [int(listed.offsets[-1]) for listed in self.listed]

    @cached_property
    def expected(self) -> tuple[Array, list[Sequence[Array]]]:
        """On the host: the values, and each sequence's part of each of the counts."""
        values, *counts = to_arrays([self.outcome.values, *self.outcome.counts])
        cuts = np.cumsum(self._cells)[:-1]
        return values, [*map(list, counts[:5]), *(np.split(cells, cuts) for cells in counts[5:])]

    def counts(self, weights: Tensor) -> BoutScores:
        """Each sequence's expected counts, times its weight."""
        counts = self.outcome.counts
        weights = like(weights.detach(), counts.emissions)
        by_cell = torch.cat(
            [weight.expand(cells) for weight, cells in zip(weights, self._cells, strict=True)]
        )
        weighted = [
            *(part * weights.view(-1, *[1] * (part.dim() - 1)) for part in counts[:5]),
            *(part * by_cell for part in counts[5:]),
        ]
        pairs = zip(weighted, self.scores, strict=True)
        return BoutScores(*(like(part.sum_to_size(score.shape), score) for part, score in pairs))

    def log_partition(self) -> Tensor:
        return untraced(_LogPartition.apply)(self, *self.scores)

    def marginals(self) -> Tensor:
        return like(self.outcome.counts.emissions.clone(), self.scores.emissions)

    def unlisted_marginals(self) -> Tensor:
        """The part of the marginals that belongs to no entry."""
        return like(self.outcome.unlisted.clone(), self.scores.emissions)

    def boundaries(self, b: int, levels: Sequence[float]) -> Array:
        """``[entries, 2, levels]`` quantiles of the tick at which each starts, and of the tick after its end.

        They are NaN for an entry that is surely wrong.
        """
        (ticks, entries), count = self.listed[b].cells(), len(self.listed[b].items)
        points = np.full((count, 2, len(levels)), np.nan)
        for side, chances in enumerate(own[b] for own in self.expected[1][5:7]):
            kept = np.flatnonzero((chances > 1e-9) & (entries >= 0))
            kept = kept[np.argsort(entries[kept], kind="stable")]
            for own in np.split(kept, np.flatnonzero(np.diff(entries[kept])) + 1) if len(kept) else ():
                sums = chances[own].cumsum()
                points[entries[own[0]], side] = (
                    ticks[own[np.searchsorted(sums, sums[-1] * np.array(levels))]] + side
                )
        return points

    def _paths(self, seeds: Array) -> Tensor:
        paths = np.full((*seeds.shape, self.scores.emissions.shape[1]), -1)
        for b, sequence in enumerate(self._sequences()):
            tape = bouts.forward(sequence, bool(seeds[0, b] < 0))
            for i, seed in enumerate(seeds[:, b] if tape.value > -np.inf else ()):
                paths[i, b, : len(sequence.low)] = bouts.draw(sequence, tape, int(seed))
        return torch.from_numpy(paths).to(self.scores.emissions.device)

    def best_path(self) -> Tensor:
        best = self._run_triton(True)
        if best is not None:
            taken, classes = best.counts.emissions.max(2)
            return classes.masked_fill(taken == 0, -1)
        return self._paths(np.full((1, len(self.listed)), -1))[0]

    def sample(self, samples: int = 1, generator: torch.Generator | None = None) -> Tensor:
        device = generator.device if generator else "cpu"
        seeds = torch.randint(2**31, (samples, len(self.listed)), generator=generator, device=device)
        return self._paths(seeds.numpy(force=True))
