"""Careful batched torch loops, differentiated by autograd: what one would write without this library."""

import torch
from torch import Tensor
from torch.nn.functional import pad

# A large finite stand-in for -inf is the usual way to keep such a loop's gradients finite.
_LOW = -1e9


def count(emissions: Tensor, transitions: Tensor, logits: Tensor) -> Tensor:
    """Scaled probabilities with a scale for each count, a matrix product a frame, live counts only."""
    matrix, theta = transitions.exp(), logits.sigmoid()
    tops = emissions.detach().amax(2, keepdim=True)
    likelihoods = (emissions - tops).exp()
    predicted, scale = torch.ones_like(emissions[:, :1]), emissions.new_zeros(len(emissions), 1)
    for negative, positive in zip(
        (likelihoods * (1 - theta)).unbind(1), (likelihoods * theta).unbind(1), strict=True
    ):
        stay, move = pad(scale, (0, 1), value=_LOW), pad(scale, (1, 0), value=_LOW)
        scale = torch.maximum(stay, move)
        mass = pad(predicted * negative[:, None], (0, 0, 0, 1)) * (stay - scale).exp()[..., None]
        mass = mass + pad(predicted * positive[:, None], (0, 0, 1, 0)) * (move - scale).exp()[..., None]
        total = mass.detach().sum(2)
        mass, scale = mass / total[..., None], scale + total.log()
        predicted = mass @ matrix
    return mass.sum(2).log() + scale + tops.sum(1)


def bag(emissions: Tensor, transitions: Tensor, logits: Tensor, omega: Tensor) -> Tensor:
    """Positive bags."""
    n = torch.arange(1, emissions.shape[1] + 1)
    rule = (n * omega.exp() / (n * omega.exp() + emissions.shape[1] - n)).log()
    return (count(emissions, transitions, logits)[:, 1:] + rule).logsumexp(1)


def segments(emissions: Tensor, transitions: Tensor, durations: Tensor) -> Tensor:
    """A window of open segments, closed by one ``logsumexp`` a frame."""
    entered, opened = torch.zeros_like(emissions[:, 0]), emissions.new_zeros(*emissions[:, 0].shape, 0)
    for frame in emissions.unbind(1):
        opened = torch.cat([entered[..., None], opened[..., : durations.shape[1] - 1]], 2) + frame[..., None]
        closed = (opened + durations[:, : opened.shape[2]]).logsumexp(2)
        entered = (closed[:, :, None] + transitions).logsumexp(1)
    return closed.logsumexp(1)


def timestamps(
    emissions: Tensor, transitions: Tensor, durations: Tensor, match: Tensor, prob: Tensor
) -> Tensor:
    """The same with an axis for the reports explained; ``match`` is ``[batch, time, reports]``."""
    batch, _, labels = emissions.shape
    hit, miss = prob.log()[:, None], (1 - prob).log()[:, None]
    entered = pad(emissions.new_zeros(batch, labels, 1), (0, match.shape[2]), value=_LOW)
    opened = emissions.new_zeros(*entered.shape, 0)
    for frame, scores in zip(emissions.unbind(1), match.unbind(1), strict=True):
        made = pad(entered[..., :-1] + scores[:, None] + hit, (1, 0), value=_LOW)
        entered = torch.logaddexp(entered + miss, made)
        opened = (
            torch.cat([entered[..., None], opened[..., : durations.shape[1] - 1]], 3) + frame[..., None, None]
        )
        closed = (opened + durations[:, None, : opened.shape[3]]).logsumexp(3)
        entered = (closed[:, :, None] + transitions[..., None]).logsumexp(1)
    return closed[..., -1].logsumexp(1)
