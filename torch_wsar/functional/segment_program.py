"""The one op behind segments and timestamps; a plain segmentation has no report types."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.logspace import NEVER, log_add, log_sum, log_sum_by
from torch_wsar.functional.program import Argument, Arrays, Inputs, Program
from torch_wsar.functional.validate import require_within
from torch_wsar.kernels.boxes import Reach
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.segment_tables import Scores
from torch_wsar.kernels.segments import Layout, run_segments


class SegmentScores(NamedTuple):
    """The fields of ``kernels.segment_tables.Scores``, as tensors."""

    emissions: Tensor
    starts: Tensor
    ends: Tensor
    transitions: Tensor
    initial: Tensor
    final: Tensor
    durations: Tensor
    tail: Tensor
    hit: Tensor
    miss: Tensor
    match: Tensor

    def changed(self, **parts: Tensor) -> "SegmentScores":
        """Older versions of ``torch.compile`` cannot follow ``_replace``."""
        return SegmentScores(*[parts.get(name, self[i]) for i, name in enumerate(_FIELDS)])


_FIELDS = SegmentScores._fields


class ReportType(NamedTuple):
    at_end: int
    columns: int  #: How many columns of ``match`` it has.
    most: int  #: The padded number of reports.


def unpack_sizes(sizes: Sequence[int], labels: int) -> tuple[list[int], list[ReportType]]:
    """An op's sizes are each label's limit, and then the fields of each report type."""
    return list(sizes[:labels]), [ReportType(*sizes[i : i + 3]) for i in range(labels, len(sizes), 3)]


def kernel_layout(arrays: Arrays) -> Layout:
    lengths, edges, first, counts = arrays.layout
    labels = arrays.scores[0].shape[2]
    limits, types = unpack_sizes(arrays.sizes, labels)
    require_within("edges", edges, 0, labels - 1)
    for k, kind in enumerate(types):
        require_within(f"reports[{k}].counts", counts[:, k].copy(), 0, kind.most)
    at_end = np.array([kind.at_end for kind in types], bool)
    bounds = np.cumsum([0, *(kind.columns for kind in types)])
    return Layout(edges, np.array(limits), at_end, Reach(lengths, bounds, first, counts))


def _run(arrays: Arrays, gradients: bool, upstream: Array | None) -> tuple[Array, Sequence[Array]]:
    return run_segments(Scores(*arrays.scores), kernel_layout(arrays), arrays.threads, gradients)


def _portable(inputs: Inputs) -> Tensor:
    """Mass has one trailing axis for each report type, holding every count: no band is kept."""
    scores = SegmentScores(*inputs.scores)
    lengths, edges, first, counts = inputs.layout
    batch, frames, labels = scores.emissions.shape
    limits, types = unpack_sizes(inputs.sizes, labels)
    device, longest = lengths.device, max(limits)

    def spread(value: Tensor) -> Tensor:
        return value.reshape(*value.shape, *[1] * len(types))

    def report(mass: Tensor, t: int, at_end: bool) -> Tensor:
        column = 0
        for k, kind in enumerate(types):
            missed = mass + spread(scores.miss[:, k])
            if bool(kind.at_end) == at_end and kind.columns:
                band = torch.arange(-1, kind.most, device=device) - first[:, k, t, None]
                match = scores.match[:, t].gather(1, column + band.clamp(0, kind.columns - 1))
                match = torch.where((band >= 0) & (band < kind.columns), match, NEVER)
                match = match.view(batch, 1, *[kind.most + 1 if i == k else 1 for i in range(len(types))])
                mass = log_add(missed, mass.roll(1, 2 + k) + spread(scores.hit[:, k]) + match)
            elif bool(kind.at_end) == at_end:
                mass = missed
            column += kind.columns
        return mass

    age = torch.arange(longest, device=device)
    durations = torch.where(
        torch.stack([age < limit for limit in limits]), scores.durations[..., :longest], NEVER
    )
    oldest = torch.where(torch.stack([age == limit - 1 for limit in limits]), durations, NEVER)
    entered, wanted = spread(scores.initial), torch.zeros_like(lengths)
    for k, kind in enumerate(types):
        entered = torch.cat(
            [entered, torch.full_like(entered, NEVER).repeat_interleave(kind.most, 2 + k)], 2 + k
        )
        wanted = wanted * (kind.most + 1) + counts[:, k]
    long = result = torch.full_like(entered, NEVER)
    opened = long[:, :, None].expand(batch, labels, longest, *long.shape[2:])
    for t in range(frames):
        emitted = spread(scores.emissions[:, t])
        long = log_add(long, log_sum(opened + spread(oldest), 2)) + spread(scores.tail) + emitted
        entered = report(entered + spread(scores.starts[:, t]), t, False)
        opened = torch.cat([entered[:, :, None], opened[:, :, :-1]], 2) + emitted[:, :, None]
        closed = report(
            log_add(log_sum(opened + spread(durations), 2), long) + spread(scores.ends[:, t]), t, True
        )
        result = torch.where(spread(lengths[:, None] == t + 1), closed, result)
        entered = log_sum_by(closed[:, edges[:, 0]] + spread(scores.transitions), edges[:, 1], labels)
    result = result.reshape(batch, labels, -1).gather(2, wanted[:, None, None].expand(batch, labels, 1))
    return log_sum(result[..., 0] + scores.final, 1)


SEGMENTS = Program(
    "segments",
    (
        Argument("emissions", 3, timed=True),
        Argument("start_scores", 3, timed=True),
        Argument("end_scores", 3, timed=True),
        Argument("transitions", 2),
        Argument("initial", 2),
        Argument("final", 2),
        Argument("durations", 3),
        Argument("tail", 2),
        Argument("prob", 3),
        Argument("prob", 3),
        Argument("noise.log_prob", 3, timed=True),
    ),
    _run,
    _portable,
)
