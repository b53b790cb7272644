"""Plain ``torch.nn.Module`` encoders, emissions and heads. Importing them loads no training framework.

The heads for weak labels share four methods: ``scores`` turns features into frame scores,
``score_labels`` gives the labels' log-likelihood, ``structure`` the distribution over labellings,
and ``frame_probabilities`` each frame's chance of each activity.
"""

from torch_wsar.nn.arhmm import ARHMMMIL, BagSample
from torch_wsar.nn.augmentation import FilterAugmentation
from torch_wsar.nn.bags import AttentionBagHead, BagHead
from torch_wsar.nn.counter import CycleCounter
from torch_wsar.nn.durations import Durations, FreeDurations, Grid, QuadraticDurations, on_grid
from torch_wsar.nn.emissions import (
    AutoregressiveEmissions,
    CategoricalEmissions,
    Emissions,
    GaussianEmissions,
    ModuleEmissions,
)
from torch_wsar.nn.encoders import ConvEncoder, IdentityEncoder, RecurrentEncoder
from torch_wsar.nn.front_end import FrameFeatures, Logarithms, Magnitudes
from torch_wsar.nn.hmm import HMM, CyclicHMM, Repeats, RestCycleRest
from torch_wsar.nn.mixture import CyclicMixture
from torch_wsar.nn.nested import NestedSegments
from torch_wsar.nn.noise import ExponentialNoise, Noise, NormalNoise, Reporter, StudentNoise
from torch_wsar.nn.pooling import AttentionPooling, Pooling, SensorBagClassifier
from torch_wsar.nn.semi_crf import SemiCRF
from torch_wsar.nn.timeline import TimelineHead
from torch_wsar.nn.timeline_labels import TimelineLabels
from torch_wsar.nn.timeline_structure import Timeline
from torch_wsar.nn.topology import Topology, block_topology, cyclic_topology, flat_topology
from torch_wsar.nn.windows import PyramidEncoder, StatisticsEncoder

__all__ = [
    "ARHMMMIL",
    "HMM",
    "AttentionBagHead",
    "AttentionPooling",
    "AutoregressiveEmissions",
    "BagHead",
    "BagSample",
    "CategoricalEmissions",
    "ConvEncoder",
    "CycleCounter",
    "CyclicHMM",
    "CyclicMixture",
    "Durations",
    "Emissions",
    "ExponentialNoise",
    "FilterAugmentation",
    "FrameFeatures",
    "FreeDurations",
    "GaussianEmissions",
    "Grid",
    "IdentityEncoder",
    "Logarithms",
    "Magnitudes",
    "ModuleEmissions",
    "NestedSegments",
    "Noise",
    "NormalNoise",
    "Pooling",
    "PyramidEncoder",
    "QuadraticDurations",
    "RecurrentEncoder",
    "Repeats",
    "Reporter",
    "RestCycleRest",
    "SemiCRF",
    "SensorBagClassifier",
    "StatisticsEncoder",
    "StudentNoise",
    "Timeline",
    "TimelineHead",
    "TimelineLabels",
    "Topology",
    "block_topology",
    "cyclic_topology",
    "flat_topology",
    "on_grid",
]
