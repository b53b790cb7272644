"""Stateless differentiable dynamic programs.

Scores are unnormalised logs and may be ``-inf``. Each ``*_log_partition`` function has a
:class:`Structure` class that also gives marginals, the best path, samples and the entropy.
"""

from torch_wsar.functional.bag import Bag, bag_log_partition
from torch_wsar.functional.chain import Chain, ChainPosterior, chain_log_partition
from torch_wsar.functional.count import CountPath, CountPosterior, Counts, count_log_partition
from torch_wsar.functional.count_rules import at_least_one, bag_rule, count_range, majority, proportion
from torch_wsar.functional.filtering import CausalFilter
from torch_wsar.functional.presence import Presence
from torch_wsar.functional.repetitions import Repetitions, repetition_log_partition
from torch_wsar.functional.reports import Reports
from torch_wsar.functional.segments import Segmentation, SegmentPosterior, Segments, segment_log_partition
from torch_wsar.functional.sparse import (
    Cycle,
    SparseChain,
    cycle_edges,
    cyclic_log_partition,
    sparse_log_partition,
)
from torch_wsar.functional.structure import Backend, Structure
from torch_wsar.functional.timestamps import Timestamps, timestamp_log_partition
from torch_wsar.functional.transcript import Transcript, TranscriptPosterior, transcript_log_partition

__all__ = [
    "Backend",
    "Bag",
    "CausalFilter",
    "Chain",
    "ChainPosterior",
    "CountPath",
    "CountPosterior",
    "Counts",
    "Cycle",
    "Presence",
    "Repetitions",
    "Reports",
    "SegmentPosterior",
    "Segmentation",
    "Segments",
    "SparseChain",
    "Structure",
    "Timestamps",
    "Transcript",
    "TranscriptPosterior",
    "at_least_one",
    "bag_log_partition",
    "bag_rule",
    "chain_log_partition",
    "count_log_partition",
    "count_range",
    "cycle_edges",
    "cyclic_log_partition",
    "majority",
    "proportion",
    "repetition_log_partition",
    "segment_log_partition",
    "sparse_log_partition",
    "timestamp_log_partition",
    "transcript_log_partition",
]
