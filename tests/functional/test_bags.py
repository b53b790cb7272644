import math

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from tests.functional import enumeration
from tests.functional.test_chains import random
from torch_wsar import functional as F
from torch_wsar.functional.count import COUNT_ROW, signed_inputs
from torch_wsar.functional.quadrature import nodes


@pytest.mark.parametrize("forbidden", [False, True])
@pytest.mark.parametrize("scale", [0.1, 1e4])
def test_counts_match_enumeration(forbidden, scale):
    emissions = scale * random(2, 4, 2)
    transitions = random(2, 2)
    logits = scale * random(2)
    initial = random(2)
    transitions[0, 1] -= math.inf if forbidden else 0
    row = F.count_log_partition(emissions, transitions, logits, initial=initial, lengths=torch.tensor([4, 2]))
    for b, length in enumerate((4, 2)):
        labellings = list(
            enumeration.signed(
                emissions[b, :length], transitions, logits.expand(length, 2), initial, lambda *_: 0
            )
        )
        expected = [
            torch.stack([one.score for one in labellings if sum(one.extra) == n]).logsumexp(0)
            for n in range(length + 1)
        ]
        assert_close(row[b, : length + 1], torch.stack(expected), rtol=0, atol=1e-9)
        assert (row[b, length + 1 :] == -math.inf).all()
    scores = [score.requires_grad_() for score in (random(2, 4, 2), transitions, random(2, 4, 2))]
    assert torch.autograd.gradcheck(F.count_log_partition, scores)
    assert torch.autograd.gradgradcheck(F.count_log_partition, scores, fast_mode=True)


def test_count_opcheck():
    signed, transitions, lengths = signed_inputs(random(2, 4, 2), random(2, 2), random(2), None, None)
    arguments = [signed.requires_grad_(), transitions.requires_grad_()], [lengths], [0], False, None, "auto"
    assert set(torch.library.opcheck(COUNT_ROW.op, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_of_probability_1e_minus_5000(dtype):
    """With one chance for all states, the count is binomial whatever the chain does."""
    frames, logit = 600, torch.tensor(-20.0, dtype=dtype, requires_grad=True)
    emissions, transitions = random(1, frames, 3).to(dtype), random(3, 3).to(dtype)
    row = F.count_log_partition(emissions, transitions, logit.expand(3))[0] - F.chain_log_partition(
        emissions, transitions
    )
    expected = torch.distributions.Binomial(frames, logits=logit.double()).log_prob(
        torch.arange(frames + 1).double()
    )
    assert expected[-1] < -5000 * math.log(10)
    assert_close(row.double(), expected, rtol=0, atol=1e-8 if dtype == torch.float64 else 3e-3)
    assert torch.autograd.grad(row[590], logit)[0].item() == pytest.approx(
        590 - frames * logit.sigmoid().item(), rel=1e-5
    )


@pytest.mark.parametrize("precise", [False, True])
def test_quadrature_keeps_its_bound(precise):
    for omega in [*np.arange(0, 9, 0.25), 20, 100]:
        rates, weights = nodes(omega, precise)
        logs = np.linspace(-omega, 0, 500)[:, None]
        assert np.abs(np.exp(weights + logs - np.exp(rates + logs)).sum(1) - 1).max() < (
            1e-11 if precise else 1e-6
        )


@pytest.mark.parametrize("omega", [-20, -8, -2, -0.3, 0, 1, 2.4, 5, 20])
def test_linear_and_quadratic_programs_agree(omega):
    logits = 3 * random(6, 150, 3) + torch.tensor([0, 0, -40, -40, 40, 40])[:, None, None]
    scores = [
        score.requires_grad_()
        for score in (3 * random(6, 150, 3), random(3, 3), logits, torch.tensor(float(omega)).double())
    ]
    labels, lengths, answers = torch.arange(6) % 2, torch.tensor([150, 150, 90, 90, 7, 150]), []
    for method in ("linear", "quadratic"):
        value = F.bag_log_partition(*scores, labels, lengths=lengths, method=method)
        answers.append((value, *torch.autograd.grad(value.sum(), scores)))
    assert_close(*answers, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["linear", "quadratic"])
def test_posteriors_given_the_label(method):
    emissions = random(1, 3, 2)
    transitions = random(2, 2)
    logits = random(2)
    omega = torch.tensor(1.5).double()
    labellings = list(
        enumeration.signed(
            emissions[0], transitions, logits.expand(3, 2), torch.zeros(2), enumeration.bag_score(omega, 1)
        )
    )
    chances = torch.stack([one.score for one in labellings]).softmax(0)
    signs = torch.tensor([one.extra for one in labellings])
    bag = F.Bag(emissions, transitions, logits, omega, torch.ones(1), method=method)
    assert_close(bag.posterior().instances[0], chances @ signs.double())
    assert_close(bag.count_marginals()[0], signs.sum(1).bincount(chances))
    pairs = torch.tensor(
        [[2 * a + b for a, b in zip(one.states, one.states[1:], strict=False)] for one in labellings]
    )
    assert_close(
        bag.posterior().transitions.flatten(), pairs.flatten().bincount(chances.repeat_interleave(2))
    )
    assert tuple(tuple(part[0].tolist()) for part in bag.best_labelling()) == labellings[chances.argmax()][1:]
    counts = bag.sample_labellings(5000).instances[:, 0].sum(1).bincount(minlength=4) / 5000
    assert_close(counts.double(), signs.sum(1).bincount(chances), rtol=0, atol=0.025)


def test_rules_on_the_count():
    lengths, labels = torch.tensor([4, 3]), torch.tensor([1, 0])

    def allowed(scores):
        return [row.isfinite().nonzero()[:, 0].tolist() for row in scores]

    assert allowed(F.at_least_one(lengths, 4, labels)) == [[1, 2, 3, 4], [0]]
    assert allowed(F.majority(lengths, 4, labels)) == [[3, 4], [0, 1]]
    assert allowed(F.count_range(lengths, 4, 2, torch.tensor([3, 9]))) == [[2, 3], [2, 3]]
    assert F.proportion(lengths, 4, torch.tensor([0.5, 1.0])).argmax(1).tolist() == [2, 3]
    assert F.bag_rule(lengths, 4, labels, torch.tensor(0.0)).exp()[0].tolist() == pytest.approx(
        [0, 0.25, 0.5, 0.75, 1]
    )


def test_an_hour_is_linear_and_a_quadratic_hour_is_refused():
    scores = torch.randn(1, 180_000, 8), torch.randn(8, 8), torch.randn(8)
    assert_close(F.Bag(*scores, 2.0, torch.ones(1)).marginals().sum(2), torch.ones(1, 180_000))
    with pytest.raises(MemoryError, match=r"would need \d+\.\d GB"):
        F.count_log_partition(*scores)
    with pytest.raises(ValueError, match="labels holds 2"):
        F.bag_log_partition(*scores, 2.0, torch.tensor([2]))


def test_a_row_of_counts_under_a_batch_of_gradients():
    emissions, others = torch.randn(2, 4, 3).double().requires_grad_(), (torch.randn(3, 3), torch.randn(3))

    def counts(emissions):
        return F.count_log_partition(emissions, *others)

    expected = jacobian(counts, emissions)
    assert_close(jacobian(counts, emissions, vectorize=True), expected)
    value, weights = counts(emissions), torch.eye(10).double().view(10, 2, 5)
    mapped = torch.vmap(lambda one: torch.autograd.grad(value, emissions, one, retain_graph=True)[0])(weights)
    assert_close(mapped.view_as(expected), expected)
