"""Ops, heads, EM and metrics give on a device what they give on the CPU."""

import copy

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tests.functional.cases import CASES
from tests.nn import test_modules
from torch_wsar import fit, metrics, nn
from torch_wsar import functional as F
from torch_wsar.functional.program import Program


def assert_agree(compute, device, tolerance=1e-4, stays=True):
    """``compute(device)`` gives tensors, which are on that device if it ``stays`` there."""
    found, expected = (tree_leaves(compute(one)) for one in (device, torch.device("cpu")))
    assert not stays or {leaf.device for leaf in found} == {device}
    assert_close(found, expected, rtol=tolerance, atol=tolerance, check_device=False, check_dtype=False)


def scores_on(device, case):
    scores = case.scores(3, 4, dtype=torch.float32)
    return {name: value.to(device).requires_grad_() for name, value in scores.items()}


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_an_op_runs_its_kernel(case, device, monkeypatch):
    monkeypatch.delattr(Program, "portable")

    def answers(device):
        scores = scores_on(device, case)
        structure = case.build(**scores, lengths=torch.tensor([4, 3, 1]))
        value, best = structure.log_partition(), structure.best_path()
        gradients = torch.autograd.grad(value.sum(), list(scores.values()), materialize_grads=True)
        drawn = structure.sample(2, torch.Generator().manual_seed(0))
        return value, gradients, structure.marginals(), structure.entropy(), structure.log_prob(best), drawn

    assert_agree(answers, device)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_second_derivatives(case, device):
    def curvature(device):
        scores = scores_on(device, case)
        return torch.autograd.grad(case.build(**scores).marginals().square().sum(), scores["emissions"])

    assert_agree(curvature, device)


@pytest.mark.parametrize("name", sorted(set(test_modules.MODULES) - {"recurrent"}))
def test_heads(name, device):
    module, call, x, lengths = test_modules.build(name)

    def answers(device):
        moved = x.detach().to(device).requires_grad_()
        return test_modules.with_gradients(call, copy.deepcopy(module).to(device), moved, lengths.to(device))

    assert_agree(answers, device)


def test_epoch_times_keep_their_precision(device):
    emissions, times = torch.randn(1, 6, 2), 1.7e9 + 0.25 * torch.tensor([[0, 1, 2, 4, 5, 7]]).double()

    def answers(device):
        grid = nn.on_grid(emissions.to(device), times, 0.25)
        noise = Normal(*torch.tensor([0.0, 0.3], device=device))
        reports = [F.Reports(times[:, 3:4] + 0.1, noise, torch.tensor([0.0, 0.9]))]
        chain = torch.zeros(2, 2, device=device), torch.zeros(2, 8, device=device)
        return grid.ticks, F.Timestamps(grid.features, *chain, grid.times, reports).match_marginals()

    assert_agree(answers, device)


def test_filtering(device):
    model, x = nn.CyclicHMM(nn.GaussianEmissions(3, 2)), torch.randn(2, 9, 2)

    def filtered(device):
        moved = copy.deepcopy(model).to(device)
        stream = moved.stream()
        return [stream.update(moved.emissions(chunk.to(device))) for chunk in x.split(4, 1)]

    assert_agree(filtered, device)


@pytest.mark.parametrize("viterbi", [False, True])
@pytest.mark.parametrize("symbols", [False, True])
def test_baum_welch(device, viterbi, symbols):
    model = nn.HMM(nn.CategoricalEmissions(2, 3) if symbols else nn.GaussianEmissions(2, 2, "full"))
    sequences = [torch.randint(3, (size,)) if symbols else torch.randn(size, 2) for size in (30, 20)]

    def fitted(device):
        moved = copy.deepcopy(model).to(device)
        history = fit.fit_hmm(moved, [x.to(device) for x in sequences], viterbi=viterbi, iterations=2)
        generator = torch.Generator().manual_seed(0)
        drawn = moved.emissions.sample(moved.sample_paths(1, 5, generator), generator)
        return torch.tensor(history, device=device), list(moved.parameters()), drawn

    assert_agree(fitted, device, 1e-3)


@pytest.mark.parametrize("frames", [30, 420])
def test_em_on_bags(device, frames):
    model, labels = nn.ARHMMMIL(2, 2, 1), torch.tensor([0, 1, 0, 1])
    bags = [torch.randn(frames, 2) + label for label in labels]

    def fitted(device):
        moved = copy.deepcopy(model).to(device)
        fit.fit_bags(moved, [x.to(device) for x in bags], labels.to(device), iterations=1, restarts=1)
        return list(moved.parameters()), moved.sample(2, 5, torch.Generator().manual_seed(0))

    assert_agree(fitted, device, 1e-2)


def test_fits_that_run_on_the_host(device):
    x = torch.stack([torch.arange(90).sin(), torch.arange(90).cos()], 1) + 0.1 * torch.randn(90, 2)

    def fitted(device):
        sampler = fit.GibbsSampler([x.to(device)], nn.flat_topology(2), fit.GaussianPrior(2))
        phases = fit.adapt_cycle(x.to(device), 4).phases()
        return sampler.paths, phases, fit.self_similarity(x[None].to(device), 1)

    assert_agree(fitted, device, stays=False)


@pytest.mark.parametrize(
    "metric",
    [metrics.RepetitionError(1), metrics.SegmentIoU(), metrics.EventF1(1.0), metrics.MeanF1(2)],
    ids=repr,
)
def test_metrics(metric, device):
    predicted, true = torch.tensor([[0.0, 3], [1, 2]]), torch.tensor([[1.0, 5], [0, 2]])
    if isinstance(metric, metrics.EventF1):
        predicted, true = predicted.flatten(), true.flatten()
    assert_agree(lambda device: metric.clone().to(device)(predicted.to(device), true.to(device)), device)
