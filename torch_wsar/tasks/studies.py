"""The simulated experiments of Lake's chapter 6. Each returns metrics and plots, and no model."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from sklearn.metrics import adjusted_mutual_info_score
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import synthetic
from torch_wsar.fit import CategoricalPrior, GaussianPrior, Partition, fit_gibbs, fit_hmm
from torch_wsar.nn import HMM, CategoricalEmissions, block_topology, cyclic_topology, flat_topology
from torch_wsar.tasks.core.curves import Curves


class Study(NamedTuple):
    metrics: dict[str, float]
    curves: list[Curves]


def _study(results: dict[str, list[float]], *plots: Curves) -> Study:
    shares = {
        name: (range(1, len(values) + 1), values) for name, values in results.items() if max(values) <= 1
    }
    return Study(
        {name: float(np.mean(values)) for name, values in results.items()},
        [Curves("Each run", "run", dict(shares)), *plots],
    )


def _traces(title: str, lines: dict[str, Array]) -> Curves:
    return Curves(
        title, "frame", {name: (range(len(values)), values.tolist()) for name, values in lines.items()}
    )


def _agreement(path: Array, true: Array) -> float:
    """Two unnamed states can be either way round."""
    return float(max(np.mean(path == true), np.mean(path != true)))


@torch.no_grad()
def trick_coin(runs: int = 25, pairs: int = 500, seed: int = 0, progress: bool = False) -> Study:
    """Section 6.1: Gibbs sampling against EM, at finding the coin and at telling it from a single one."""
    results, shown = defaultdict(list), {}
    for run in tqdm(range(runs), "Runs", disable=not progress, leave=False):
        rng = np.random.default_rng([seed, run])
        torch.manual_seed(int(rng.integers(2**62)))
        flips, biased = synthetic.trick_coin(rng)
        x, topology = torch.from_numpy(flips), flat_topology(2, 1.0, stay=20.0)
        models = {
            "gibbs": fit_gibbs(
                [x], topology, CategoricalPrior(2), sweeps=300, seed=int(rng.integers(2**62))
            ).models()[0]
        }
        # Plain maximum likelihood, as in the thesis; and EM under the sampler's own prior.
        for name, own in (("em", flat_topology(2, 1e-3)), ("em_same_prior", topology)):
            models[name] = HMM(CategoricalEmissions(2, 2), own)
            fit_hmm(models[name], [x], iterations=100, tolerance=1e-6)
        tricks = torch.from_numpy(np.stack([synthetic.trick_coin(rng)[0] for _ in range(pairs)]))
        singles = torch.from_numpy(rng.random(tricks.shape) < tricks.double().mean().item()).long()
        shown = {"true": biased}
        for i, (name, model) in enumerate(models.items()):
            path = model.structure(x[None]).best_path()[0].numpy()
            results[f"state_accuracy_{name}"].append(_agreement(path, biased))
            results[f"discrimination_{name}"].append(float((model(tricks) > model(singles)).double().mean()))
            shown[name] = path - 1.5 * (i + 1)
    return _study(results, _traces("The coin in the last run", shown))


@torch.no_grad()
def segmentation(
    runs: int = 10,
    sequences: int = 2,
    states: int = 5,
    rounds: int = 200,
    seed: int = 0,
    progress: bool = False,
) -> Study:
    """Section 6.2: find the repeating part of a few sequences, with the block prior and with two flat
    states.
    """
    results, shown = defaultdict(list), {}
    for run in tqdm(range(runs), "Runs", disable=not progress, leave=False):
        rng = np.random.default_rng([seed, run])
        signals, inside = zip(*(synthetic.embedded_sine(rng) for _ in range(sequences)), strict=True)
        x, true = [torch.from_numpy(signal) for signal in signals], np.concatenate(inside)
        found = []
        for topology in (block_topology(states), flat_topology(2)):
            model = fit_gibbs(
                x, topology, GaussianPrior(1), rounds=rounds, seed=int(rng.integers(2**62))
            ).models()[0]
            found.append(
                torch.cat(
                    [model.structure(own[None]).marginals()[0, :, 1 : states + 1].sum(1) > 0.5 for own in x]
                ).numpy()
            )
        results["frame_accuracy"].append(float(np.mean(found[0] == true)))
        results["frame_accuracy_flat"].append(_agreement(found[1], true))
        shown = {
            "signal": np.concatenate(signals)[:, 0],
            "true": true - 4.0,
            "block prior": found[0] - 5.5,
            "flat": found[1] - 7.0,
        }
    return _study(results, _traces("The last run", shown))


def clustering(
    runs: int = 10,
    states: int = 6,
    chains: int = 2,
    discount: float = 0.0,
    seed: int = 0,
    progress: bool = False,
) -> Study:
    """Section 6.3: cyclic against flat HMMs, and the thesis's sampler, which has no whole-cluster moves."""
    results = defaultdict(list)
    for run in tqdm(range(runs), "Runs", disable=not progress, leave=False):
        rng = np.random.default_rng([seed, run])
        signals, shapes = synthetic.recurrent_shapes(rng)
        for suffix, topology, searching in (
            ("", cyclic_topology, True),
            ("_flat", flat_topology, True),
            ("_plain_sampler", cyclic_topology, False),
        ):
            sampler = fit_gibbs(
                [torch.from_numpy(signal) for signal in signals],
                topology(states),
                GaussianPrior(1),
                Partition(discount=discount),
                rounds=30 * searching,
                sweeps=30 if searching else 300,
                chains=chains,
                informed=searching,
                seed=int(rng.integers(2**62)),
            )
            results[f"ami{suffix}"].append(float(adjusted_mutual_info_score(shapes, sampler.clusters)))
            results[f"found_true_clusters{suffix}"].append(float(sampler.clusters.max() == shapes.max()))
    return _study(results)
