"""The averaged structured perceptron (Collins 2002), on the chain op."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.functional import Chain


class Perceptron(NamedTuple):
    weights: Tensor  #: [features, states]
    transitions: Tensor  #: [states, states]

    def best_path(self, x: Tensor) -> Tensor:
        """``[time]`` states for ``[time, features]``."""
        return Chain((x @ self.weights)[None], self.transitions).best_path()[0]


def _counts(x: Tensor, path: Tensor, states: int) -> Perceptron:
    """The gradient of a path's score."""
    visits = torch.nn.functional.one_hot(path, states).to(x)
    return Perceptron(x.T @ visits, visits[:-1].T @ visits[1:])


def fit_perceptron(
    sequences: Sequence[Tensor], paths: Sequence[Tensor], states: int, *, epochs: int = 20, seed: int = 0
) -> Perceptron:
    """Learn ``[time]`` states from ``[time, features]``. Give it a constant feature for a bias.

    After each sequence the scores move towards its true path and away from the best one. What is
    returned is their mean over all those steps.
    """
    if not sequences or [len(x) for x in sequences] != [len(path) for path in paths]:
        raise ValueError("There must be at least one sequence, and a path as long as each.")
    first, generator = sequences[0], torch.Generator().manual_seed(seed)
    model, total = (
        Perceptron(first.new_zeros(first.shape[1], states), first.new_zeros(states, states)) for _ in range(2)
    )
    for _ in range(epochs):
        for i in torch.randperm(len(sequences), generator=generator).tolist():
            x = sequences[i]
            true, found = _counts(x, paths[i], states), _counts(x, model.best_path(x), states)
            for scores, summed, wanted, unwanted in zip(model, total, true, found, strict=True):
                scores += wanted - unwanted
                summed += scores
    return Perceptron(*(summed / max(1, epochs * len(sequences)) for summed in total))
