"""Baum-Welch and Viterbi training, for an HMM of any topology."""

from collections.abc import Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.fit.batches import padded_batches, summed
from torch_wsar.functional.logspace import finite_or_zero, frame_mask
from torch_wsar.nn.hmm import HMM


def _path_statistics(model: HMM, x: Tensor, paths: Tensor) -> list[Tensor]:
    """Counts of first states and of transitions, and the emissions' statistics, along given paths."""
    states = torch.nn.functional.one_hot(paths + 1, model.emissions.states + 1)[..., 1:].double()
    return [
        states[:, 0].sum(0),
        states[:, :-1].flatten(0, 1).T @ states[:, 1:].flatten(0, 1),
        model.emissions.statistics(x, states),
    ]


def _expect(model: HMM, x: Tensor, lengths: Tensor, viterbi: bool) -> list[Tensor]:
    structure = model.structure(x, lengths)
    if viterbi:
        paths = structure.best_path()
        initial, pairs, emitted = _path_statistics(model, x, paths)
        scores = model.emissions(x, lengths).gather(2, paths.clamp_min(0)[..., None])[..., 0].double()
        chain = (initial * finite_or_zero(model.initial())).sum() + (
            pairs * finite_or_zero(model.transitions())
        ).sum()
        return [chain + scores[frame_mask(lengths, x.shape[1])].sum(), initial, pairs, emitted]
    posterior = structure.posterior()
    pairs = torch.zeros_like(model.prior, dtype=torch.float64)
    pairs[model.edges[:, 0], model.edges[:, 1]] = posterior.transitions.double().sum(0).flatten()
    return [
        posterior.log_partition.double().sum(),
        posterior.initial.double().sum(0),
        pairs,
        model.emissions.statistics(x, posterior.states),
    ]


@torch.no_grad()
def _maximise(model: HMM, initial: Tensor, pairs: Tensor, emitted: Tensor) -> None:
    """Set each probability to its posterior mean. A forbidden edge has neither count nor prior."""
    model.initial_logits.copy_(finite_or_zero((initial + model.initial_prior).log()))
    model.transition_logits.copy_(finite_or_zero((pairs + model.prior).log()))
    model.emissions.update(emitted)


def _log_prior(model: HMM) -> Tensor:
    chain = (model.prior * finite_or_zero(model.transitions())).sum() + (
        model.initial_prior * finite_or_zero(model.initial())
    ).sum()
    return chain + model.emissions.log_prior()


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
    batches, frames = list(padded_batches(sequences)), sum(map(len, sequences))
    history: list[float] = []
    for _ in tqdm(range(iterations), "EM", disable=not progress, leave=False):
        value, *statistics = summed(_expect(model, x, lengths, viterbi) for _, x, lengths in batches)
        history.append(float(value + _log_prior(model)))
        _maximise(model, *statistics)
        if len(history) > 1 and history[-1] - history[-2] < tolerance * frames:
            break
    return history
