"""Fitting with no gradient, on raw signals or frozen features: EM, Gibbs sampling and self-similarity."""

from torch_wsar.fit.adaptation import AdaptedCycle, adapt_cycle
from torch_wsar.fit.bag_em import fit_bags
from torch_wsar.fit.bag_labels import fit_bag_labels
from torch_wsar.fit.baum_welch import fit_hmm
from torch_wsar.fit.gibbs import GibbsSampler
from torch_wsar.fit.perceptron import Perceptron, fit_perceptron
from torch_wsar.fit.periods import count_by_similarity
from torch_wsar.fit.priors import CategoricalPrior, GaussianPrior, Partition
from torch_wsar.fit.search import fit_gibbs
from torch_wsar.fit.similarity import self_similarity

__all__ = [
    "AdaptedCycle",
    "CategoricalPrior",
    "GaussianPrior",
    "GibbsSampler",
    "Partition",
    "Perceptron",
    "adapt_cycle",
    "count_by_similarity",
    "fit_bag_labels",
    "fit_bags",
    "fit_gibbs",
    "fit_hmm",
    "fit_perceptron",
    "self_similarity",
]
