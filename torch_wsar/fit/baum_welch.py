"""Baum-Welch and Viterbi training, for an HMM of any topology."""

from collections.abc import Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.fit.batches import padded_batches, summed
from torch_wsar.functional.devices import assign, precise, widest_dtype
from torch_wsar.functional.logspace import finite_or_zero, frame_mask
from torch_wsar.nn.hmm import HMM


def _path_statistics(model: HMM, x: Tensor, paths: Tensor) -> list[Tensor]:
    """Counts of first states and of transitions, and the emissions' statistics, along given paths."""
    states = torch.nn.functional.one_hot(paths + 1, model.emissions.states + 1)[..., 1:].to(
        widest_dtype(x.device)
    )
    counted = precise(states)
    return [
        counted[:, 0].sum(0),
        counted[:, :-1].flatten(0, 1).T @ counted[:, 1:].flatten(0, 1),
        model.emissions.statistics(x, states),
    ]


def _chain_score(model: HMM, initial: Tensor, pairs: Tensor) -> Tensor:
    """The log-probability of so many first states and transitions."""
    starting = initial * precise(finite_or_zero(model.initial()))
    return starting.sum() + (pairs * precise(finite_or_zero(model.transitions()))).sum()


def _expect(model: HMM, x: Tensor, lengths: Tensor, viterbi: bool) -> list[Tensor]:
    structure = model.structure(x, lengths)
    if viterbi:
        paths = structure.best_path()
        initial, pairs, emitted = _path_statistics(model, x, paths)
        scores = model.emissions(x, lengths).gather(2, paths.clamp_min(0)[..., None])[..., 0]
        emitting = precise(scores[frame_mask(lengths, x.shape[1])]).sum()
        return [_chain_score(model, initial, pairs) + emitting, initial, pairs, emitted]
    posterior = structure.posterior()
    pairs = precise(torch.zeros_like(model.prior))
    sources, targets = model.edges.to(pairs.device).unbind(1)
    pairs[sources, targets] = precise(posterior.transitions).sum(0).flatten()
    return [
        precise(posterior.log_partition).sum(),
        precise(posterior.initial).sum(0),
        pairs,
        model.emissions.statistics(x, posterior.states),
    ]


@torch.no_grad()
def _maximise(model: HMM, initial: Tensor, pairs: Tensor, emitted: Tensor) -> None:
    """Set each probability to its posterior mean. A forbidden edge has neither count nor prior."""
    assign(model.initial_logits, finite_or_zero((initial + precise(model.initial_prior)).log()))
    assign(model.transition_logits, finite_or_zero((pairs + precise(model.prior)).log()))
    model.emissions.update(emitted)


def _log_prior(model: HMM) -> Tensor:
    chain = _chain_score(model, precise(model.initial_prior), precise(model.prior))
    return chain + precise(model.emissions.log_prior())


@torch.no_grad()
def fit_hmm(
    model: HMM,
    sequences: Sequence[Tensor],
    *,
    viterbi: bool = False,
    iterations: int = 50,
    tolerance: float = 1e-5,
    progress: bool = False,
) -> list[float]:
    """Improve ``model`` in place by EM, from its present parameters.

    Args:
        sequences: Each ``[time, channels]``, or ``[time]`` symbols.
        viterbi: Use each sequence's best path alone in place of the posterior.
        tolerance: Stop once an iteration gains less than this for each frame.

    Returns:
        The objective before each update, which never falls: the log-likelihood (of the best paths,
        if ``viterbi``) plus the log prior.
    """
    batches, frames = list(padded_batches(sequences, model.prior.device)), sum(map(len, sequences))
    history: list[float] = []
    for _ in tqdm(range(iterations), "EM", disable=not progress, leave=False):
        value, *statistics = summed(_expect(model, x, lengths, viterbi) for _, x, lengths in batches)
        history.append(float(value + _log_prior(model)))
        _maximise(model, *statistics)
        if len(history) > 1 and history[-1] - history[-2] < tolerance * frames:
            break
    return history
