"""Heads that learn frame labels from bag labels, for several activities at once."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torch_wsar.functional import Bag, Chain, Counts, Presence, Structure, majority, proportion
from torch_wsar.functional.logspace import NEVER, clear_padding, frame_mask, log_ratio, log_sum


def _competing(scores: Tensor) -> Tensor:
    """Each activity's log-odds under one softmax over the activities and background."""
    own = torch.eye(scores.shape[-1], dtype=torch.bool, device=scores.device)
    return scores - torch.where(own, 0.0, scores[..., None, :]).logsumexp(-1)


def _off_on(scores: Tensor, switch_costs: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The emissions, transitions and lengths of a two-state chain for each sequence and activity."""
    batch, frames, activities = scores.shape
    on = scores.transpose(1, 2).flatten(0, 1)
    transitions = -switch_costs.repeat(batch)[:, None, None] * (1 - torch.eye(2, device=scores.device))
    lengths = torch.full((batch,), frames, device=scores.device) if lengths is None else lengths
    return torch.stack([torch.zeros_like(on), on], 2), transitions, lengths.repeat_interleave(activities)


def _chances_on(structure: Structure, activities: int) -> Tensor:
    return structure.marginals()[..., 1].unflatten(0, (-1, activities)).transpose(1, 2)


class BagHead(nn.Module):
    """For each activity an off/on chain, trained through the likelihood of the bags' labels.

    Calling it with ``[batch, activities]`` labels gives their log-probabilities, in that shape.

    Args:
        rule: How a label depends on the frames: ``"softmax"`` (the paper's rule, with ``omega``),
            ``"presence"`` (at least one) or ``"majority"``. The last takes quadratic time.
        switch_cost: The nats that turning an activity on or off costs at first; it is learned.
        exclusive: Whether activities compete for a frame, because no two can happen at once.
    """

    def __init__(
        self,
        in_features: int,
        activities: int = 1,
        rule: str = "softmax",
        omega: float = 2.0,
        switch_cost: float = 2.0,
        exclusive: bool = False,
    ) -> None:
        super().__init__()
        if rule not in ("softmax", "presence", "majority"):
            raise ValueError(f"rule must be softmax, presence or majority, not {rule!r}.")
        self.rule, self.omega, self.exclusive, self.activities = rule, omega, exclusive, activities
        self.linear = nn.Linear(in_features, activities)
        self.switch_costs = nn.Parameter(torch.full((activities,), float(switch_cost)))
        nn.init.constant_(self.linear.bias, -1.0)

    def scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, time, activities]`` each frame's own log-odds, before the chain."""
        scores = self.linear(clear_padding(features, lengths)).to(self.switch_costs.dtype)
        return _competing(scores) if self.exclusive else scores

    def structure(
        self,
        scores: Tensor,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        proportions: Tensor | None = None,
        omega: float | None = None,
    ) -> Structure:
        """A batch of ``batch * activities`` two-state chains, given the labels if there are any.

        ``proportions`` (``[batch, activities]``) replaces the rule by the share of positive frames,
        and ``omega`` replaces the head's own.
        """
        frames = scores.shape[1]
        emissions, transitions, lengths = _off_on(scores, self.switch_costs, lengths)
        if labels is None:
            return Chain(emissions, transitions, lengths=lengths)
        labels = labels.flatten()
        sure = torch.where(torch.arange(2, device=scores.device) == 1, math.inf, NEVER)
        if proportions is not None:
            return Counts(
                emissions,
                transitions,
                sure,
                proportion(lengths, frames, proportions.flatten()),
                lengths=lengths,
            )
        if self.rule == "majority":
            return Counts(emissions, transitions, sure, majority(lengths, frames, labels), lengths=lengths)
        if self.rule == "presence":
            return Presence(emissions, transitions, sure, labels, lengths=lengths)
        return Bag(
            emissions, transitions, sure, self.omega if omega is None else omega, labels, lengths=lengths
        )

    def score_labels(
        self,
        scores: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        proportions: Tensor | None = None,
        omega: float | None = None,
    ) -> Tensor:
        given = self.structure(scores, labels, lengths, proportions, omega).log_partition()
        return log_ratio(given, self.structure(scores, None, lengths).log_partition()).view(
            -1, self.activities
        )

    def frame_probabilities(
        self,
        scores: Tensor,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        proportions: Tensor | None = None,
    ) -> Tensor:
        """``[batch, time, activities]``, given the bags' labels if there are any."""
        return _chances_on(self.structure(scores, labels, lengths, proportions), self.activities)

    def forward(
        self,
        features: Tensor,
        labels: Tensor,
        lengths: Tensor | None = None,
        proportions: Tensor | None = None,
    ) -> Tensor:
        return self.score_labels(self.scores(features, lengths), labels, lengths, proportions)


class AttentionBagHead(nn.Module):
    """The usual baseline: a bag's probability is an attention-weighted mean of its frames'.

    It has the methods of :class:`BagHead`, but cannot condition frames on a label.

    Args:
        exclusive: As in :class:`BagHead`.
        switch_cost: Above 0, frame probabilities are smoothed by that head's chain, at this fixed cost.
    """

    def __init__(
        self, in_features: int, activities: int = 1, exclusive: bool = False, switch_cost: float = 0.0
    ) -> None:
        super().__init__()
        self.exclusive, self.switch_cost = exclusive, switch_cost
        self.activities, self.linear = activities, nn.Linear(in_features, 2 * activities)

    def scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Each activity's log-odds, and then its attention."""
        scores = self.linear(clear_padding(features, lengths)).to(self.linear.weight.dtype)
        if not self.exclusive:
            return scores
        logits, attention = scores.chunk(2, 2)
        return torch.cat([_competing(logits), attention], 2)

    def score_labels(
        self, scores: Tensor, labels: Tensor, lengths: Tensor | None = None, proportions: Tensor | None = None
    ) -> Tensor:
        logits, attention = scores.chunk(2, 2)
        if lengths is not None:
            attention = torch.where(frame_mask(lengths, scores.shape[1])[..., None], attention, NEVER)
        return log_sum(
            attention.log_softmax(1) + logsigmoid(torch.where(labels[:, None].bool(), logits, -logits)), 1
        )

    def frame_probabilities(
        self,
        scores: Tensor,
        labels: Tensor | None = None,
        lengths: Tensor | None = None,
        proportions: Tensor | None = None,
    ) -> Tensor:
        logits = scores[..., : self.activities]
        if not self.switch_cost:
            return logits.sigmoid()
        costs = logits.new_full((self.activities,), self.switch_cost)
        emissions, transitions, lengths = _off_on(logits, costs, lengths)
        return _chances_on(Chain(emissions, transitions, lengths=lengths), self.activities)

    def forward(self, features: Tensor, labels: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.score_labels(self.scores(features, lengths), labels, lengths)
