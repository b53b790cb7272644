import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_wsar import nn
from torch_wsar.fit import adapt_cycle, bag_em, fit_bag_labels, fit_bags, fit_hmm, fit_perceptron


def assert_never_falls(history):
    assert np.isfinite(history).all()
    assert (np.diff(history) > -1e-7 * np.abs(history[:-1])).all()


@pytest.mark.parametrize("viterbi", [False, True])
def test_a_cyclic_hmm_is_recovered(viterbi):
    true, model = (nn.CyclicHMM(nn.GaussianEmissions(3, 2, "full"), stay=stay).double() for stay in (4, 1))
    true.emissions.assign(
        4 * torch.eye(3)[:, None, :2], torch.tensor([[1.0, 0.5], [0.5, 1.0]]).expand(3, 2, 2)
    )
    model.emissions.coefficients.data = true.emissions.coefficients.data / 2
    x = true.emissions.sample(true.sample_paths(10, 300))
    assert_never_falls(fit_hmm(model, [own[: 200 + 10 * i] for i, own in enumerate(x)], viterbi=viterbi))
    assert_close(model.transitions().exp(), true.transitions().exp(), rtol=0, atol=0.05)
    assert_close(
        (model.emissions.means, model.emissions.covariances),
        (true.emissions.means, true.emissions.covariances),
        rtol=0,
        atol=0.2,
    )
    assert torch.equal(model.transitions().isfinite(), true.transitions().isfinite())


@pytest.mark.parametrize("viterbi", [False, True])
@pytest.mark.parametrize("order", [0, 2])
def test_degenerate_data_still_fits(viterbi, order):
    """20 states for 30 frames, with a constant, a duplicated and a pure-sine channel."""
    noise = torch.randn(30)
    x = torch.stack([torch.ones(30), noise, noise, torch.arange(30.0).sin()], 1).double()
    model = nn.HMM(nn.AutoregressiveEmissions(20, 4, order)).double()
    model.emissions.coefficients.data[0] += 1e3  # No frame uses this state.
    assert_never_falls(fit_hmm(model, [x], viterbi=viterbi, iterations=10, tolerance=0))
    assert torch.linalg.eigvalsh(model.emissions.covariances).min() > 0


def test_categorical_em_climbs():
    history = fit_hmm(
        nn.HMM(nn.CategoricalEmissions(2, 3)).double(), [torch.arange(90) // 5 % 3], tolerance=0
    )
    assert_never_falls(history)
    assert history[-1] > history[0] + 20


def simulated(bags, frames, independent=False):
    true = nn.ARHMMMIL(1, 2, 1, omega=1.0, independent=independent).double()
    true.emissions.assign(torch.tensor([[[0.0], [0.8]], [[1.0], [-0.5]]]), torch.tensor([[[0.05]], [[0.3]]]))
    true.instance_logits.data = torch.tensor([-3.0, 2.0]).double()
    return true, true.sample(bags, frames, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("prior", [0.1, 2.0])
@pytest.mark.parametrize("counted", [400, 5])
def test_the_bag_objective_never_falls(independent, prior, counted, monkeypatch):
    monkeypatch.setattr(bag_em, "_COUNTED", counted)
    _, sample = simulated(30, 20, independent)
    model = nn.ARHMMMIL(1, 5, 2, independent=independent, level=0.3 * (prior > 1)).double()
    bags = [x[: 8 + i % 13] for i, x in enumerate(sample.x)]
    assert_never_falls(
        fit_bags(model, bags, sample.labels, iterations=25, restarts=1, beta=prior, zeta=prior)
    )
    assert model.omega != 0


def test_bag_parameters_are_recovered():
    true, sample = simulated(3000, 16)
    model = nn.ARHMMMIL(1, 2, 1).double()
    fit_bags(model, list(sample.x), sample.labels, iterations=60, beta=1, zeta=1)
    order = model.instance_logits.argsort()
    assert_close(model.emissions.coefficients[order], true.emissions.coefficients, rtol=0, atol=0.03)
    assert_close(model.emissions.covariances[order], true.emissions.covariances, rtol=0.05, atol=0)
    assert_close(model.transitions()[order][:, order].exp(), true.transitions().exp(), rtol=0, atol=0.01)
    # Bag labels tell the chances and omega apart only weakly, so those are judged by what they predict.
    assert (model.bag_logits(sample.x).sigmoid() - true.bag_logits(sample.x).sigmoid()).abs().mean() < 0.03
    assert ((model.instance_probabilities(sample.x)[:, 1:] > 0.5) == sample.instances).double().mean() > 0.88


def test_the_level_tells_still_postures_apart():
    labels = torch.arange(40) % 2
    bags = [label - 0.5 + 0.01 * torch.randn(30, 1).cumsum(0) for label in labels]
    model = nn.ARHMMMIL(1, 2, 1, level=0.5)
    fit_bags(model, bags, labels, iterations=3)
    assert_close(
        model.levels.means[model.instance_logits.argsort(), 0], torch.tensor([-0.5, 0.5]), rtol=0, atol=0.03
    )
    assert torch.equal(model.bag_logits(torch.stack(bags)) > 0, labels == 1)


def test_discriminative_steps_mend_the_labels_likelihood():
    true, sample = simulated(300, 16)
    model = copy.deepcopy(true)
    model.instance_logits.data.neg_()

    def loss(one):
        return torch.nn.functional.binary_cross_entropy_with_logits(
            one.bag_logits(sample.x), sample.labels.double()
        )

    assert loss(model) > loss(true) + 0.2
    fit_bag_labels(model, list(sample.x), sample.labels, steps=60)
    assert loss(model) < loss(true) + 0.03


def test_the_perceptron_learns_what_only_the_order_shows():
    """States go round 0, 1, 2, and only state 0 can be seen."""
    paths = [(torch.arange(9) + first) % 3 for first in range(3)]
    sequences = [torch.stack([path == 0, path >= 0], 1).float() for path in paths]
    model = fit_perceptron(sequences, paths, 3, epochs=30)
    assert all(torch.equal(model.best_path(x), path) for x, path in zip(sequences, paths, strict=True))


def test_the_perceptron_is_the_mean_of_its_steps():
    """Ties go to state 0, so only the one sequence of state 1 moves it, and only the first time."""
    sequences, paths = list(torch.eye(2)[:, None]), list(torch.arange(2)[:, None])
    model = fit_perceptron(sequences, paths, 2, epochs=2)
    assert model.weights[0].tolist() == [0, 0]
    assert {
        fit_perceptron(sequences, paths, 2, epochs=2, seed=seed).weights[1, 1].item() for seed in range(8)
    } == {1, 0.75}


def test_newton_finds_a_known_omega():
    count = torch.arange(1, 20).double()
    histogram, omega = torch.zeros(21, 21).double(), -6.0
    histogram[20, 1:20] = 1
    positives = (count * np.exp(2.5) / (count * np.exp(2.5) + 20 - count)).sum()
    for _ in range(15):
        omega = bag_em._newton(omega, positives, histogram)
    assert omega == pytest.approx(2.5, abs=1e-6)


@pytest.mark.parametrize("period", [14, 31, 60])
def test_a_cycle_adapts_to_one_recording(period):
    phase = 2 * torch.pi * torch.arange(9 * period) / period
    x = torch.cat(
        [
            torch.randn(50, 2),
            torch.stack([phase.sin() + (2 * phase).sin(), phase.cos()], 1),
            torch.randn(70, 2),
        ]
    )
    cycle = adapt_cycle(x + 0.1 * torch.randn_like(x))
    repeats = cycle.repeats()
    assert len(repeats.repetitions) == cycle.repetition_log_probs(20).argmax() == 9
    assert (repeats.start, repeats.end) == pytest.approx((50, 50 + 9 * period), abs=period / 2)
    assert len(cycle.repeats(8).repetitions) == 8
