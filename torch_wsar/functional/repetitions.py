"""A sparse chain that counts how often its marked edges are taken."""

import torch
from torch import Tensor

from torch_wsar.functional.chain import ChainPosterior
from torch_wsar.functional.logspace import NEVER, log_sum
from torch_wsar.functional.program import Backend, Inputs
from torch_wsar.functional.sparse import SPARSE, SPARSE_ENDS, SparseChain, sparse_inputs
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.validate import check_whole, check_within, readable
from torch_wsar.kernels.jit import Array


def _stack_counts(inputs: Inputs, counted: Tensor, levels: int) -> Inputs:
    """One copy of the chain for each count; the top copy also holds every larger count."""
    emissions, transitions, initial, final = inputs.scores
    lengths, edges, columns = inputs.layout
    if counted.shape != edges.shape[:1]:
        raise ValueError(
            f"counted has shape {list(counted.shape)}, but needs one flag for each of {len(edges)} edges."
        )
    states, level = columns.shape[0], torch.arange(levels, device=edges.device)[:, None]
    sources = level * states + edges[:, 0]
    targets = (level + counted.bool()).clamp_max(levels - 1) * states + edges[:, 1]
    scores = (
        emissions,
        transitions.tile(levels),
        torch.nn.functional.pad(initial, (0, (levels - 1) * states), value=NEVER),
        final.tile(levels),
    )
    return Inputs(
        scores, (lengths, torch.stack([sources.flatten(), targets.flatten()], 1), columns.tile(levels))
    )


class Repetitions(SparseChain):
    """The paths of a :class:`SparseChain` that take marked edges exactly ``repetitions`` times.

    A negative number leaves that sequence's count free. ``max_repetitions`` bounds the numbers
    given; it is read from them unless they cannot be read, as under ``torch.compile``.

    ``slips`` lets the numbers be wrong. It has ``2 * k + 1`` log-weights, for paths that take from
    ``k`` fewer marked edges to ``k`` more.
    """

    def __init__(
        self,
        emissions: Tensor,
        edges: Tensor,
        transitions: Tensor,
        counted: Tensor,
        repetitions: Tensor,
        *,
        max_repetitions: int | None = None,
        slips: Tensor | None = None,
        columns: Tensor | None = None,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        plain = sparse_inputs(emissions, edges, transitions, columns, initial, final, lengths)
        wanted = check_whole("repetitions", repetitions, emissions.shape[0], emissions.device)
        if max_repetitions is None:
            max_repetitions = max([0, *wanted.tolist()]) if readable(wanted) else emissions.shape[1]
        check_within("repetitions", wanted.clamp_min(0), 0, max_repetitions)
        slips = plain.scores[0].new_zeros(1) if slips is None else slips.to(plain.scores[0])
        if slips.dim() != 1 or len(slips) % 2 == 0:
            raise ValueError(f"slips has shape {list(slips.shape)}, but must be [2 * k + 1].")
        reach = len(slips) // 2
        self._levels, self._states = max_repetitions + reach + 2, plain.layout[2].shape[0]
        inputs = _stack_counts(plain, counted, self._levels)
        level = torch.arange(self._levels * self._states, device=wanted.device) // self._states
        off = level - wanted[:, None]
        weights = torch.where(off.abs() <= reach, slips[reach + off.clamp(-reach, reach)], NEVER)
        final = inputs.scores[3] + torch.where(wanted[:, None] < 0, 0.0, weights)
        Structure.__init__(self, SPARSE, inputs.with_scores((*inputs.scores[:3], final)), backend)

    def posterior(self) -> ChainPosterior:
        value, states, *stacked = self._expectations()
        return ChainPosterior(
            value, states, *(part.unflatten(1, (self._levels, -1)).sum(1) for part in stacked)
        )

    def _draw(self, seeds: Array | None) -> tuple[Tensor, ...]:
        (paths,) = super()._draw(seeds)
        return (torch.where(paths < 0, paths, paths % self._states),)


def repetition_log_partition(
    emissions: Tensor,
    edges: Tensor,
    transitions: Tensor,
    counted: Tensor,
    max_repetitions: int,
    *,
    columns: Tensor | None = None,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Split a sparse chain's sum by its number of marked edges, in O(time * edges * max_repetitions).

    Args:
        counted: ``[edges]`` true for the edges that complete a repetition, such as a cycle's wrap.
        max_repetitions: The last entry holds this count and all larger ones.

    Returns:
        ``[batch, max_repetitions + 1]``: log p(x, repetitions = n). The other arguments are as in
        :func:`sparse_log_partition`.
    """
    if max_repetitions < 0:
        raise ValueError(f"max_repetitions must not be negative, but is {max_repetitions}.")
    plain = sparse_inputs(emissions, edges, transitions, columns, initial, final, lengths)
    inputs = _stack_counts(plain, counted, max_repetitions + 1)
    ends = SPARSE_ENDS.value(inputs.with_scores(inputs.scores[:3]), backend) + inputs.scores[3]
    return log_sum(ends.unflatten(1, (max_repetitions + 1, -1)), 2)
