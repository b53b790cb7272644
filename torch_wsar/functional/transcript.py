"""Activities in a known order, at unknown times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.functional import portable
from torch_wsar.functional.devices import pick
from torch_wsar.functional.logspace import NEVER, log_sum
from torch_wsar.functional.program import Argument, Arrays, Backend, Inputs, Program
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.transcript_states import TranscriptStates, bands, check_items, check_windows
from torch_wsar.functional.validate import (
    check_emissions,
    check_lengths,
    check_numbers,
    check_scores,
    require_within,
)
from torch_wsar.kernels.chains import cool
from torch_wsar.kernels.draws import FIRST
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.ladder import MOVES, Ladder, run_ladder
from torch_wsar.kernels.sparse import Scores


class TranscriptPosterior(NamedTuple):
    log_partition: Tensor  #: [batch]
    states: Tensor  #: [batch, time, classes]


def _ladder(arrays: Arrays) -> Ladder:
    """Indices are checked here too, where a traced program can still read them."""
    ladder = Ladder(*arrays.layout)
    states = ladder.columns.shape[1]
    require_within("items", ladder.columns, 0, arrays.scores[0].shape[2] - 1)
    require_within("windows", ladder.low, 0, states - 1)
    require_within("windows", ladder.high, 0, states)
    return ladder


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    return run_ladder(Scores(*arrays.scores), _ladder(arrays), arrays.threads, gradients)[:2]


def _portable(inputs: Inputs) -> Tensor:
    emissions, moves, initial, final = inputs.scores
    lengths, columns, low, high = inputs.layout
    frames, state = emissions.unbind(1), torch.arange(columns.shape[1], device=columns.device)

    def emitted(t: int) -> Tensor:
        allowed = (state >= low[:, t, None]) & (state < high[:, t, None])
        return torch.where(allowed, frames[t].gather(1, columns), NEVER)

    def step(t: int, mass: Tensor) -> Tensor:
        sources = [pad(mass, (move, 0), value=NEVER)[:, : mass.shape[1]] for move in range(MOVES)]
        return log_sum(torch.stack(sources, 1) + moves, 1) + emitted(t)

    mass, offset = portable.last_mass(initial + emitted(0), step, len(frames), lengths)
    return log_sum(mass + final, 1) + offset


_ARGUMENTS = (
    Argument("emissions", 3, timed=True),
    Argument("transitions", 3),
    Argument("initial", 2),
    Argument("final", 2),
)
TRANSCRIPT = Program("transcript", _ARGUMENTS, _run, _portable)


def _class_scores(name: str, value: Tensor | None, axes: int, emissions: Tensor) -> Tensor:
    """With a batch axis, and flat after it."""
    batch, _, classes = emissions.shape
    scores = check_scores(name, value, (classes,) * axes, emissions)
    check_numbers(name, scores)
    return scores.expand(batch, *(classes,) * axes).flatten(1)


class Transcript(Structure):
    """The alignments of a list of items; the arguments are those of :func:`transcript_log_partition`.

    Paths and marginals speak of classes. :meth:`best_alignment` speaks of items.
    """

    def __init__(
        self,
        emissions: Tensor,
        items: Tensor,
        *,
        background: int | None = 0,
        windows: Tensor | None = None,
        stay: Tensor | None = None,
        transitions: Tensor | None = None,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        stages: int = 1,
        advance: Tensor | None = None,
        open_ends: bool = False,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        emissions = check_emissions(emissions)
        lengths, classes = check_lengths(lengths, emissions), emissions.shape[2]
        items = check_items(items, emissions, background, stages)
        self._states = states = TranscriptStates(items, background, stages, open_ends)
        staying, advancing, opening, closing = (
            pick(_class_scores(name, value, 1, emissions), states.columns)
            for name, value in (("stay", stay), ("advance", advance), ("initial", initial), ("final", final))
        )
        switches = _class_scores("transitions", transitions, 2, emissions)
        stepping, skipping = (
            pick(switches, states.columns.roll(back, 1) * classes + states.columns) for back in (1, 2)
        )
        moves = [
            staying,
            torch.where(states.later_stage, advancing, stepping),
            torch.where(states.skippable, skipping, NEVER),
        ]
        low, high, possible = bands(states, check_windows(windows, items), lengths, emissions.shape[1])
        scores = (
            emissions,
            torch.stack(moves, 1),
            torch.where(states.opening, opening, NEVER),
            torch.where(states.closing & possible[:, None], closing, NEVER),
        )
        super().__init__(TRANSCRIPT, Inputs(scores, (lengths, states.columns, low, high)), backend)

    def posterior(self) -> TranscriptPosterior:
        return TranscriptPosterior(*self._expectations()[:2])

    def best_alignment(self) -> Tensor:
        """``[batch, time]`` the item at each frame of the most probable alignment; -1 for none."""
        return self._draw(None)[1][0]

    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]:
        arrays = TRANSCRIPT.arrays(self._inputs)
        scores = Scores(*arrays.scores)
        if seeds is None:
            scores, seeds = Scores(*map(cool, scores)), np.full((1, len(scores.emissions)), FIRST)
        scores = scores._replace(emissions=scores.emissions.astype(np.float64, copy=False))
        return (self._to_tensor(run_ladder(scores, _ladder(arrays), arrays.threads, False, seeds)[2]),)

    def _draw(self, seeds: Array | None) -> tuple[Tensor, ...]:
        (paths,) = super()._draw(seeds)
        states = paths.clamp_min(0)
        classes = self._states.columns[None].take_along_dim(states, 2)
        return classes.masked_fill(paths < 0, -1), self._states.item[states].masked_fill(paths < 0, -1)


def transcript_log_partition(
    emissions: Tensor,
    items: Tensor,
    *,
    background: int | None = 0,
    windows: Tensor | None = None,
    stay: Tensor | None = None,
    transitions: Tensor | None = None,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    stages: int = 1,
    advance: Tensor | None = None,
    open_ends: bool = False,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Sum over all ways to lay a list of items along time, in order, in O(time * items * stages).

    With the defaults, and log-probabilities as emissions, this is minus ``ctc_loss``.

    Args:
        emissions: ``[batch, time, classes]`` log-scores.
        items: ``[batch, items]`` classes in order, padded at the end with -1.
        background: The class that may come before, between and after the items, and must come
            between two of one class. With None, the items fill all of the time.
        windows: ``[batch, items, 2]`` a first and a last frame. The item must be under way at some
            frame from one to the other. The cost then grows only with the items in reach of a frame.
        stay: ``[classes]`` log-score of each frame that remains in a stage, or in background.
        transitions: ``[classes, classes]`` log-score of one class giving way to the next.
        initial, final: ``[classes]`` log-scores of the first and the last frame's class.
        stages: An item passes through this many stages, each of at least one frame.
        advance: ``[classes]`` log-score of moving on to an item's next stage.
        open_ends: Whether a sequence may begin or end in any stage of an item.

    Returns:
        ``[batch]``. Its gradient in ``emissions`` is the posterior over classes. Scores are zero by
        default, and may have a batch axis.
    """
    return Transcript(
        emissions,
        items,
        background=background,
        windows=windows,
        stay=stay,
        transitions=transitions,
        initial=initial,
        final=final,
        stages=stages,
        advance=advance,
        open_ends=open_ends,
        lengths=lengths,
        backend=backend,
    ).log_partition()
