"""Hidden Markov models of any topology, and the cyclic ones of Lake's thesis."""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_wsar.functional import CausalFilter, Chain, SparseChain, repetition_log_partition
from torch_wsar.functional.logspace import NEVER, log_ratio, log_sum
from torch_wsar.nn.emissions import Emissions
from torch_wsar.nn.topology import Topology, block_topology, cyclic_topology, flat_topology


class HMM(nn.Module):
    """Emissions joined by a Markov chain. Calling it gives ``[batch]`` log-likelihoods.

    Args:
        emissions: Its ``states`` sets the number of states.
        topology: Which edges exist, and their prior; flat by default. The transition
            probabilities start at the prior's mean.
    """

    edges: Tensor
    prior: Tensor
    initial_prior: Tensor

    def __init__(self, emissions: Emissions, topology: Topology | None = None) -> None:
        super().__init__()
        topology = topology or flat_topology(emissions.states)
        if topology.transitions.shape != (emissions.states,) * 2:
            raise ValueError(
                f"The topology has {len(topology.transitions)} states, but the emissions have "
                f"{emissions.states}."
            )
        if (
            not (topology.transitions.sum(1) > 0).all()
            or not topology.initial.sum() > 0
            or topology.transitions.min() < 0
        ):
            raise ValueError(
                "The topology needs a first state, an edge out of every state, and no negative entry."
            )
        self.emissions = emissions
        self.register_buffer("prior", topology.transitions.clone())
        self.register_buffer("initial_prior", topology.initial.clone())
        self.register_buffer("edges", topology.transitions.nonzero())
        self.transition_logits = nn.Parameter(topology.transitions.log().nan_to_num(neginf=0))
        self.initial_logits = nn.Parameter(topology.initial.log().nan_to_num(neginf=0))

    def transitions(self) -> Tensor:
        """``[states, states]`` log-probabilities, ``-inf`` where forbidden."""
        return self.transition_logits.masked_fill(self.prior == 0, NEVER).log_softmax(1)

    def initial(self) -> Tensor:
        return self.initial_logits.masked_fill(self.initial_prior == 0, NEVER).log_softmax(0)

    def _edge_scores(self) -> Tensor:
        return self.transitions()[self.edges[:, 0], self.edges[:, 1]]

    def structure(self, x: Tensor, lengths: Tensor | None = None) -> Chain | SparseChain:
        """The posterior over paths: ask it for marginals, the best path, samples or the entropy."""
        scores = self.emissions(x, lengths)
        if len(self.edges) == self.prior.numel():
            return Chain(scores, self.transitions(), initial=self.initial(), lengths=lengths)
        return SparseChain(scores, self.edges, self._edge_scores(), initial=self.initial(), lengths=lengths)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.structure(x, lengths).log_partition()

    def stream(self) -> CausalFilter:
        """A filter with the current transitions; feed it ``self.emissions(chunk)``."""
        return CausalFilter(self._edge_scores(), edges=self.edges, initial=self.initial().detach())

    @torch.no_grad()
    def sample_paths(self, batch: int, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """``[batch, frames]`` states from the chain alone; ``emissions.sample`` turns them into data."""
        blank = self.initial_logits.new_zeros(1, frames, self.emissions.states)
        return Chain(blank, self.transitions(), initial=self.initial()).sample(batch, generator)[:, 0]


class Repeats(NamedTuple):
    """One set, in frames. Ends are exclusive."""

    start: int
    end: int
    repetitions: list[tuple[int, int]]


def passes_middle(before: Any, after: Any, states: int) -> Any:
    """The rule by which laps are counted: whether a step between these phases passes the cycle's middle.

    So a part of a lap at either end of a set counts when it is more than half of one. Phases are
    tensors or arrays, and any value outside the cycle is rest.
    """
    return (before == states // 2 - 1) & (after == states // 2)


def find_repeats(phases: Tensor, states: int) -> Repeats:
    """Read one set from a path of cycle states, with -1 outside the cycle.

    A repetition runs from one entry into state 0 to the next. It counts by :func:`passes_middle`.
    """
    inside = (phases >= 0).nonzero()[:, 0]
    if not len(inside):
        return Repeats(0, 0, [])
    start, end = int(inside[0]), int(inside[-1]) + 1
    before, after = phases[start : end - 1], phases[start + 1 : end]
    cuts = [start, *(start + 1 + (after < before).nonzero()[:, 0]).tolist(), end]
    spans = [
        (a, b) for a, b in pairwise(cuts) if passes_middle(phases[a : b - 1], phases[a + 1 : b], states).any()
    ]
    return Repeats(start, end, spans)


def counted_edges(edges: Tensor, first: int, states: int) -> Tensor:
    """Flags the edge that passes the middle of the cycle whose first state is ``first``."""
    return passes_middle(edges[:, 0] - first, edges[:, 1] - first, states)


class CyclicHMM(HMM):
    """A ring of states, each followed by itself or the next, so that one lap is one repetition."""

    def __init__(self, emissions: Emissions, stay: float = 1.0, advance: float = 1.0) -> None:
        super().__init__(emissions, cyclic_topology(emissions.states, stay, advance))
        self.first, self.cycle_states = 0, emissions.states

    def repeats(self, x: Tensor, lengths: Tensor | None = None) -> list[Repeats]:
        """Each sequence's start, end and repetitions, from the best path."""
        phases = self.structure(x, lengths).best_path() - self.first
        return [
            find_repeats(one.masked_fill(one >= self.cycle_states, -1), self.cycle_states) for one in phases
        ]

    def repetition_log_probs(self, x: Tensor, max_repetitions: int, lengths: Tensor | None = None) -> Tensor:
        """``[batch, max_repetitions + 1]`` log p(repetitions = n | x); the last entry is "or more"."""
        counted = counted_edges(self.edges, self.first, self.cycle_states)
        joint = repetition_log_partition(
            self.emissions(x, lengths),
            self.edges,
            self._edge_scores(),
            counted,
            max_repetitions,
            initial=self.initial(),
            lengths=lengths,
        )
        return log_ratio(joint, log_sum(joint, 1)[:, None])


class RestCycleRest(CyclicHMM):
    """A cycle with ``rest_states`` before it and as many after, which finds where a set lies.

    The emissions cover all of them in time order. Keywords go to :func:`block_topology`.
    """

    def __init__(self, emissions: Emissions, rest_states: int = 1, **concentrations: float) -> None:
        states = emissions.states - 2 * rest_states
        HMM.__init__(self, emissions, block_topology(states, rest_states, **concentrations))
        self.first, self.cycle_states = rest_states, states
