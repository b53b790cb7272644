"""Cluster sequences of which any may be a mirror image, as when some come from the other wrist."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.fit.priors import GaussianPrior, Partition
from torch_wsar.fit.search import SearchingSampler
from torch_wsar.kernels.gibbs import ACCEPTING
from torch_wsar.nn.topology import Topology


class SidedSampler(SearchingSampler):
    """Each sequence is in a cluster either as it is or as its mirror image, at a rate with a flat prior.

    The kernel holds both, and the one that is not in use is unassigned. Only the search changes sides.
    """

    def __init__(
        self,
        sequences: Sequence[Tensor],
        images: Sequence[Tensor],
        topology: Topology,
        emissions: GaussianPrior,
        partition: Partition,
        seed: int,
    ) -> None:
        super().__init__([*sequences, *images], topology, emissions, partition, seed)
        self._count = len(sequences)
        for image in range(self._count, 2 * self._count):
            self._release(image)

    def _release(self, sequence: int) -> None:
        state, frames = self._state, slice(*self._data.starts[sequence : sequence + 2])
        slot, path = state.clusters[sequence], state.paths[frames]
        np.subtract.at(state.statistics[slot], path, self._data.features[frames])
        before = np.append(-1, path[:-1])  # The last row counts first states.
        np.subtract.at(state.counts[slot], (before, path), 1)
        state.clusters[sequence] = -1
        state.sizes[slot] -= 1
        if not state.sizes[slot]:
            self._clear(slot)

    def _turn(self, members: Array) -> Array:
        """Put each one's image in its place, in whichever cluster fits it, and return those clusters."""
        slots, images = np.array(self._used()), (members + self._count) % (2 * self._count)
        for member in members:
            self._release(member)
        self._run(images, slots, ACCEPTING)
        return np.unique(self._state.clusters[images])

    def _turn_cluster(self, slot: int) -> None:
        for other in self._turn(self._members(slot)):
            if self._state.sizes[other]:
                self._gather(self._members(other), [other])

    def search(self) -> None:
        for member in self._members(*self._used()):
            self._attempt(partial(self._turn, np.array([member])))
        for slot in self._used():
            if self._state.sizes[slot]:
                self._attempt(partial(self._turn_cluster, slot))
        super().search()

    @property
    def mirrored(self) -> Tensor:
        """``[sequences]`` whether each is in its cluster as its image."""
        return torch.from_numpy(self._state.clusters[self._count :] >= 0)

    def _slots(self) -> Array:
        return np.asarray(self._state.clusters.reshape(2, -1).max(0))

    def log_joint(self) -> float:
        turned = int(self.mirrored.sum())
        sides = math.lgamma(turned + 1) + math.lgamma(self._count - turned + 1) - math.lgamma(self._count + 2)
        return super().log_joint() + sides
