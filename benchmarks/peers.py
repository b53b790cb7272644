"""Other libraries' chains, each returning the log-partition and the posterior over states."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Run, with_gradient


def dynamax(emissions: Tensor, transitions: Tensor) -> Run:
    """Under jit, by the faster of its two routes: autodiff of the filter, or its smoother."""
    import jax
    from dynamax.hidden_markov_model import hmm_filter, hmm_smoother

    from benchmarks.harness import timed

    matrix, scores = jax.numpy.asarray(transitions.exp().numpy()), jax.numpy.asarray(emissions.numpy())
    initial = jax.numpy.ones(len(matrix))

    def smooth(scores: jax.Array, matrix: jax.Array) -> tuple[jax.Array, ...]:
        posterior = hmm_smoother(initial, matrix, scores)
        return posterior.marginal_loglik, posterior.smoothed_probs, posterior.trans_probs

    def differentiate(scores: jax.Array, matrix: jax.Array) -> tuple[jax.Array, ...]:
        value, grads = jax.value_and_grad(lambda s, m: hmm_filter(initial, m, s).marginal_loglik, (0, 1))(
            scores, matrix
        )
        return value, *grads

    def wrap(route: object) -> Run:
        compiled = jax.jit(jax.vmap(route, (0, None)))
        return lambda: [
            torch.from_dlpack(part) for part in jax.block_until_ready(compiled(scores, matrix))[:2]
        ]

    runs = [wrap(smooth), wrap(differentiate)]
    return runs[int(np.argmin(timed(*runs)))]


def hmmlearn(emissions: Tensor, transitions: Tensor) -> Run:
    """Its scaled C++ routines, called directly. They hold the GIL, so they use one thread."""
    from hmmlearn import _hmmc

    matrix, scores = transitions.double().exp().numpy(), emissions.double().numpy()
    initial = np.ones(len(matrix))

    def run() -> tuple[np.ndarray, np.ndarray]:
        values, posteriors = np.empty(len(scores)), np.empty_like(scores)
        for b, frames in enumerate(np.exp(scores)):
            values[b], forward, scaling = _hmmc.forward_scaling(initial, matrix, frames)
            backward = _hmmc.backward_scaling(initial, matrix, frames, scaling)
            _hmmc.compute_scaling_xi_sum(forward, matrix, backward, frames)
            posteriors[b] = forward * backward / scaling[:, None]
        return values, posteriors

    return run


def torch_struct(emissions: Tensor, transitions: Tensor) -> Run:
    from torch_struct import LinearChain

    def value(emissions: Tensor, transitions: Tensor) -> Tensor:
        edges = emissions[:, 1:, :, None] + transitions.T
        edges = torch.cat([edges[:, :1] + emissions[:, :1, None], edges[:, 1:]], 1)
        return LinearChain().sum(edges)

    return with_gradient(value, emissions, transitions)


def pytorch_crf(emissions: Tensor, transitions: Tensor) -> Run:
    from torchcrf import CRF

    crf = CRF(len(transitions))
    crf.load_state_dict(
        {
            "transitions": transitions,
            "start_transitions": 0 * transitions[0],
            "end_transitions": 0 * transitions[0],
        }
    )
    mask = torch.ones(emissions.shape[1::-1], dtype=torch.bool)
    return with_gradient(lambda scores: crf._compute_normalizer(scores.transpose(0, 1), mask), emissions)


def ctc_loss(emissions: Tensor, items: Tensor) -> Run:
    """Its gradient is right only through a log-softmax, so both sides take one."""
    lengths = [emissions.shape[1]] * len(items), [items.shape[1]] * len(items)

    def value(scores: Tensor) -> Tensor:
        return -torch.nn.functional.ctc_loss(
            scores.log_softmax(2).transpose(0, 1), items, *lengths, reduction="none"
        )

    return with_gradient(value, emissions)
