"""A chain in which any state may follow any other."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_wsar.functional import portable
from torch_wsar.functional.program import Argument, Arrays, Backend, Inputs, Program
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.validate import check_emissions, check_lengths, check_scores
from torch_wsar.kernels import chains
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.scan import well_mixed
from torch_wsar.kernels.sparse import Scores


class ChainPosterior(NamedTuple):
    log_partition: Tensor
    states: Tensor  #: [batch, time, states]
    transitions: Tensor  #: Expected uses of each transition score, with a batch axis.
    initial: Tensor  #: [batch, states]
    final: Tensor  #: [batch, states]


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    return chains.run_dense(Scores(*arrays.scores), arrays.layout[0], arrays.threads, gradients)


def _portable(inputs: Inputs) -> Tensor:
    emissions, transitions, initial, final = inputs.scores
    return portable.dense_chain(emissions, transitions, initial, final, inputs.layout[0])


CHAIN = Program(
    "chain",
    (
        Argument("emissions", 3, timed=True),
        Argument("transitions", 3),
        Argument("initial", 2),
        Argument("final", 2),
    ),
    _run,
    _portable,
    scaled=lambda scores: well_mixed(scores[1]),
)


class Chain(Structure):
    """Paths through a dense chain; the arguments are those of :func:`chain_log_partition`."""

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        *,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        emissions = check_emissions(emissions)
        states = emissions.shape[2]
        scores = (
            emissions,
            check_scores("transitions", transitions, (states, states), emissions),
            check_scores("initial", initial, (states,), emissions),
            check_scores("final", final, (states,), emissions),
        )
        super().__init__(CHAIN, Inputs(scores, (check_lengths(lengths, emissions),)), backend)

    def posterior(self) -> ChainPosterior:
        return ChainPosterior(*self._expectations())

    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]:
        arrays = CHAIN.arrays(self._inputs)
        listed, graph, _ = chains.as_edges(Scores(*arrays.scores))
        return (self._to_tensor(chains.draw_paths(listed, graph, arrays.layout[0], arrays.threads, seeds)),)


def chain_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    *,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Sum over all paths through a chain, in O(time * states²).

    Every score but ``emissions`` may have a leading batch axis, here and in the other ops.

    Args:
        emissions: ``[batch, time, states]`` log-scores.
        transitions: ``[states, states]``; entry ``[i, j]`` scores a step from i to j.
        initial: ``[states]`` log-score of the first state; zeros by default.
        final: ``[states]`` log-score of the last state; zeros by default.
        lengths: ``[batch]`` frames in each sequence. What lies beyond is never read.
        backend: ``"auto"`` runs the host's kernel, ``"triton"`` the GPU's, and ``"portable"`` plain torch.

    Returns:
        ``[batch]``. Its gradient in ``emissions`` is the posterior over states.
    """
    return Chain(
        emissions, transitions, initial=initial, final=final, lengths=lengths, backend=backend
    ).log_partition()
