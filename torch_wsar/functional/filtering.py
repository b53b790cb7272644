"""Causal filtering of a stream of scores."""

import torch
from torch import Tensor

from torch_wsar.functional.devices import like
from torch_wsar.functional.logspace import NEVER, finite_or_zero, log_sum, log_sum_by
from torch_wsar.functional.sparse import SPARSE, graph_of, sparse_inputs
from torch_wsar.functional.validate import check_emissions, check_scores
from torch_wsar.kernels import chains
from torch_wsar.kernels.sparse import Scores


def dense_edges(transitions: Tensor, emissions: Tensor) -> tuple[Tensor, Tensor]:
    """A square matrix of scores as a list of edges and their scores."""
    states = emissions.shape[2]
    transitions = check_scores("transitions", transitions, (states, states), emissions)
    pair = torch.arange(states * states, device=emissions.device)
    return torch.stack([pair // states, pair % states], 1), transitions.flatten(-2)


class CausalFilter:
    """The probability of each state given the frames so far, fed one chunk at a time.

    However the stream is cut, the output is the same, and memory does not grow with its length.
    It runs on the CPU, returns to the device of its input, and is not differentiable.

    Args:
        transitions: ``[states, states]``, or ``[edges]`` if ``edges`` is given.
        edges: ``[edges, 2]`` for a sparse chain; :func:`cycle_edges` makes a cycle's.
        columns: As in :func:`sparse_log_partition`.
        initial: ``[states]`` log-score of the stream's first state.
    """

    def __init__(
        self,
        transitions: Tensor,
        *,
        edges: Tensor | None = None,
        columns: Tensor | None = None,
        initial: Tensor | None = None,
    ) -> None:
        self._transitions = transitions.detach().cpu()
        self._edges = edges
        self._columns = columns
        self._initial = None if initial is None else initial.cpu()
        self.reset()

    def reset(self) -> None:
        """Start a new stream."""
        self._mass: Tensor | None = None
        #: ``[batch]`` log-partition of everything fed so far, in float64 on the CPU.
        self.log_partition = torch.zeros((), dtype=torch.float64)

    @torch.no_grad()
    def update(self, emissions: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Take ``[batch, time, states]`` scores, and return that many frames of probabilities."""
        given = check_emissions(emissions)
        emissions, edges, transitions = given.cpu().double(), self._edges, self._transitions
        if edges is None:
            edges, transitions = dense_edges(transitions, emissions)
        inputs = sparse_inputs(emissions, edges, transitions, self._columns, self._initial, None, lengths)
        if self._mass is not None:
            if len(self._mass) != len(emissions):
                raise ValueError(
                    f"emissions has {len(emissions)} sequences, but this stream has "
                    f"{len(self._mass)}. Call reset() to start another."
                )
            _, scores, _, final = inputs.scores
            edges = inputs.layout[1]
            carried = log_sum_by(self._mass[:, edges[:, 0]] + scores, edges[:, 1], self._mass.shape[1])
            inputs = inputs.with_scores((emissions, scores, carried, final))
        arrays = SPARSE.arrays(inputs)
        results, _ = chains.run_sparse(
            Scores(*arrays.scores), graph_of(arrays), arrays.layout[0], arrays.threads, history=True
        )
        values, ends, history = (torch.from_numpy(part) for part in results[:3])
        self._mass = ends - finite_or_zero(values)[:, None]
        self.log_partition = self.log_partition + values
        possible = log_sum(history, 2)[..., None] > NEVER
        return like(torch.where(possible, history.softmax(2), 0.0), given)
