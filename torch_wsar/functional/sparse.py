"""A chain over any list of edges, and the cycle as one such list."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_wsar.functional import portable
from torch_wsar.functional.chain import ChainPosterior
from torch_wsar.functional.logspace import log_sum
from torch_wsar.functional.program import Argument, Arrays, Backend, Inputs, Program
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.validate import (
    check_edges,
    check_emissions,
    check_lengths,
    check_numbers,
    check_scores,
    check_within,
    require_within,
)
from torch_wsar.kernels import chains
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.sparse import Graph, Scores

#: The sizes that say, without a look at the edges, that they are :func:`cycle_edges`.
RING = (1,)


def graph_of(arrays: Arrays) -> Graph:
    """Indices are checked here too, where a traced program can still read them."""
    _, edges, columns = arrays.layout
    require_within("edges", edges, 0, len(columns) - 1)
    require_within("columns", columns, 0, arrays.scores[0].shape[2] - 1)
    return chains.make_graph(edges, columns)


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    return chains.run_edges(
        Scores(*arrays.scores), graph_of(arrays), arrays.layout[0], arrays.threads, gradients
    )


def _run_ends(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    emissions, transitions, initial = arrays.scores
    scores = Scores(emissions, transitions, initial, initial)  # The final scores do not enter ``ends``.
    results, grads = chains.run_sparse(
        scores, graph_of(arrays), arrays.layout[0], arrays.threads, gradients=gradients, upstream=upstream
    )
    return results.ends, grads[:3]


def _portable(inputs: Inputs) -> Tensor:
    mass, offset = portable.sparse_chain(*inputs.scores[:3], *inputs.layout)
    return log_sum(mass + inputs.scores[3], 1) + offset


def _portable_ends(inputs: Inputs) -> Tensor:
    mass, offset = portable.sparse_chain(*inputs.scores, *inputs.layout)
    return mass + offset[:, None]


_ARGUMENTS = (
    Argument("emissions", 3, timed=True),
    Argument("transitions", 2),
    Argument("initial", 2),
    Argument("final", 2),
)
SPARSE = Program("sparse_chain", _ARGUMENTS, _run, _portable)
SPARSE_ENDS = Program(
    "sparse_chain_ends", _ARGUMENTS[:3], _run_ends, _portable_ends, row=lambda scores: scores[2].shape[-1]
)


def sparse_inputs(
    emissions: Tensor,
    edges: Tensor,
    transitions: Tensor,
    columns: Tensor | None,
    initial: Tensor | None,
    final: Tensor | None,
    lengths: Tensor | None,
) -> Inputs:
    emissions = check_emissions(emissions)
    if columns is None:
        columns = torch.arange(emissions.shape[2], device=emissions.device)
    else:
        columns = torch.as_tensor(columns, device=emissions.device)
        if columns.dim() != 1 or not len(columns) or columns.is_floating_point():
            raise ValueError(
                f"columns is {columns.dtype} of shape {list(columns.shape)}, but must be [states] integers."
            )
        columns = columns.long()
        check_within("columns", columns, 0, emissions.shape[2] - 1)
    states = columns.shape[0]
    edges = check_edges(edges, states, emissions.device)
    scores = (
        emissions,
        check_scores("transitions", transitions, (edges.shape[0],), emissions),
        check_scores("initial", initial, (states,), emissions),
        check_scores("final", final, (states,), emissions),
    )
    return Inputs(scores, (check_lengths(lengths, emissions), edges, columns))


class SparseChain(Structure):
    """Paths along a list of edges; the arguments are those of :func:`sparse_log_partition`.

    With ``columns``, paths list states, while marginals and ``log_prob`` speak of columns.
    """

    def __init__(
        self,
        emissions: Tensor,
        edges: Tensor,
        transitions: Tensor,
        *,
        columns: Tensor | None = None,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            SPARSE, sparse_inputs(emissions, edges, transitions, columns, initial, final, lengths), backend
        )

    def posterior(self) -> ChainPosterior:
        return ChainPosterior(*self._expectations())

    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]:
        arrays = SPARSE.arrays(self._inputs)
        paths = chains.draw_paths(
            Scores(*arrays.scores), graph_of(arrays), arrays.layout[0], arrays.threads, seeds
        )
        return (self._to_tensor(paths),)


def cycle_edges(states: int, device: torch.device | None = None) -> Tensor:
    """``[2 * states, 2]``: every state to itself, then every state to the next."""
    own = torch.arange(states, device=device)
    return torch.stack([torch.cat([own, own]), torch.cat([own, (own + 1) % states])], 1)


class Cycle(SparseChain):
    """Paths around a ring; the arguments are those of :func:`cyclic_log_partition`.

    Its posterior's ``transitions`` are the expected stays, then the expected advances.
    """

    def __init__(
        self,
        emissions: Tensor,
        stay: Tensor,
        advance: Tensor,
        *,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        emissions = check_emissions(emissions)
        states = emissions.shape[2]
        parts = []
        for name, value in (("stay", stay), ("advance", advance)):
            parts.append(check_scores(name, value, (states,), emissions))
            check_numbers(name, parts[-1])
        super().__init__(
            emissions,
            cycle_edges(states, emissions.device),
            torch.cat(torch.broadcast_tensors(*parts), -1),
            initial=initial,
            final=final,
            lengths=lengths,
            backend=backend,
        )
        self._inputs = Inputs(self._inputs.scores, self._inputs.layout, RING)


def sparse_log_partition(
    emissions: Tensor,
    edges: Tensor,
    transitions: Tensor,
    *,
    columns: Tensor | None = None,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Sum over all paths along a list of edges, in O(time * edges).

    Args:
        emissions: ``[batch, time, states]`` log-scores.
        edges: ``[edges, 2]`` source and target states. Repeated edges add up.
        transitions: ``[edges]`` log-score of each edge.
        columns: ``[states]`` the column of ``emissions`` that each state reads, if some share one.

    Returns:
        ``[batch]``. The other arguments are as in :func:`chain_log_partition`.
    """
    return SparseChain(
        emissions,
        edges,
        transitions,
        columns=columns,
        initial=initial,
        final=final,
        lengths=lengths,
        backend=backend,
    ).log_partition()


def cyclic_log_partition(
    emissions: Tensor,
    stay: Tensor,
    advance: Tensor,
    *,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Sum over all paths around a ring of states, in O(time * states).

    Args:
        emissions: ``[batch, time, states]`` log-scores.
        stay: ``[states]`` log-score of remaining in a state.
        advance: ``[states]`` log-score of moving from state k to ``(k + 1) % states``.

    Returns:
        ``[batch]``. The other arguments are as in :func:`chain_log_partition`.
    """
    return Cycle(
        emissions, stay, advance, initial=initial, final=final, lengths=lengths, backend=backend
    ).log_partition()
