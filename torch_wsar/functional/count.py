"""A chain whose frames are each positive or negative, and the count of positive frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_wsar.functional import portable
from torch_wsar.functional.logspace import NEVER, clear_padding, log_sum
from torch_wsar.functional.program import Argument, Arrays, Backend, Inputs, Program
from torch_wsar.functional.signs import with_signs
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.validate import (
    check_emissions,
    check_lengths,
    check_numbers,
    check_scores,
    to_array,
)
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.layered import Layers, Scores
from torch_wsar.kernels.layers import draw_layered, run_layers

# Beyond this, softplus is its argument to the last digit of a float64.
_LINEAR_FROM = 40.0


class CountPosterior(NamedTuple):
    log_partition: Tensor
    states: Tensor  #: [batch, time, states]
    positive: Tensor  #: [batch, time, states] the frame is in this state, and positive.
    transitions: Tensor  #: [batch, states, states] expected uses.
    #: The posterior over the count, with the columns of ``count_scores``. None for a ``Bag``.
    counts: Tensor | None

    @property
    def instances(self) -> Tensor:
        """``[batch, time]`` probability that a frame is positive."""
        return self.positive.sum(2)


class CountPath(NamedTuple):
    states: Tensor
    instances: Tensor  #: 1 for a positive frame, 0 for a negative one, -1 in the padding.


def signed_inputs(
    emissions: Tensor,
    transitions: Tensor,
    instance_logits: Tensor,
    initial: Tensor | None,
    lengths: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """``[batch, time, 2, states]`` scores of each sign with ``initial`` folded in, transitions, lengths."""
    emissions = check_emissions(emissions)
    _, frames, states = emissions.shape
    known = check_lengths(lengths, emissions)
    timed = isinstance(instance_logits, Tensor) and instance_logits.dim() == 3
    logits = check_scores(
        "instance_logits", instance_logits, (frames, states) if timed else (states,), emissions
    )
    logits = (
        (logits if lengths is None else clear_padding(logits, known))
        if timed
        else logits.reshape(-1, 1, states)
    )
    check_numbers("emissions", emissions, known)
    check_numbers("instance_logits", -logits.detach().abs())  # +inf is a frame that is surely positive.
    if initial is not None:
        initial = check_scores("initial", initial, (states,), emissions)
        check_numbers("initial", initial)
        emissions = emissions + torch.nn.functional.pad(initial.reshape(-1, 1, states), (0, 0, 0, frames - 1))
    # The same as logsigmoid, which wakes torch's threads however small its input.
    signed = with_signs(emissions, -softplus(torch.stack([logits, -logits], 2), threshold=_LINEAR_FROM))
    return signed, check_scores("transitions", transitions, (states, states), emissions), known


def count_table(layers: int, like: Tensor) -> Tensor:
    """``[1, 4, layers]``: a positive frame moves up one layer, and the top layer keeps what it has."""
    kind, layer = torch.arange(4, device=like.device)[:, None], torch.arange(layers, device=like.device)
    allowed = (kind == 0) | (kind == 3) | ((kind == 1) & (layer == layers - 1))
    return like.new_zeros(1, 4, layers).masked_fill(~allowed, NEVER)


def count_layers(layers: int) -> Layers:
    table = count_table(layers, torch.zeros(0, dtype=torch.float64, device="cpu"))
    return Layers(to_array(table), np.zeros((1, layers)), 1)


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    scores = Scores(*arrays.scores)
    out = run_layers(scores, count_layers(scores.final.shape[1]), arrays.layout[0], arrays.threads, gradients)
    return out.totals, out.grads


def _run_row(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    emissions, transitions = arrays.scores
    layers = emissions.shape[1] + 1
    scores = Scores(emissions, transitions, np.zeros((1, layers)))
    out = run_layers(scores, count_layers(layers), arrays.layout[0], arrays.threads, gradients, upstream)
    return out.ends, out.grads[:2]


def _portable_row(inputs: Inputs, layers: int | None = None) -> Tensor:
    emissions, transitions = inputs.scores[:2]
    table = count_table(layers or emissions.shape[1] + 1, emissions)
    return portable.layered_chain(emissions, transitions, table, 1, inputs.layout[0])


def _portable(inputs: Inputs) -> Tensor:
    final = inputs.scores[2]
    return log_sum(_portable_row(inputs, final.shape[1]) + final, 1)


SIGNED = (Argument("emissions", 4, timed=True), Argument("transitions", 3))
COUNT = Program("count_total", (*SIGNED, Argument("count_scores", 2)), _run, _portable)
COUNT_ROW = Program("count", SIGNED, _run_row, _portable_row, row=lambda scores: scores[0].shape[1] + 1)


class SignedStructure(Structure):
    """What the structures over states and instance labels share."""

    def posterior(self) -> CountPosterior:
        value, signed, transitions, last = self._expectations()
        return CountPosterior(
            value, signed.sum(2), signed[:, :, 1], transitions, last if self._program is COUNT else None
        )

    def count_marginals(self) -> Tensor:
        """The posterior over the number of positive frames."""
        return self._expectations()[3]

    def best_labelling(self) -> CountPath:
        """The most probable states and instance labels together, each ``[batch, time]``."""
        return CountPath(*(part[0] for part in self._draw(None)))

    def sample_labellings(self, samples: int = 1, generator: torch.Generator | None = None) -> CountPath:
        """States and instance labels from the posterior, each ``[samples, batch, time]``."""
        return CountPath(*self._draw(self._seeds(samples, generator)))

    def _layers(self, arrays: Arrays, best: bool) -> tuple[Scores, Layers]:
        scores = Scores(*arrays.scores)
        return scores, count_layers(scores.final.shape[1])

    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]:
        arrays = self._program.arrays(self._inputs)
        drawn = draw_layered(*self._layers(arrays, seeds is None), arrays.layout[0], arrays.threads, seeds)
        return tuple(map(self._to_tensor, drawn))


class Counts(SignedStructure):
    """States and instance labels, re-weighted by a score for the number of positive frames.

    ``count_scores`` is ``[batch, time + 1]``, such as a rule like :func:`majority` gives. With
    fewer columns, the last stands for that count or more, and the cost falls in proportion. The
    other arguments are those of :func:`count_log_partition`.
    """

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        instance_logits: Tensor,
        count_scores: Tensor,
        *,
        initial: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        signed, transitions, lengths = signed_inputs(
            emissions, transitions, instance_logits, initial, lengths
        )
        layers = max(1, min(count_scores.shape[-1] if count_scores.dim() else 1, signed.shape[1] + 1))
        final = check_scores("count_scores", count_scores, (layers,), signed[:, :, 0])
        super().__init__(COUNT, Inputs((signed, transitions, final), (lengths,)), backend)


def count_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    instance_logits: Tensor,
    *,
    initial: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Split a chain's sum by its number of positive frames, in O(time² * states²).

    Args:
        instance_logits: ``[states]``, ``[batch, states]`` or ``[batch, time, states]``. A frame is
            positive with probability ``sigmoid(instance_logits)``.

    Returns:
        ``[batch, time + 1]``: log p(x, N = n), ``-inf`` beyond a sequence's length. Each count has
        its own scale, so none underflows. The other arguments are as in :func:`chain_log_partition`.
    """
    signed, transitions, lengths = signed_inputs(emissions, transitions, instance_logits, initial, lengths)
    return COUNT_ROW.value(Inputs((signed, transitions), (lengths,)), backend)
