"""Find a good mode for the Gibbs sampler, and keep its best sample.

Moving one sequence at a time, the sampler can stay for ever in one cluster, or in a cycle of the
wrong period: a new cluster is proposed with a path drawn blindly, which almost never fits. So its
burn-in is a search by whole-cluster moves (split, merge, refit), each kept only if the joint
probability rises. Those moves do not preserve the posterior; the sweeps after them do.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.fit.gibbs import GibbsSampler
from torch_wsar.fit.priors import CategoricalPrior, GaussianPrior, Partition
from torch_wsar.kernels.gibbs import ACCEPTING, SELF_FITTING
from torch_wsar.nn.topology import Topology


class SearchingSampler(GibbsSampler):
    """A :class:`GibbsSampler` with the moves of the burn-in."""

    def _members(self, *slots: int) -> Array:
        return self._rng.permutation(np.flatnonzero(np.isin(self._state.clusters, slots)))

    def _clear(self, slot: int) -> None:
        state = self._state
        state.clusters[state.clusters == slot] = -1
        state.sizes[slot], state.statistics[slot], state.counts[slot] = 0, 0, 0

    def _found(self, slot: int, sequence: int) -> None:
        """Start a cluster from one sequence, its states laid along a random stretch of random length."""
        first, last = self._data.starts[sequence : sequence + 2]
        states = self._state.statistics.shape[1]
        length = min(last - first, round(states * 6 ** self._rng.random()))
        start = self._rng.integers(first, last - length + 1)
        imagined = np.zeros_like(self._state.statistics[slot])
        np.add.at(
            imagined, np.arange(length) * states // length, 4 * self._data.features[start : start + length]
        )
        self._state.statistics[slot] += imagined
        self._run(np.array([sequence]), np.array([slot]), ACCEPTING)
        self._state.statistics[slot] -= imagined
        self._run(np.full(4, sequence), np.array([slot]), SELF_FITTING)

    def _gather(self, members: Array, slots: Sequence[int]) -> None:
        self._run(members[self._state.clusters[members] < 0], np.array(slots), ACCEPTING)
        self._run(np.tile(members, max(2, 8 // len(members))), np.array(slots), SELF_FITTING)

    def _refit(self, slot: int) -> None:
        members = self._members(slot)
        self._clear(slot)
        self._found(slot, members[0])
        self._gather(members, [slot])

    def _split(self, slot: int, pieces: int = 2) -> None:
        members = self._members(slot)
        slots = [slot, *np.flatnonzero(self._state.sizes == 0)][: min(pieces, len(members))]
        if len(slots) < 2:
            return
        self._clear(slot)
        for own, founder in zip(slots, members, strict=False):
            self._found(own, founder)
        # The founders count as a whole cluster at first. Alone they would hardly differ from the prior.
        extra = self._state.statistics[slots] * (len(members) / len(slots))
        self._state.statistics[slots] += extra
        self._run(members[len(slots) :], np.array(slots), ACCEPTING)
        self._state.statistics[slots] -= extra
        self._gather(members, slots)

    def _dissolve(self, slot: int, into: list[int]) -> None:
        """Hand a cluster's sequences to one other cluster (a merge), or to whichever fit them."""
        members = self._members(slot)
        into = [other for other in into if other != slot and self._state.sizes[other]]
        if into:
            self._clear(slot)
            self._run(members, np.array(into), ACCEPTING)
            for other in set(self._state.clusters[members].tolist()):
                self._gather(self._members(other), [other])

    def _attempt(self, move: Callable[[], object]) -> None:
        before, value = self._copy_state(), self.log_joint()
        move()
        if self.log_joint() < value:
            self._state = before

    def scatter(self) -> None:
        """Start from too many clusters, since they are easier to merge than to split."""
        self._split(self._used()[0], round(1.5 * len(self._slots()) ** 0.5))

    def search(self) -> None:
        """One round of moves on every cluster."""
        for slot in self._used():
            other = int(self._rng.choice(self._used()))
            for move in (
                self._refit,
                self._split,
                partial(self._dissolve, into=[other]),
                lambda own: self._dissolve(own, self._used()),
            ):
                if self._state.sizes[slot]:
                    self._attempt(partial(move, slot))
        if len(self._used()) > 1:
            self._attempt(lambda: self._gather(self._members(*self._used()), self._used()))

    def settle(self, rounds: int, sweeps: int, informed: bool, bar: tqdm) -> None:
        """Search and then sample, and end at the most probable sample met."""
        best = self.log_joint(), self._copy_state()
        if rounds:
            self.scatter()
        for step in range(rounds + sweeps):
            if step < rounds:
                self.search()
            else:
                self.sweep(informed)
            if (value := self.log_joint()) > best[0]:
                best = value, self._copy_state()
            bar.set_postfix(clusters=len(self._used()), log_joint=round(value), refresh=False)
            bar.update()
        self._state = best[1]


def progress_bar(steps: int, shown: bool) -> tqdm:
    return tqdm(total=steps, desc="Gibbs sampling", disable=not shown, leave=False, mininterval=1)


def fit_gibbs(
    sequences: Sequence[Tensor],
    topology: Topology,
    emissions: CategoricalPrior | GaussianPrior,
    partition: Partition | None = None,
    *,
    rounds: int = 30,
    sweeps: int = 100,
    chains: int = 1,
    informed: bool = True,
    seed: int = 0,
    progress: bool = False,
) -> GibbsSampler:
    """Run the sampler and return it at the most probable sample that any chain met.

    Args:
        rounds: Of split, merge and refit moves before sampling. With 0, and ``informed`` off, this
            is the thesis's sampler.
        sweeps: Of the exact sampler, in each chain. See :class:`GibbsSampler` for the rest.
    """
    if chains < 1:
        raise ValueError(f"chains must be at least 1, not {chains}.")
    finished = []
    with progress_bar(chains * (rounds + sweeps), progress) as bar:
        for own_seed in np.random.SeedSequence(seed).generate_state(chains).tolist():
            sampler = SearchingSampler(sequences, topology, emissions, partition, own_seed)
            sampler.settle(rounds, sweeps, informed, bar)
            finished.append(sampler)
    return max(finished, key=GibbsSampler.log_joint)
