"""The generative bag model of Guan, Raich and Wong (2016)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_wsar.functional import Bag, Chain, bag_rule
from torch_wsar.functional.devices import drawing_device
from torch_wsar.functional.validate import check_lengths, readable
from torch_wsar.nn.emissions import AutoregressiveEmissions, GaussianEmissions


class BagSample(NamedTuple):
    x: Tensor
    labels: Tensor
    states: Tensor  #: For the frames after the first ``order``, as are the instances.
    instances: Tensor


def _flips(chances: Tensor, generator: torch.Generator | None) -> Tensor:
    drawn = torch.bernoulli(chances.to(drawing_device(generator, chances)), generator=generator)
    return drawn.long().to(chances.device)


class ARHMMMIL(nn.Module):
    """A chain of vector autoregressions, each of whose frames is positive with its state's chance.

    Calling it gives ``[batch]`` log p(x, label). The first ``order`` frames of a bag are
    conditioned on and not counted. Fit it with :func:`torch_wsar.fit.fit_bags`, or by gradient.

    Args:
        independent: Draw each frame's state afresh, which is the paper's MARMIL.
        blur: See :class:`AutoregressiveEmissions`.
        level: The weight of a second, normal density on each frame's own values. An autoregression
            hardly sees where gravity points, which is all that tells one posture from another.
            Above 0 the scores are no longer a normalised density, and :meth:`sample` ignores it.
        evidence: What a frame's scores count for when bags or frames are classified. Neighbouring
            frames are far from independent, so at 1 the states flicker and the model is too sure.
    """

    def __init__(
        self,
        channels: int,
        states: int = 10,
        order: int = 3,
        omega: float = 0.0,
        independent: bool = False,
        blur: float = 0.0,
        level: float = 0.0,
        evidence: float = 1.0,
    ) -> None:
        super().__init__()
        self.order, self.independent, self.evidence = order, independent, evidence
        self.emissions = AutoregressiveEmissions(states, channels, order, blur=blur)
        self.level, self.levels = level, GaussianEmissions(states, channels, "full", 1.0) if level else None
        self.initial_logits = nn.Parameter(torch.zeros(states))
        self.transition_logits = None if independent else nn.Parameter(4 * torch.eye(states))
        self.instance_logits = nn.Parameter(torch.randn(states))
        self.omega = nn.Parameter(torch.tensor(float(omega)))

    def initial(self) -> Tensor:
        return self.initial_logits.log_softmax(0)

    def transitions(self) -> Tensor:
        if self.transition_logits is None:
            return self.initial().expand(len(self.initial_logits), -1)
        return self.transition_logits.log_softmax(1)

    def scores(self, x: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The emissions and lengths of the frames that are counted."""
        lengths = check_lengths(lengths, x)
        if readable(lengths) and bool((lengths <= self.order).any()):
            raise ValueError(
                f"lengths holds {int(lengths.min())}, but a model of order {self.order} needs at "
                f"least {self.order + 1} frames."
            )
        scores = self.emissions(x, lengths)
        if self.levels is not None:
            scores = scores + self.level * self.levels(x, lengths)
        return scores[:, self.order :], lengths - self.order

    def update_emissions(self, statistics: Tensor) -> None:
        """From ``self.emissions.statistics``, which hold the levels' own as their first and last rows."""
        self.emissions.update(statistics)
        if self.levels is not None:
            size = statistics.shape[1]
            rows = [0, *range(size - self.emissions.channels, size)]
            self.levels.update(statistics[:, rows][:, :, rows])

    def emissions_log_prior(self) -> Tensor:
        prior = self.emissions.log_prior()
        return prior if self.levels is None else prior + self.level * self.levels.log_prior()

    def structure(
        self, x: Tensor, labels: Tensor | None = None, lengths: Tensor | None = None
    ) -> Chain | Bag:
        """The posterior over the counted frames, given the bags' labels if there are any."""
        return self._structure(*self.scores(x, lengths), labels)

    def _structure(self, scores: Tensor, lengths: Tensor, labels: Tensor | None) -> Chain | Bag:
        if labels is None:
            return Chain(scores, self.transitions(), initial=self.initial(), lengths=lengths)
        return Bag(
            scores,
            self.transitions(),
            self.instance_logits,
            self.omega,
            labels,
            initial=self.initial(),
            lengths=lengths,
        )

    def forward(self, x: Tensor, labels: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.structure(x, labels, lengths).log_partition()

    def bag_logits(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch]`` log-odds that a bag is positive."""
        scores, lengths = self.scores(x, lengths)
        # The two log-partitions are large and close, so each frame's best score is taken out first.
        scores = self.evidence * (scores - scores.detach().amax(2, keepdim=True))
        positive, negative = (
            self._structure(scores, lengths, torch.full_like(lengths, label)).log_partition()
            for label in (1, 0)
        )
        return positive - negative

    def instance_probabilities(
        self, x: Tensor, labels: Tensor | None = None, lengths: Tensor | None = None
    ) -> Tensor:
        """``[batch, time]``; the first ``order`` frames take the value of the first that is counted."""
        scores, lengths = self.scores(x, lengths)
        structure = self._structure(self.evidence * scores, lengths, labels)
        positive = (
            structure.posterior().instances
            if isinstance(structure, Bag)
            else structure.marginals() @ self.instance_logits.sigmoid()
        )
        return torch.cat([positive[:, :1].expand(-1, self.order), positive], 1)

    @torch.no_grad()
    def sample(self, bags: int, frames: int, generator: torch.Generator | None = None) -> BagSample:
        counted = frames - self.order
        blank = self.initial_logits.new_zeros(1, frames - self.order, self.emissions.states)
        states = Chain(blank, self.transitions(), initial=self.initial()).sample(bags, generator)[:, 0]
        instances = _flips(self.instance_logits.sigmoid()[states], generator)
        rule = bag_rule(states.new_full((1,), counted), counted, states.new_ones(1), self.omega)[0].exp()
        x = self.emissions.sample(torch.cat([states[:, :1].expand(-1, self.order), states], 1), generator)
        return BagSample(x, _flips(rule[instances.sum(1)], generator), states, instances)
