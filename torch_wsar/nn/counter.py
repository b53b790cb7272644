"""Name a set and count its repetitions with one cyclic model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_wsar.functional import Repetitions, SparseChain, repetition_log_partition
from torch_wsar.functional.logspace import clear_padding, log_ratio, log_sum
from torch_wsar.nn.counter_evidence import CANDIDATES, FIRST_MATCH, LIKENESS, RingEvidence, Verdicts
from torch_wsar.nn.counter_rings import HALVED, RESTS, RINGS, Graph, read_path, ring_graph
from torch_wsar.nn.hmm import Repeats

#: A labelled count may be off by this many laps either way.
MOST_SLIP = 2
# Where the costs start, in nats: of an advance, at the usual period and for each factor of e beyond it; of
# an advance with no period; of beginning a pause and of each frame in it.
_FIRST_COSTS = {"advance": 0.2, "slow_advance": 0.7, "advance_alone": 0.35, "pause": 5.5, "paused": 0.1}
# The least log-odds of a label that is one and two off, against one that is right. Sets that a network has
# trained on agree with it better than new ones will.
_LEAST_SLIPS = (-3.1, -4.5)
# Against counting half-laps, until the labels of an exercise ask for it.
_HALVING_COST = 8.0
# An exercise's habits must outweigh whole sets of frames, so they are held in units of this many nats.
_HABIT_UNIT = 10.0
# The log-odds that a frame with no data lies in a repetition.
_UNSEEN = -10.0


class Rings(NamedTuple):
    """A batch's scores as the programs need them, whatever its labels."""

    emissions: Tensor  #: [batch, time, columns]
    transitions: Tensor  #: [batch, edges]
    verdicts: Verdicts
    lengths: Tensor | None


class CycleCounter(nn.Module):
    """A mixture of rings, one lap of which is one repetition. It gives log p(class, repetitions | x).

    There is a ring for each period at which the recording resembles itself. Its states are scored by
    that resemblance (:func:`torch_wsar.fit.self_similarity`) and by the network, under a few learned
    weights. One more ring listens to the network alone, for movements that do not repeat evenly, and
    one counts half-laps, for alternating sides. The class is the network's mean verdict over the set.

    Args:
        states: In a ring. A repetition lasts at least this many frames.
    """

    def __init__(self, in_features: int, classes: int, states: int = 6) -> None:
        super().__init__()
        if states < 4 or states % 2:
            raise ValueError(f"states is {states}, but must be even, and at least 4.")
        self.classes, self.states = classes, states
        self.linear = nn.Linear(in_features, classes + 1 + states)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        self.evidence = RingEvidence()
        self.costs = nn.ParameterDict(
            {name: nn.Parameter(torch.tensor(value)) for name, value in _FIRST_COSTS.items()}
        )
        #: Each class's liking for the longer of two periods, and for counting half-laps.
        self.habits = nn.Parameter(torch.zeros(classes, 2))
        #: What is learned beyond the least odds of a label that is one and two off.
        self.slip_logits = nn.Parameter(torch.tensor([-3.0, -4.5]))
        self.sharpness = nn.Parameter(torch.tensor(1.5))
        self._graphs = {rings: ring_graph(states, rings) for rings in (1, RINGS)}

    def _graph(self, like: Tensor, rings: int = RINGS) -> Graph:
        return Graph(*(part.to(like.device) for part in self._graphs[rings]))

    def network(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, time, classes + 1 + states]`` logits: the class, lying in a set, and the phase."""
        return self.linear(clear_padding(features, lengths)).to(self.habits.dtype)

    def join(self, logits: Tensor, similarity: Tensor, observed: Tensor | None = None) -> Tensor:
        """:meth:`scores` from the network's logits. A frame that is not ``observed`` is taken for rest."""
        wanted = (*logits.shape[:2], CANDIDATES, FIRST_MATCH + self.states)
        if similarity[:, : logits.shape[1]].shape != wanted:
            raise ValueError(f"similarity has shape {list(similarity.shape)}, but must be {list(wanted)}.")
        similarity = similarity[:, : logits.shape[1]].to(logits)
        if observed is not None:
            column = torch.arange(logits.shape[2], device=logits.device)
            logits = torch.where(observed[..., None], logits, _UNSEEN * (column == self.classes))
            channel = torch.arange(similarity.shape[3], device=logits.device)
            correlation = (channel == LIKENESS) | (channel >= FIRST_MATCH)
            similarity = torch.where(~observed[..., None, None] & correlation, 0.0, similarity)
        return torch.cat([logits, similarity.flatten(2)], 2)

    def scores(self, features: Tensor, similarity: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, time, columns]``, which :meth:`verdicts` takes apart."""
        return clear_padding(self.join(self.network(features, lengths), similarity), lengths)

    def verdicts(self, scores: Tensor) -> Verdicts:
        sizes = [self.classes, 1, self.states, CANDIDATES * (FIRST_MATCH + self.states)]
        classes, in_set, phases, similarity = scores.split(sizes, 2)
        similarity = similarity.detach().unflatten(2, (CANDIDATES, -1))
        return Verdicts(classes.log_softmax(2), in_set[..., 0], phases.log_softmax(2), similarity)

    def _transitions(self, log_periods: Tensor) -> Tensor:
        """``[batch, rings, edges]``"""
        costs, batch = self.costs, len(log_periods)
        advance = costs["advance"] + costs["slow_advance"] * log_periods
        advance = torch.cat([advance, costs["advance_alone"].expand(batch, 1), advance[:, :1]], 1)
        cycle = torch.stack([torch.zeros_like(advance), advance], 2).repeat_interleave(self.states, 2)
        pause = nn.functional.pad(torch.stack([costs["pause"], costs["paused"].abs()]), (4, 1))
        return -torch.cat([cycle, pause.expand(batch, RINGS, -1)], 2)

    @torch.no_grad()
    def _best_turns(
        self, own: Tensor, network: Tensor, transitions: Tensor, lengths: Tensor | None
    ) -> Tensor:
        """``[batch, candidates, states]`` the template's phase for each state.

        A template begins anywhere. It is turned to where it best agrees with the network, and with a
        set that starts and ends between two laps.
        """
        state, graph = torch.arange(self.states, device=own.device), self._graph(own, 1)
        turns = (state[:, None] + state) % self.states
        turned = own.transpose(1, 2)[..., turns].transpose(2, 3) + network[:, None, None]
        fits = SparseChain(
            nn.functional.pad(turned, (0, RESTS)).flatten(0, 2),
            graph.edges,
            transitions[:, :CANDIDATES].repeat_interleave(self.states, 1).flatten(0, 1),
            initial=graph.initial,
            final=graph.final,
            lengths=None if lengths is None else lengths.repeat_interleave(CANDIDATES * self.states),
        ).log_partition()
        return turns[fits.view(-1, CANDIDATES, self.states).argmax(2)]

    def rings(self, scores: Tensor | Rings, lengths: Tensor | None = None) -> Rings:
        """Every query takes this in place of ``scores`` and ``lengths``, which saves working it out again."""
        if isinstance(scores, Rings):
            return scores
        verdicts = self.verdicts(scores)
        own, network = self.evidence.of_similarity(verdicts), self.evidence.of_network(verdicts)
        transitions = self._transitions(verdicts.log_periods)
        turns = self._best_turns(own, network, transitions, lengths)
        periodic = own.take_along_dim(turns[:, None], 3) + network[:, :, None]
        alone = network - self.evidence.weights["network_alone"]
        emissions = nn.functional.pad(torch.cat([periodic.flatten(2), alone], 2), (0, 1))
        return Rings(emissions, transitions.flatten(1), verdicts, lengths)

    def _chain(self, rings: Rings, labels: Tensor | None) -> dict[str, Any]:
        """The arguments of a :class:`SparseChain`; with no labels, for a class that has no habits."""
        graph, log_periods = self._graph(rings.emissions), rings.verdicts.log_periods
        habits = log_periods.new_zeros(len(log_periods), 2) if labels is None else self.habits[labels]
        longer, halved = (_HABIT_UNIT * habits).split(1, 1)
        periodic = longer * (log_periods - log_periods[:, :1])
        prior = torch.cat([periodic, torch.zeros_like(halved), halved - _HALVING_COST], 1)
        return {
            "emissions": rings.emissions,
            "edges": graph.edges,
            "transitions": rings.transitions,
            "columns": graph.columns,
            "initial": graph.initial + prior.repeat_interleave(self.states + RESTS, 1),
            "final": graph.final,
            "lengths": rings.lengths,
        }

    def slips(self) -> Tensor:
        """The log-probability that a label is from two below the number of laps to two above it."""
        logits = self.slip_logits.logaddexp(self.slip_logits.new_tensor(_LEAST_SLIPS))
        return torch.cat([logits.flip(0), logits.new_zeros(1), logits]).log_softmax(0)

    @torch.no_grad()
    def set_slips(self, odds: Tensor) -> None:
        """From the odds of a label that is one and two too high, against one that is right."""
        beyond = odds.to(self.slip_logits) - self.slip_logits.new_tensor(_LEAST_SLIPS).exp()
        self.slip_logits.copy_(beyond.clamp_min(1e-6).log())

    def structure(
        self,
        scores: Tensor | Rings,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
        exact: bool = False,
    ) -> SparseChain:
        """The paths through the rings, given any labels. A negative count is unknown.

        The number of laps may be a little off the count, unless ``exact``. Read paths with
        :meth:`repeats` and marginals with :meth:`phases`.
        """
        chain = self._chain(self.rings(scores, lengths), labels)
        if repetitions is None:
            return SparseChain(**chain)
        counted = self._graph(chain["emissions"]).counted
        slips = None if exact else self.slips()
        return Repetitions(**chain, counted=counted, repetitions=repetitions, slips=slips)

    def phases(self, marginals: Tensor) -> Tensor:
        """``[batch, time, states]`` the chance of each phase of a repetition, in any ring."""
        return marginals[..., :-1].unflatten(2, (HALVED, self.states)).sum(2)

    def repeats(self, paths: Tensor) -> list[Repeats]:
        """Each set's start, end and repetitions, from paths of :meth:`structure`."""
        return [read_path(path, self.states) for path in paths]

    def class_scores(self, scores: Tensor | Rings, lengths: Tensor | None = None) -> Tensor:
        """``[batch, classes]`` log p(class | x). No gradient flows through where the set lies."""
        rings = self.rings(scores, lengths)
        with torch.no_grad():
            weights = self.phases(self.structure(rings).marginals()).sum(2, keepdim=True)
        mean = (weights * rings.verdicts.classes).sum(1) / weights.sum(1)
        return (self.sharpness * mean).log_softmax(1)

    def score_labels(
        self,
        scores: Tensor | Rings,
        labels: Tensor,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
    ) -> Tensor:
        """``[batch]`` log p(class, repetitions | x). A negative count, or None, is unknown."""
        rings = self.rings(scores, lengths)
        named = self.class_scores(rings).gather(1, labels[:, None])[:, 0]
        if repetitions is None:
            return named
        given = self.structure(rings, labels, repetitions=repetitions).log_partition()
        return named + log_ratio(given, self.structure(rings, labels).log_partition())

    def forward(
        self,
        features: Tensor,
        similarity: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
    ) -> Tensor:
        return self.score_labels(self.scores(features, similarity, lengths), labels, lengths, repetitions)

    def frame_probabilities(
        self,
        scores: Tensor | Rings,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
    ) -> Tensor:
        """``[batch, time, classes]`` the chance of lying in a repetition of each class, given any labels."""
        rings = self.rings(scores, lengths)
        if labels is None:
            chances = self.class_scores(rings).exp()
            labels = chances.argmax(1)
        else:
            chances = nn.functional.one_hot(labels, self.classes)
        marginals = self.structure(rings, labels, repetitions=repetitions).marginals()
        return self.phases(marginals).sum(2, keepdim=True) * chances[:, None]

    def lap_log_probs(
        self, scores: Tensor | Rings, labels: Tensor, most: int, lengths: Tensor | None = None
    ) -> Tensor:
        """``[batch, most + 1]`` log p(laps = n | class, x); the last is "or more"."""
        chain = self._chain(self.rings(scores, lengths), labels)
        counted = self._graph(chain["emissions"]).counted
        joint = repetition_log_partition(**chain, counted=counted, max_repetitions=most)
        return log_ratio(joint, log_sum(joint, 1)[:, None])

    def count_probabilities(self, laps: Tensor) -> Tensor:
        """The chance of each label from that of each number of laps; both are ``[batch, counts]``."""
        counts = nn.functional.conv1d(laps[:, None], self.slips().exp()[None, None], padding=MOST_SLIP)[:, 0]
        return counts / counts.sum(1, keepdim=True)
