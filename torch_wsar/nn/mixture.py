"""The mixture-of-cyclic-HMMs classifier, with repetition counts as weak labels."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.functional import Repetitions, SparseChain, cycle_edges, repetition_log_partition
from torch_wsar.functional.logspace import NEVER, log_ratio, log_sum
from torch_wsar.nn.emissions import Emissions, ModuleEmissions
from torch_wsar.nn.hmm import Repeats, counted_edges, find_repeats


def set_edges(states: int) -> Tensor:
    """A cycle's edges, then: rest before to itself and into the cycle; out of it; rest after to itself.

    The two rests are states ``states`` and ``states + 1``.
    """
    rests = torch.tensor([[states, states], [states, 0], [states - 1, states + 1], [states + 1, states + 1]])
    return torch.cat([cycle_edges(states), rests])


def set_ends(states: int, device: torch.device) -> dict[str, Any]:
    """``initial`` and ``final`` scores under which every path visits the cycle."""
    state = torch.arange(states + 2, device=device)
    return {
        "initial": torch.where(state == states + 1, NEVER, 0.0),
        "final": torch.where(state == states, NEVER, 0.0),
    }


class CyclicMixture(nn.Module):
    """One rest-cycle-rest model for each class. Calling it gives ``[batch, classes]`` log p(class | x).

    A recording may begin or end inside its set. All classes share one rest.

    Args:
        emissions: A number of input features, for a linear layer, or any emissions with
            ``classes * states + 1`` states: each class's cycle in turn, and then rest.
        states: The states in a cycle. A repetition lasts at least this many frames.
        period: The frames in a repetition that the transitions start from.
    """

    edges: Tensor

    def __init__(
        self, emissions: Emissions | int, classes: int, states: int = 8, period: float = 24.0
    ) -> None:
        super().__init__()
        columns = classes * states + 1
        self.emissions = (
            ModuleEmissions(nn.Linear(emissions, columns), columns)
            if isinstance(emissions, int)
            else emissions
        )
        if self.emissions.states != columns or states < 2:
            raise ValueError(
                f"{classes} cycles of {states} states (at least 2) and a rest need {columns} "
                f"emissions, not {self.emissions.states}."
            )
        self.classes, self.states = classes, states
        self.advance_logits = nn.Parameter(
            torch.full((classes, states), -math.log(max(period / states - 1, 0.1)))
        )
        self.register_buffer("edges", set_edges(states))

    def _edge_scores(self) -> Tensor:
        cycle = nn.functional.logsigmoid(torch.cat([-self.advance_logits, self.advance_logits], 1))
        return nn.functional.pad(cycle, (0, 4))

    def _own(self, scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The emissions, edges and transitions of each sequence's own class."""
        state = torch.arange(self.states + 2, device=scores.device)
        columns = torch.where(state < self.states, labels[:, None] * self.states + state, scores.shape[2] - 1)
        return (
            scores.gather(2, columns[:, None].expand(-1, scores.shape[1], -1)),
            self.edges,
            self._edge_scores()[labels],
        )

    def scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, time, classes * states + 1]``: each class's cycle in turn, and then rest."""
        return self.emissions(features, lengths)

    def structure(
        self,
        scores: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
        max_repetitions: int | None = None,
    ) -> SparseChain:
        """The paths of each sequence's class, given its :meth:`scores` and perhaps its count."""
        chain, ends = self._own(scores, labels), set_ends(self.states, scores.device)
        if repetitions is None:
            return SparseChain(*chain, **ends, lengths=lengths)
        return Repetitions(
            *chain,
            counted_edges(self.edges, 0, self.states),
            repetitions,
            max_repetitions=max_repetitions,
            **ends,
            lengths=lengths,
        )

    def _every_class(self, scores: Tensor, lengths: Tensor | None) -> SparseChain:
        """A batch of ``batch * classes`` chains."""
        batch, frames, _ = scores.shape
        cycles = scores[..., :-1].unflatten(2, (self.classes, self.states)).transpose(1, 2)
        own = torch.cat([cycles, scores[:, None, :, -1:].expand(batch, self.classes, frames, 2)], 3).flatten(
            0, 1
        )
        lengths = None if lengths is None else lengths.repeat_interleave(self.classes)
        return SparseChain(
            own,
            self.edges,
            self._edge_scores().repeat(batch, 1),
            **set_ends(self.states, scores.device),
            lengths=lengths,
        )

    def class_scores(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, classes]`` log-partitions."""
        return self._every_class(scores, lengths).log_partition().view(len(scores), self.classes)

    def frame_probabilities(
        self,
        scores: Tensor,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
    ) -> Tensor:
        """``[batch, time, classes]`` the chance of lying in a set of each class, given any labels."""
        if labels is not None:
            inside = self.structure(scores, labels, lengths, repetitions).marginals()[..., : self.states]
            return inside.sum(2, keepdim=True) * nn.functional.one_hot(labels, self.classes)[:, None]
        posterior = self._every_class(scores, lengths).posterior()
        chances = posterior.log_partition.view(-1, self.classes, 1).softmax(1)
        inside = posterior.states[..., : self.states].sum(2).unflatten(0, (-1, self.classes))
        return (chances * inside).transpose(1, 2)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        joint = self.class_scores(self.scores(x, lengths), lengths)
        return log_ratio(joint, log_sum(joint, 1)[:, None])

    def log_likelihood(
        self,
        x: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
        max_repetitions: int | None = None,
    ) -> Tensor:
        """``[batch]`` log p(class, repetitions | x). A negative count, or None, is unknown."""
        return self.score_labels(self.scores(x, lengths), labels, lengths, repetitions, max_repetitions)

    def score_labels(
        self,
        scores: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        repetitions: Tensor | None = None,
        max_repetitions: int | None = None,
    ) -> Tensor:
        """:meth:`log_likelihood` from emission scores that are already worked out."""
        given = self.structure(scores, labels, lengths, repetitions, max_repetitions).log_partition()
        return log_ratio(given, log_sum(self.class_scores(scores, lengths), 1))

    def repetition_log_probs(
        self, scores: Tensor, labels: Tensor, max_repetitions: int, lengths: Tensor | None = None
    ) -> Tensor:
        """``[batch, max_repetitions + 1]`` log p(repetitions = n | class, x); the last is "or more"."""
        counted, ends = counted_edges(self.edges, 0, self.states), set_ends(self.states, scores.device)
        joint = repetition_log_partition(
            *self._own(scores, labels), counted, max_repetitions, **ends, lengths=lengths
        )
        return log_ratio(joint, log_sum(joint, 1)[:, None])

    def repeats(self, paths: Tensor) -> list[Repeats]:
        """Each set's start, end and repetitions, from paths of :meth:`structure`."""
        return [find_repeats(path.masked_fill(path >= self.states, -1), self.states) for path in paths]

    def workout(self, scores: Tensor, lengths: Tensor | None = None, set_cost: float = 20.0) -> SparseChain:
        """Any number of sets of any class, with rest between them; states are the columns of ``scores``.

        Each set costs ``set_cost`` nats, which keeps a stray movement from becoming one.
        """
        rest, cycle = self.classes * self.states, 2 * self.states
        first = torch.arange(self.classes, device=scores.device)[:, None] * self.states
        rests = torch.full_like(first, rest)
        edges = torch.cat(
            [
                (self.edges[:cycle] + first[..., None]).flatten(0, 1),
                torch.cat([rests, first], 1),
                torch.cat([first + self.states - 1, rests], 1),
                rests[:1].expand(1, 2),
            ]
        )
        inner = self._edge_scores()[:, :cycle].flatten()
        transitions = torch.cat(
            [inner, inner.new_full((self.classes,), -set_cost), inner.new_zeros(self.classes + 1)]
        )
        initial = torch.where(torch.arange(rest + 1, device=scores.device) < rest, -set_cost, 0.0)
        return SparseChain(scores, edges, transitions, initial=initial, lengths=lengths)
