"""Segments as one-frame segments, so that every frame can make a (spurious) report.

Each label becomes a state for every age that its segment can have, twice over: as a frame that
ends the segment, and as one that does not. Labellings correspond one to one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.functional.devices import upload
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Inputs
from torch_wsar.functional.segment_program import SEGMENTS, SegmentScores


class Unrolled(NamedTuple):
    """What each unrolled state stands for."""

    label: Tensor
    first: Tensor
    last: Tensor


def unroll(inputs: Inputs) -> tuple[Inputs, Unrolled]:
    SEGMENTS.check(inputs)  # Now, while each score still has its own name.
    scores, edges = SegmentScores(*SEGMENTS.batched(inputs.scores)), inputs.layout[1]
    limits = list(inputs.sizes)
    # Age ``limit`` stands for every age beyond the duration table.
    states = [
        (c, age, min(age, limit - 1), int(age == limit))
        for c, limit in enumerate(limits)
        for age in range(limit + 1)
    ]
    table = upload(states, torch.int64, edges.device).repeat_interleave(2, 0)
    label, age, column, beyond = table.unbind(1)
    state = torch.arange(len(table), device=edges.device)
    first, last = age == 0, state % 2 == 1
    emissions = (
        scores.emissions[..., label]
        + torch.where(first, scores.starts[..., label], 0.0)
        + torch.where(last, scores.ends[..., label] + scores.durations[:, None, label, column], 0.0)
        + torch.where(beyond == 1, scores.tail[:, None, label], 0.0)
    )
    base = [2 * (sum(limits[:c]) + c) for c in range(len(limits))]
    inner = [
        (start + 2 * a, start + 2 * min(a + 1, limit) + ending)
        for start, limit in zip(base, limits, strict=True)
        for a in range(limit + 1)
        for ending in range(2)
    ]
    starts, ages = upload([base, limits], torch.int64, edges.device).unbind()
    # Between segments: from every ending age of the source. Ages it cannot have are forbidden.
    grid = torch.arange(max(limits) + 1, device=edges.device)
    limit = ages[edges[:, 0], None]
    sources = starts[edges[:, 0], None] + 2 * torch.minimum(grid, limit) + 1
    targets = starts[edges[:, 1], None].expand_as(sources)
    outer = torch.stack([sources.flatten(), targets.flatten()], 1)
    crossing = torch.where(grid <= limit, scores.transitions[..., None], NEVER).flatten(1)
    zeros, into_last = torch.zeros_like(emissions), torch.arange(2, device=edges.device)
    unrolled = scores.changed(
        emissions=emissions,
        starts=zeros,
        ends=zeros,
        transitions=torch.cat([crossing.new_zeros(crossing.shape[0], len(inner)), crossing, crossing], 1),
        initial=torch.where(first, scores.initial[:, label], NEVER),
        final=torch.where(last, scores.final[:, label], NEVER),
        durations=emissions.new_zeros(len(table), 1),
        tail=emissions.new_full((len(table),), NEVER),
    )
    all_edges = torch.cat([upload(inner, torch.int64, edges.device), outer, outer + into_last])
    layout = (inputs.layout[0], all_edges, *inputs.layout[2:])
    return Inputs(tuple(unrolled), layout, [1] * len(table)), Unrolled(label, first, last)
