"""Generative fitting, for raw signals or frozen features: EM, Viterbi training and Gibbs sampling."""

from torch_wsar.fit.adaptation import AdaptedCycle, adapt_cycle
from torch_wsar.fit.bag_em import fit_bags
from torch_wsar.fit.baum_welch import fit_hmm
from torch_wsar.fit.gibbs import GibbsSampler
from torch_wsar.fit.priors import CategoricalPrior, GaussianPrior, Partition
from torch_wsar.fit.search import fit_gibbs

__all__ = [
    "AdaptedCycle",
    "CategoricalPrior",
    "GaussianPrior",
    "GibbsSampler",
    "Partition",
    "adapt_cycle",
    "fit_bags",
    "fit_gibbs",
    "fit_hmm",
]
