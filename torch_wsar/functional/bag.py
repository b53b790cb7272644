"""The bag likelihood of Guan, Raich and Wong (2016), in time linear in the bag's length."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional import portable
from torch_wsar.functional.count import (
    COUNT,
    SIGNED,
    SignedStructure,
    count_layers,
    count_table,
    signed_inputs,
)
from torch_wsar.functional.count_rules import bag_rule
from torch_wsar.functional.devices import like
from torch_wsar.functional.logspace import log_sum
from torch_wsar.functional.presence import check_labels
from torch_wsar.functional.program import Argument, Arrays, Backend, Inputs, Program
from torch_wsar.functional.quadrature import MAX_OMEGA, bag_table, nodes
from torch_wsar.functional.validate import check_scores, readable, require_within, to_array
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.layered import Layers, Scores
from torch_wsar.kernels.layers import run_layers

Method = Literal["auto", "linear", "quadratic"]
METHODS = ("auto", "linear", "quadratic")
# Where an ω on the device may not be read, the quadrature is made for this size: in float32, 16 nodes.
_UNREAD_OMEGA = 8


def quadrature_for(omega: float, frames: int, method: str, precise: bool) -> tuple[Array, Array] | None:
    """The quadrature to use, or None if the count DP (on average half full) is the one to run."""
    if not np.isfinite(omega):
        raise ValueError(f"omega must be finite, not {omega}. For its limit, use Presence.")
    if method == "linear" and omega > MAX_OMEGA:
        raise ValueError(
            f"omega must be within ±{MAX_OMEGA:g} for method='linear', but its size is {omega:g}."
        )
    if method == "quadratic" or omega > MAX_OMEGA:
        return None
    rule = nodes(omega, precise)
    return rule if method == "linear" or 2 * len(rule[0]) < frames / 2 else None


def _layers(arrays: Arrays, method: str) -> tuple[Scores, Layers, Array]:
    """The layered chain to run, and the derivative of its final scores in omega."""
    emissions, transitions, shared = arrays.scores
    (lengths, labels), frames = arrays.layout, emissions.shape[1]
    require_within("labels", labels, 0, 1)
    omega = np.full(len(lengths), shared)
    rule = quadrature_for(np.abs(shared).max(initial=0), frames, method, emissions.dtype == np.float64)
    if rule is None:
        sizes, given, omegas = map(torch.from_numpy, (lengths, labels, omega))
        final = to_array(bag_rule(sizes, frames, given, omegas))
        slope = given[:, None] - bag_rule(sizes, frames, torch.ones_like(given), omegas).exp()
        return Scores(emissions, transitions, final), count_layers(frames + 1), to_array(slope)
    table, final = bag_table(np, omega, omega, labels, lengths.astype(np.float64), rule)
    # A positive frame's tilt, -s e^ω, is its own derivative.
    return (
        Scores(emissions, transitions, final),
        Layers(table, table[:, 1].copy(), len(rule[0])),
        labels[:, None],
    )


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    scores, spec, slope = _layers(arrays, METHODS[arrays.sizes[0]])
    out = run_layers(scores, spec, arrays.layout[0], arrays.threads, gradients)
    if not gradients:
        return out.totals, ()
    return out.totals, (*out.grads[:2], out.tilts + (out.grads.final * slope).sum(1))


def _portable(inputs: Inputs) -> Tensor:
    emissions, transitions, omega = inputs.scores
    lengths, labels = inputs.layout
    frames, rule = emissions.shape[1], None
    if readable(omega):
        largest = max([0.0, *omega.abs().tolist()])
        rule = quadrature_for(largest, frames, METHODS[inputs.sizes[0]], emissions.dtype == torch.float64)
    if rule is None:
        table, final, shift = count_table(frames + 1, emissions), bag_rule(lengths, frames, labels, omega), 1
    else:
        own_rule, shift = [omega.new_tensor(part) for part in rule], len(rule[0])
        table, final = bag_table(torch, omega, omega.detach(), labels, lengths.to(omega.dtype), own_rule)
    return log_sum(portable.layered_chain(emissions, transitions, table, shift, lengths) + final, 1)


BAG = Program("bag", (*SIGNED, Argument("omega", 1)), _run, _portable)


class Bag(SignedStructure):
    """States and instance labels given a bag's label; see :func:`bag_log_partition`.

    The log-partition, marginals and samples take linear time. The best path, the entropy and
    ``count_marginals`` depend on the count itself, and take quadratic time.
    """

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        instance_logits: Tensor,
        omega: Tensor | float,
        labels: Tensor,
        *,
        initial: Tensor | None = None,
        lengths: Tensor | None = None,
        method: Method = "auto",
        backend: Backend = "auto",
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
        signed, transitions, lengths = signed_inputs(
            emissions, transitions, instance_logits, initial, lengths
        )
        largest = _UNREAD_OMEGA
        if not isinstance(omega, Tensor):
            largest = math.ceil(min(MAX_OMEGA + 1, abs(omega)))
        omega = omega.to(signed.device) if isinstance(omega, Tensor) else signed.new_full((), omega)
        omega = check_scores(
            "omega", omega.reshape(()) if omega.shape == (1,) else omega, (), signed[:, :, 0]
        )
        layout = (lengths, check_labels(labels, emissions))
        super().__init__(
            BAG, Inputs((signed, transitions, omega), layout, (METHODS.index(method), largest)), backend
        )

    def _by_count(self, inputs: Inputs) -> SignedStructure:
        signed, transitions, omega = inputs.scores
        lengths, labels = inputs.layout
        final = bag_rule(lengths, signed.shape[1], labels, omega)
        return SignedStructure(COUNT, Inputs((signed, transitions, final), (lengths,)), self._backend)

    def count_marginals(self) -> Tensor:
        """``[batch, time + 1]`` posterior over the number of positive frames."""
        return self._by_count(self._inputs).count_marginals()

    def omega_gradient(self) -> Tensor:
        """``[batch]`` derivative of the log-partition in ω, without autograd."""
        return self._expectations()[3]

    def entropy(self) -> Tensor:
        return like(self._by_count(self._precise(self._inputs)).entropy(), self._inputs.scores[0])

    def _layers(self, arrays: Arrays, best: bool) -> tuple[Scores, Layers]:
        return _layers(arrays, "quadratic" if best else METHODS[arrays.sizes[0]])[:2]


def bag_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    instance_logits: Tensor,
    omega: Tensor | float,
    labels: Tensor,
    *,
    initial: Tensor | None = None,
    lengths: Tensor | None = None,
    method: Method = "auto",
    backend: Backend = "auto",
) -> Tensor:
    """Sum over states and instance labels given a bag's label, in O(time * states²).

    Args:
        omega: A number, or ``[batch]``. With N positive frames, P(Y = 1) = N e^ω / (N e^ω + length
            - N): at 0 it is their proportion, and a large ω approaches "at least one".
        labels: ``[batch]`` of 0 and 1.
        method: ``"linear"`` uses a quadrature whose relative error is below 1e-11 in float64 and
            1e-6 in float32; ``"quadratic"`` the exact count DP; ``"auto"`` the cheaper.

    Returns:
        ``[batch]``: log p(x, Y = label). The other arguments are as in :func:`count_log_partition`.
    """
    return Bag(
        emissions,
        transitions,
        instance_logits,
        omega,
        labels,
        initial=initial,
        lengths=lengths,
        method=method,
        backend=backend,
    ).log_partition()
