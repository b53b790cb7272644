"""MAP-EM for ARHMM-MIL: section 3.2 of Guan, Raich and Wong (2016)."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.fit.batches import padded_batches, summed
from torch_wsar.functional import Bag, Chain, Counts, bag_rule
from torch_wsar.functional.devices import assign, precise, precise_device
from torch_wsar.nn.arhmm import ARHMMMIL

# Updates that would go negative under a prior below 1 are held at this share instead.
_FLOOR = 1e-8
# Up to this length the count's posterior is worked out, which Newton's step for omega needs.
_COUNTED = 400
_SEPARATE_PASSES = 6


def _update(old: Tensor, counts: Tensor, concentration: float) -> Tensor:
    """Equations 9, 10 and 14, in logs. A clamped row that would score worse keeps its old values."""
    weights = counts + concentration - 1
    new = weights.clamp_min(0)
    new = (new / new.sum(-1, keepdim=True).clamp_min(_FLOOR)).clamp_min(_FLOOR).log().log_softmax(-1)
    return torch.where((weights * (new - old)).sum(-1, keepdim=True) >= 0, new, old)


def _newton(omega: float, positives: Tensor, histogram: Tensor) -> float:
    """Equations 16 and 17, damped: a step is at most 1, and is halved until it gains."""
    length, count = histogram.nonzero().double().unbind(1)
    weights = histogram[histogram != 0]

    def terms(omega: float) -> tuple[float, Tensor]:
        high = count * count.new_tensor(omega).exp()
        return float(omega * positives - weights @ (high + length - count).log()), high / (
            high + length - count
        )

    value, chance = terms(omega)
    step = float(((positives - weights @ chance) / (weights @ (chance * (1 - chance)) + 1e-12)).clamp(-1, 1))
    while abs(step) > 1e-9 and terms(omega + step)[0] < value:
        step /= 2
    return omega + step


@dataclass(frozen=True)
class BagEM:
    """The two steps, apart, so that statistics can be summed over batches and processes.

    Attributes:
        beta: The Dirichlet prior on the first state and each row of transitions.
        zeta: The Beta prior on each state's chance of a positive frame.
    """

    beta: float = 0.9
    zeta: float = 0.9

    @staticmethod
    def _signs(model: ARHMMMIL) -> Tensor:
        return torch.nn.functional.logsigmoid(
            precise(torch.stack([-model.instance_logits, model.instance_logits], 1))
        )

    @torch.no_grad()
    def log_prior(self, model: ARHMMMIL) -> Tensor:
        chain = model.initial().sum() + (0 if model.independent else model.transitions().sum())
        signs = (self.zeta - 1) * self._signs(model).sum()
        return precise((self.beta - 1) * chain) + signs + precise(model.emissions_log_prior())

    @torch.no_grad()
    def expect(self, model: ARHMMMIL, x: Tensor, labels: Tensor, lengths: Tensor) -> list[Tensor]:
        """The log-likelihood, followed by the statistics that :meth:`maximise` takes."""
        scores, lengths = model.scores(x, lengths)
        frames, labels = scores.shape[1], labels.to(scores.device)
        histogram = torch.zeros(
            _COUNTED + 1, _COUNTED + 1, dtype=torch.float64, device=precise_device(x.device)
        )
        chain = scores, model.transitions(), model.instance_logits
        if frames <= _COUNTED:
            posterior = Counts(
                *chain,
                bag_rule(lengths, frames, labels, model.omega),
                initial=model.initial(),
                lengths=lengths,
            ).posterior()
            assert posterior.counts is not None
            histogram[:, : frames + 1].index_add_(0, lengths.to(histogram.device), precise(posterior.counts))
            slope = (
                labels[:, None] - bag_rule(lengths, frames, torch.ones_like(labels), model.omega).exp()
            ) * posterior.counts
        else:
            bag = Bag(*chain, model.omega, labels, initial=model.initial(), lengths=lengths)
            posterior, slope = bag.posterior(), bag.omega_gradient()
        visits, positive = precise(posterior.states).sum((0, 1)), precise(posterior.positive).sum((0, 1))
        weights = torch.nn.functional.pad(posterior.states, (0, 0, model.order, 0))
        return [
            precise(posterior.log_partition).sum(),
            visits if model.independent else precise(posterior.states[:, 0]).sum(0),
            precise(posterior.transitions).sum(0),
            torch.stack([(visits - positive).clamp_min(0), positive], 1),
            model.emissions.statistics(x, weights),
            histogram,
            histogram.new_tensor([len(labels), int(labels.sum()), float(slope.sum()), frames > _COUNTED]),
        ]

    @torch.no_grad()
    def maximise(self, model: ARHMMMIL, statistics: Sequence[Tensor]) -> None:
        initial, pairs, signs, emitted, histogram, (bags, positives, slope, uncounted) = statistics
        assign(model.initial_logits, _update(precise(model.initial()), initial, self.beta))
        if model.transition_logits is not None:
            assign(model.transition_logits, _update(precise(model.transitions()), pairs, self.beta))
        assign(model.instance_logits, _update(self._signs(model), signs, self.zeta).diff()[:, 0])
        model.update_emissions(emitted)
        # For long bags the curvature is replaced by its bound, a quarter for each bag: that never overshoots.
        model.omega.fill_(
            float(model.omega) + float(4 * slope / bags)
            if uncounted
            else _newton(float(model.omega), positives, histogram)
        )

    @torch.no_grad()
    def initialise(
        self, model: ARHMMMIL, bags: Sequence[Tensor], labels: Tensor, generator: torch.Generator
    ) -> None:
        """Give half of the states to the positive bags and half to the negative, and fit them apart.

        A label is one bit against a whole bag of frames, too little to draw states to the activity
        later. Each state starts from a stretch of one bag.
        """
        states, size = model.emissions.states, 10 * (model.order + 1) * model.emissions.channels
        device, statistics = model.omega.device, []
        signs, labels = torch.arange(states, device=device) % 2, labels.to(device)
        for sign in signs:
            chances = (labels == sign).cpu().double() + 1e-9
            bag = bags[int(torch.multinomial(chances, 1, generator=generator))]
            start = int(torch.randint(max(1, len(bag) - size), (), generator=generator))
            stretch = bag[None, start : start + size].to(device)
            everywhere = stretch.new_ones(1, stretch.shape[1], states)
            statistics.append(model.emissions.statistics(stretch, everywhere)[0])
        model.update_emissions(torch.stack(statistics))
        model.instance_logits.copy_(6.0 * signs - 3.0)
        for _ in range(_SEPARATE_PASSES if states > 1 else 0):
            parts = []
            for own, x, lengths in padded_batches(bags, device):
                scores, lengths = model.scores(x, lengths)
                chain = Chain(
                    scores.masked_fill(signs != labels[own, None, None], -torch.inf),
                    model.transitions(),
                    lengths=lengths,
                )
                parts.append(
                    model.emissions.statistics(
                        x, torch.nn.functional.pad(chain.marginals(), (0, 0, model.order, 0))
                    )
                )
            model.update_emissions(torch.stack(parts).sum(0))

    def run(
        self, model: ARHMMMIL, bags: Sequence[Tensor], labels: Tensor, iterations: int, progress: bool = False
    ) -> list[float]:
        """Iterate from the present parameters; return the objective before each update."""
        batches, history = list(padded_batches(bags, model.omega.device)), []
        for _ in tqdm(range(iterations), "EM", disable=not progress, leave=False):
            value, *statistics = summed(
                self.expect(model, x, labels[own], lengths) for own, x, lengths in batches
            )
            history.append(float(value + self.log_prior(model)))
            self.maximise(model, statistics)
        return history

    def restart(
        self,
        model: ARHMMMIL,
        bags: Sequence[Tensor],
        labels: Tensor,
        restarts: int,
        iterations: int,
        seed: int,
    ) -> None:
        """Leave in ``model`` the best of several short runs from random starts."""
        generator, trials = torch.Generator().manual_seed(seed), []
        for _ in range(restarts):
            trial = copy.deepcopy(model)
            self.initialise(trial, bags, labels, generator)
            trials.append((self.run(trial, bags, labels, iterations)[-1], trial))
        model.load_state_dict(max(trials, key=lambda pair: pair[0])[1].state_dict())


def fit_bags(
    model: ARHMMMIL,
    bags: Sequence[Tensor],
    labels: Tensor,
    *,
    iterations: int = 30,
    restarts: int = 3,
    beta: float = 0.9,
    zeta: float = 0.9,
    seed: int = 0,
    progress: bool = False,
) -> list[float]:
    """Fit ``model`` in place to ``[time, channels]`` bags and their 0 or 1 labels.

    Each restart runs five iterations and the best goes on; with none, EM starts from the model as
    it is. Returns the log posterior before each further update, which never falls.
    """
    labels, em = torch.as_tensor(labels).long(), BagEM(beta, zeta)
    if labels.shape != (len(bags),):
        raise ValueError(f"labels has shape {list(labels.shape)}, but there are {len(bags)} bags.")
    if restarts:
        em.restart(model, bags, labels, restarts, 5, seed)
    return em.run(model, bags, labels, iterations, progress)
