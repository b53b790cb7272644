"""Conjugate priors on emissions, and priors on how sequences fall into clusters."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.kernels.conjugate import Prior
from torch_wsar.nn.emissions import CategoricalEmissions, Emissions, GaussianEmissions


@dataclass(frozen=True)
class CategoricalPrior:
    """A symmetric Dirichlet over each state's symbols."""

    symbols: int
    concentration: float = 1.0

    def features(self, x: Tensor) -> Array:
        if x.dim() != 1 or x.is_floating_point() or x.min() < 0 or x.max() >= self.symbols:
            raise ValueError(f"Each sequence must be [time] integers from 0 to {self.symbols - 1}.")
        return np.eye(self.symbols)[x.numpy(force=True)]

    def for_kernel(self, chain: Array) -> Prior:
        return Prior(chain, np.full(self.symbols, float(self.concentration)), 0, 0.0)

    def estimate(self, statistics: Array) -> Emissions:
        emissions = CategoricalEmissions(len(statistics), self.symbols, self.concentration)
        emissions.update(torch.from_numpy(statistics))
        return emissions


@dataclass(frozen=True)
class GaussianPrior:
    """Normal-inverse-Wishart about zero, for standardised channels.

    Attributes:
        covariance: ``"full"``, or ``"diagonal"`` for an independent prior on each channel.
        variance: The prior mean of a state's variance.
        strength: How many frames that belief is worth.
        mean_strength: How many frames the belief that a state's mean is zero is worth.
        weight: What each frame counts for. Below 1 it tempers the likelihood, for frames that are
            far from independent.
    """

    channels: int
    covariance: str = "diagonal"
    variance: float = 0.3
    strength: float = 2.0
    mean_strength: float = 0.3
    weight: float = 1.0

    def __post_init__(self) -> None:
        if (
            self.covariance not in ("full", "diagonal")
            or min(self.variance, self.strength, self.mean_strength, self.weight) <= 0
        ):
            raise ValueError(f"covariance must be 'full' or 'diagonal', and the numbers positive, in {self}.")

    @property
    def _size(self) -> int:
        return self.channels if self.covariance == "full" else 1

    def features(self, x: Tensor) -> Array:
        if x.shape[1:] != (self.channels,) or not x.isfinite().all():
            raise ValueError(
                f"Each sequence must be [time, {self.channels}] and finite, but one has shape "
                f"{list(x.shape)}."
            )
        blocks = x.cpu().double().numpy(force=True).reshape(len(x), -1, self._size)
        (i, j) = np.tril_indices(self._size)
        parts = [np.ones_like(blocks[..., :1]), blocks, blocks[..., i] * blocks[..., j]]
        return self.weight * np.concatenate(parts, 2).reshape(len(x), -1)

    def for_kernel(self, chain: Array) -> Prior:
        size, (i, j) = self._size, np.tril_indices(self._size)
        block = np.concatenate(
            [[self.mean_strength], np.zeros(size), (i == j) * self.variance * self.strength]
        )
        return Prior(chain, np.tile(block, self.channels // size), size, self.strength + size + 1.0)

    def estimate(self, statistics: Array) -> Emissions:
        """The posterior means of each state's mean and covariance."""
        size, (i, j) = self._size, np.tril_indices(self._size)
        blocks = torch.from_numpy(statistics + self.for_kernel(np.empty(0)).pseudo).view(
            len(statistics), self.channels // size, -1
        )
        weight, moments = blocks[..., :1], blocks.new_zeros(*blocks.shape[:2], size, size)
        means = blocks[..., 1 : 1 + size] / weight
        moments[..., i, j] = moments[..., j, i] = blocks[..., 1 + size :]
        scatter = moments - weight[..., None] * means[..., None] * means[..., None, :]
        covariances = scatter / (weight[..., None] - self.mean_strength + self.strength)
        emissions = GaussianEmissions(len(statistics), self.channels, self.covariance)
        emissions.assign(
            means.flatten(1)[:, None], torch.stack([torch.block_diag(*own) for own in covariances])
        )
        return emissions


@dataclass(frozen=True)
class Partition:
    """A finite mixture of ``clusters``; or with None, a Dirichlet process, or Pitman-Yor if
    ``discount`` > 0.
    """

    clusters: int | None = None
    concentration: float = 1.0
    discount: float = 0.0

    def __post_init__(self) -> None:
        if (
            self.concentration <= 0
            or not 0 <= self.discount < 1
            or (self.clusters is not None and (self.discount or self.clusters < 1))
        ):
            raise ValueError(
                "concentration must be positive, and discount in [0, 1) and 0 if clusters is given, "
                f"in {self}."
            )

    def log_prob(self, sizes: Array) -> float:
        """Of one assignment with these cluster sizes (equations 4.12 and 4.13, with β^K for m^K)."""
        alpha, discount, used = self.concentration, self.discount, [int(size) for size in sizes if size]
        if self.clusters is not None:
            total = self.clusters * alpha
            return (
                math.lgamma(total)
                - math.lgamma(total + sum(used))
                + sum(math.lgamma(alpha + size) - math.lgamma(alpha) for size in used)
            )
        opening = sum(math.log(alpha + discount * k) for k in range(len(used)))
        growing = sum(math.lgamma(size - discount) - math.lgamma(1 - discount) for size in used)
        return opening + growing + math.lgamma(alpha) - math.lgamma(alpha + sum(used))
