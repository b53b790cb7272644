"""Start Viterbi training or Baum-Welch on a cycle, with no help from the Gibbs sampler."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_wsar.fit.baum_welch import fit_hmm
from torch_wsar.nn.hmm import CyclicHMM

# A first guess at a lap has from one frame for each state up to this many.
_LONGEST_STAY = 6
_TRIAL_ITERATIONS = 4


@torch.no_grad()
def _lay_out(model: CyclicHMM, x: Tensor, rng: np.random.Generator) -> None:
    """Lay the cycle's states along a random stretch near the middle, and any rest's over the two ends."""
    states, first, frames = model.cycle_states, model.first, len(x)
    length = min(frames, round(states * _LONGEST_STAY ** rng.random()))
    start = round((frames - length) * rng.uniform(0.3, 0.7))
    weights = x.new_full((frames, model.emissions.states), 1 / frames)
    weights[start + torch.arange(length), first + torch.arange(length) * states // length] += 4
    if first:
        end = torch.arange(max(1, frames // 10))
        weights[end, end * first // len(end)] += 1
        weights[frames - 1 - end, -1 - end * first // len(end)] += 1
    model.emissions.update(model.emissions.statistics(x[None], weights[None]))


def start_cycle(
    model: CyclicHMM, sequences: Sequence[Tensor], viterbi: bool, restarts: int, seed: int
) -> None:
    """Leave in ``model`` the best of several short runs, each from one lap of one sequence."""
    rng, trials = np.random.default_rng(seed), []
    for _ in range(restarts):
        trial, x = copy.deepcopy(model), sequences[int(rng.integers(len(sequences)))]
        _lay_out(trial, x, rng)
        fit_hmm(trial, [x], viterbi=viterbi, iterations=_TRIAL_ITERATIONS)
        trials.append((fit_hmm(trial, sequences, viterbi=viterbi, iterations=_TRIAL_ITERATIONS)[-1], trial))
    model.load_state_dict(max(trials, key=lambda pair: pair[0])[1].state_dict())
