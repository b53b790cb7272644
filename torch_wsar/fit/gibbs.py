"""The block collapsed Gibbs sampler for an HMM, or a mixture of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.fit.priors import CategoricalPrior, GaussianPrior, Partition
from torch_wsar.functional.logspace import finite_or_zero
from torch_wsar.kernels import gibbs
from torch_wsar.kernels.chains import make_graph
from torch_wsar.kernels.products import ROWS
from torch_wsar.nn.hmm import HMM
from torch_wsar.nn.topology import Topology


class GibbsSampler:
    """A Markov chain over every sequence's cluster and path, with all parameters integrated out.

    Each :meth:`sweep` leaves the exact posterior invariant. The chain starts with all sequences in
    one cluster; :func:`fit_gibbs` finds it a good mode first.

    Args:
        sequences: Each ``[time, channels]``, or ``[time]`` symbols.
        topology: The Dirichlet prior on transitions, which every cluster shares.
        partition: The prior on clusters; a single HMM by default.
    """

    def __init__(
        self,
        sequences: Sequence[Tensor],
        topology: Topology,
        emissions: CategoricalPrior | GaussianPrior,
        partition: Partition | None = None,
        seed: int = 0,
    ) -> None:
        if not len(sequences) or min(map(len, sequences)) == 0:
            raise ValueError("There must be at least one sequence, and none may be empty.")
        self.topology, self.emissions, self.partition = topology, emissions, partition or Partition(1)
        features = [emissions.features(x) for x in sequences]
        states, width = len(topology.initial), features[0].shape[1]
        HMM(emissions.estimate(np.zeros((states, width))), topology)  # Refuses a topology with a dead end.
        self._data = gibbs.Data(
            np.concatenate([*features, np.zeros((ROWS, width))]), np.cumsum([0, *map(len, features)])
        )
        self._prior = emissions.for_kernel(
            torch.cat([topology.transitions, topology.initial[None]]).double().numpy()
        )
        self._graph = make_graph(
            np.ascontiguousarray(topology.transitions.nonzero().numpy()), np.arange(states)
        )
        self._rng, slots = np.random.default_rng(seed), self.partition.clusters or len(sequences) + 1
        self._state = gibbs.State(
            np.full(len(sequences), -1),
            np.zeros(self._data.starts[-1], np.int64),
            np.zeros(slots, np.int64),
            np.zeros((slots, states, width)),
            np.zeros((slots, states + 1, states)),
        )
        self._run(np.arange(len(sequences)), np.arange(1), gibbs.ACCEPTING)

    def _run(self, order: Array, slots: Array, mode: int) -> int:
        finite = self.partition.clusters is not None or mode >= gibbs.ACCEPTING
        seed = int(self._rng.integers(2**62))
        weights = (float(self.partition.concentration), float(self.partition.discount))
        return int(
            gibbs.sweep(
                order, slots, mode, *weights, finite, seed, self._data, self._prior, self._graph, self._state
            )
        )

    def sweep(self, informed: bool = True) -> float:
        """Resample every sequence once, and return the share of proposals accepted.

        The thesis proposes a cluster from the prior alone. An ``informed`` proposal weighs each by
        how well it fits, at the cost of a forward pass for each.
        """
        order = self._rng.permutation(np.flatnonzero(self._state.clusters >= 0))
        mode = gibbs.INFORMED if informed else gibbs.BLIND
        return self._run(order, np.arange(len(self._state.sizes)), mode) / len(order)

    def _marginal(self, slot: int) -> float:
        return float(gibbs.cluster_marginal(slot, self._prior, self._state))

    def _slots(self) -> Array:
        """Each sequence's; -1 if it is unassigned."""
        return self._state.clusters

    def _used(self) -> list[int]:
        """Occupied slots, in the order of their first members."""
        slots = self._slots()
        return list(dict.fromkeys(slots[slots >= 0].tolist()))

    def _copy_state(self) -> gibbs.State:
        return gibbs.State(*(part.copy() for part in self._state))

    def log_joint(self) -> float:
        """log p(clusters, paths, data) of the present sample."""
        return self.partition.log_prob(self._state.sizes) + sum(map(self._marginal, self._used()))

    @property
    def clusters(self) -> Tensor:
        """``[sequences]``, numbered in order of first appearance."""
        used = self._used()
        return torch.tensor([used.index(slot) for slot in self._slots()])

    @property
    def paths(self) -> list[Tensor]:
        return list(torch.tensor(self._state.paths).split(np.diff(self._data.starts).tolist()))

    @torch.no_grad()
    def models(self) -> list[HMM]:
        """Point estimates: each cluster's HMM at its posterior mean, given the present sample."""
        models = [
            HMM(self.emissions.estimate(self._state.statistics[slot]), self.topology) for slot in self._used()
        ]
        for model, slot in zip(models, self._used(), strict=True):
            logits = finite_or_zero(torch.from_numpy(self._state.counts[slot] + self._prior.chain).log())
            model.transition_logits.copy_(logits[:-1])
            model.initial_logits.copy_(logits[-1])
        return models
