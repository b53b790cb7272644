"""Marginal likelihoods and posterior-mean parameters of an HMM, from its counts.

A frame enters through a vector of statistics: one-hot for a symbol, and for a normal block of
``size`` channels 1, x and the products x_i x_j with j <= i. Log densities are linear in it.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_wsar.kernels.jit import Array, helper, inline


class Prior(NamedTuple):
    chain: Array  #: [states + 1, states] Dirichlet concentrations; the last row is for the first state.
    pseudo: Array  #: [features] the statistics of imagined frames.
    size: int  #: Channels in a normal block, or 0 for symbols.
    degrees: float  #: Of the inverse Wishart prior.


@helper
def _dirichlet(counts: Array, prior: Array) -> float:
    total = seen = value = 0.0
    for i in range(len(prior)):
        total += prior[i]
        if counts[i] > 1e-9:
            seen += counts[i]
            value += math.lgamma(prior[i] + counts[i]) - math.lgamma(prior[i])
    return value + math.lgamma(total) - math.lgamma(total + seen)


@inline
def _product(size: int, i: int, j: int) -> int:
    return 1 + size + i * (i + 1) // 2 + j


@helper
def _factorise(
    own: Array, pseudo: Array, base: int, size: int, mean: Array, factor: Array
) -> tuple[float, float]:
    """Fill in the posterior mean and the scatter's Cholesky factor; return the weight and log-determinant."""
    weight, log_determinant = own[base] + pseudo[base], 0.0
    for i in range(size):
        mean[i] = (own[base + 1 + i] + pseudo[base + 1 + i]) / weight
        for j in range(i + 1):
            k = base + _product(size, i, j)
            value = own[k] + pseudo[k] - weight * mean[i] * mean[j]
            for m in range(j):
                value -= factor[i, m] * factor[j, m]
            factor[i, j] = math.sqrt(value) if i == j else value / factor[j, j]
        log_determinant += 2 * math.log(factor[i, i])
    return weight, log_determinant


@helper
def log_marginal(statistics: Array, counts: Array, prior: Prior) -> float:
    """log p(paths, frames) of one cluster, with its parameters integrated out."""
    value, size = 0.0, prior.size
    for row in range(len(counts)):
        value += _dirichlet(counts[row], prior.chain[row])
    if size == 0:
        for own in statistics:
            value += _dirichlet(own, prior.pseudo)
        return value
    mean, factor, nothing = np.empty(size), np.empty((size, size)), np.zeros(len(prior.pseudo))
    for base in range(0, len(prior.pseudo), _product(size, size, 0)):
        old_weight, old_determinant = _factorise(nothing, prior.pseudo, base, size, mean, factor)
        for own in statistics:
            weight, determinant = _factorise(own, prior.pseudo, base, size, mean, factor)
            degrees = prior.degrees + own[base]
            value += 0.5 * (prior.degrees * old_determinant - degrees * determinant)
            value += 0.5 * size * (math.log(old_weight / weight) - own[base] * math.log(math.pi))
            for i in range(size):
                value += math.lgamma((degrees - i) / 2) - math.lgamma((prior.degrees - i) / 2)
    return value


@helper
def plug_in(statistics: Array, counts: Array, prior: Prior, natural: Array, chain: Array) -> None:
    """Fill in each state's weights on a frame's statistics, and the chain's log-probabilities."""
    for row in range(len(counts)):
        total = 0.0
        for j in range(counts.shape[1]):
            total += counts[row, j] + prior.chain[row, j]
        for j in range(counts.shape[1]):
            chain[row, j] = np.log((counts[row, j] + prior.chain[row, j]) / total)
    size = prior.size
    mean, factor, inverse = np.empty(size), np.empty((size, size)), np.empty((size, size))
    for k in range(len(statistics)):
        own, total = statistics[k], 0.0
        for f in range(len(own)):
            total += own[f] + prior.pseudo[f]
        for f in range(len(own)):
            natural[k, f] = 0.0 if size else np.log((own[f] + prior.pseudo[f]) / total)
        for base in range(0, len(own) if size else 0, _product(size, size, 0)):
            weight, determinant = _factorise(own, prior.pseudo, base, size, mean, factor)
            # The covariance is that of the predictive distribution, so a state with no frames is broad.
            spread = (weight + 1) / weight / (prior.degrees + own[base] - size - 1)
            natural[k, base] = -0.5 * (determinant + size * math.log(2 * math.pi * spread))
            for i in range(size):
                for j in range(i + 1):
                    value = 1.0 if i == j else 0.0
                    for m in range(j, i):
                        value -= factor[i, m] * inverse[m, j]
                    inverse[i, j] = value / factor[i, i]
            for i in range(size):
                for j in range(size):
                    precision = 0.0
                    for m in range(max(i, j), size):
                        precision += inverse[m, i] * inverse[m, j] / spread
                    natural[k, base] -= 0.5 * precision * mean[i] * mean[j]
                    natural[k, base + 1 + i] += precision * mean[j]
                    natural[k, base + _product(size, max(i, j), min(i, j))] -= 0.5 * precision
