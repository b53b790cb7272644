"""The samplers, against posteriors that are enumerated with one-step predictive distributions."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_t
from sklearn.metrics import adjusted_mutual_info_score

from torch_wsar import nn
from torch_wsar.data import synthetic
from torch_wsar.fit import CategoricalPrior, GaussianPrior, GibbsSampler, Partition, fit_gibbs
from torch_wsar.fit.search import progress_bar
from torch_wsar.fit.sides import SidedSampler


def predictive(prior, seen, x):
    if isinstance(prior, CategoricalPrior):
        return math.log(
            (seen.count(x) + prior.concentration) / (len(seen) + prior.symbols * prior.concentration)
        )
    total = 0
    for block in [[0, 1]] if prior.covariance == "full" else [[0], [1]]:
        past, size = np.array(seen).reshape(-1, 2)[:, block], len(block)
        weight, degrees = prior.mean_strength + len(past), prior.strength + 2 + len(past)
        mean = past.sum(0) / weight
        scatter = (
            prior.variance * prior.strength * np.eye(size) + past.T @ past - weight * np.outer(mean, mean)
        )
        total += multivariate_t(mean, scatter * (weight + 1) / (weight * degrees), degrees).logpdf(
            np.array(x)[block]
        )
    return total


def log_joint(sequences, clusters, paths, topology, prior, partition):
    total, moves, frames = 0, Counter(), {}
    for i, (x, cluster, path) in enumerate(zip(sequences, clusters, paths, strict=True)):
        size, used, alpha = clusters[:i].count(cluster), len(set(clusters[:i])), partition.concentration
        if partition.clusters:
            total += math.log((size + alpha) / (i + partition.clusters * alpha))
        else:
            total += math.log(
                (size - partition.discount if size else alpha + partition.discount * used) / (i + alpha)
            )
        for before, state, value in zip((None, *path), path, x.tolist(), strict=False):
            row = (topology.initial if before is None else topology.transitions[before]).tolist()
            if row[state] == 0:
                return -math.inf
            total += math.log(
                (moves[cluster, before, state] + row[state])
                / (sum(moves[cluster, before, j] for j in range(len(row))) + sum(row))
            )
            total += predictive(prior, frames.setdefault((cluster, state), []), value)
            moves[cluster, before, state] += 1
            frames[cluster, state].append(value)
    return total


def canonical(clusters):
    return tuple(list(dict.fromkeys(clusters)).index(cluster) for cluster in clusters)


SYMBOLS = [torch.tensor(own) for own in ([0, 0, 1], [1, 1], [0])]
POINTS = [torch.tensor(own) for own in ([[0.5, 1.0], [-0.6, 0.2]], [[0.7, 0.8]], [[-1.0, -0.3]])]
PROBLEMS = {
    "flat": (SYMBOLS, nn.flat_topology(2, 0.5), CategoricalPrior(2, 0.4), Partition(1)),
    "block": (
        [torch.tensor([0, 1, 1, 0, 0])],
        nn.block_topology(2, rest=1.0, leave=1.0),
        CategoricalPrior(2, 0.4),
        Partition(1),
    ),
    "finite": (SYMBOLS, nn.flat_topology(2, 0.5, 2.0), CategoricalPrior(2, 0.4), Partition(2, 0.7)),
    "dirichlet": (POINTS, nn.cyclic_topology(3), GaussianPrior(2), Partition()),
    "pitman-yor": (POINTS, nn.cyclic_topology(2, 2.0), GaussianPrior(2, "full"), Partition(None, 0.5, 0.4)),
}


@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_samples_follow_the_enumerated_posterior(name, informed):
    sequences, *model = PROBLEMS[name]
    topology, _, partition = model
    assignments = itertools.product(range(partition.clusters or 3), repeat=len(sequences))
    assignments = [own for own in assignments if partition.clusters or own == canonical(own)]
    all_paths = list(
        itertools.product(
            *(itertools.product(range(len(topology.initial)), repeat=len(x)) for x in sequences)
        )
    )
    logs = {
        (clusters, paths): log_joint(sequences, clusters, paths, *model)
        for clusters in assignments
        for paths in all_paths
    }
    expected, normaliser = Counter(), logsumexp(list(logs.values()))
    for (clusters, paths), value in logs.items():
        expected[canonical(clusters), paths] += math.exp(value - normaliser)
    sampler, seen, draws = GibbsSampler(sequences, *model, seed=1), Counter(), 12_000
    for _ in range(draws):
        sampler.sweep(informed)
        sample = tuple(sampler.clusters.tolist()), tuple(tuple(path.tolist()) for path in sampler.paths)
        seen[sample] += 1
    assert sampler.log_joint() == pytest.approx(logs[sample], abs=1e-5)
    assert all(expected[sample] > 0 for sample in seen)
    # Independent draws would be about 0.4 sqrt(states / draws) away; a chain is a little worse.
    possible = sum(chance > 0 for chance in expected.values())
    assert sum(
        abs(seen[sample] / draws - chance) for sample, chance in expected.items()
    ) / 2 < 0.9 * math.sqrt(possible / draws)


def test_the_search_escapes_one_cluster_and_is_reproducible():
    signals, shapes = synthetic.recurrent_shapes(np.random.default_rng(100))
    arguments = [torch.from_numpy(x) for x in signals], nn.cyclic_topology(6), GaussianPrior(1), Partition()
    first, second = (fit_gibbs(*arguments, sweeps=5, seed=3) for _ in range(2))
    assert adjusted_mutual_info_score(shapes, first.clusters) > 0.9
    assert torch.equal(torch.cat(first.paths), torch.cat(second.paths))
    assert first.log_joint() > fit_gibbs(*arguments, rounds=0, sweeps=35, informed=False, seed=3).log_joint()


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_point_estimates_recover_the_model(covariance):
    true = nn.CyclicHMM(nn.GaussianEmissions(2, 2, covariance), stay=3)
    true.emissions.assign(
        torch.tensor([[[-2.0, 0.0]], [[2.0, 1.0]]]), torch.tensor([[0.4, 0.2], [0.2, 0.4]]).expand(2, 2, 2)
    )
    x = list(true.emissions.sample(true.sample_paths(6, 300)))
    (model,) = fit_gibbs(x, nn.cyclic_topology(2), GaussianPrior(2, covariance), rounds=5, sweeps=5).models()
    found = (
        model.emissions.means[model.emissions.means[:, 0].argsort()],
        model.emissions.covariances,
        model.transitions().exp(),
    )
    torch.testing.assert_close(
        found, (true.emissions.means, true.emissions.covariances, true.transitions().exp()), rtol=0, atol=0.08
    )


def test_mirror_images_join_their_cluster_and_are_scored_as_such():
    rng, phase = np.random.default_rng(0), np.arange(12) * np.pi / 2
    wave = np.stack([np.cos(phase), np.sin(phase)], 1)
    shapes = [wave + np.array(level) for level in ([2, 0], [2, 5])]
    sides, mirror = torch.tensor([i % 3 == 0 for i in range(12)]), torch.tensor([-1.0, 1.0])
    upright = [torch.from_numpy(shapes[i % 2] + rng.normal(0, 0.1, wave.shape)) for i in range(12)]
    sequences = [x * mirror if side else x for x, side in zip(upright, sides, strict=True)]
    images = [x * mirror for x in sequences]
    model = nn.cyclic_topology(4, 1.0, 20.0), GaussianPrior(2, "full", 0.05, mean_strength=0.01), Partition()
    sampler = SidedSampler(sequences, images, *model, seed=0)
    sampler.settle(5, 3, True, progress_bar(8, False))

    assert sampler.clusters.tolist() == [0, 1] * 6
    turned = sampler.mirrored
    for cluster in (0, 1):  # Either side may stand for a whole cluster.
        assert len((turned ^ sides)[cluster::2].unique()) == 1
    used = (torch.arange(12) + 12 * turned).tolist()
    chosen, paths = [[*sequences, *images][i] for i in used], [sampler.paths[i].tolist() for i in used]
    of_sides = -math.log(13 * math.comb(12, int(turned.sum())))
    assert sampler.log_joint() == pytest.approx(log_joint(chosen, [0, 1] * 6, paths, *model) + of_sides)
