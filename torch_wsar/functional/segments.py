"""The semi-Markov CRF: a recording cut into labelled segments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.filtering import dense_edges
from torch_wsar.functional.logspace import NEVER, frame_mask
from torch_wsar.functional.program import Backend, Inputs
from torch_wsar.functional.segment_program import SEGMENTS, ReportType, SegmentScores, kernel_layout
from torch_wsar.functional.structure import Structure
from torch_wsar.functional.validate import check_edges, check_emissions, check_lengths, check_scores, may_read
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.segment_tables import Scores
from torch_wsar.kernels.segments import draw_segments


class SegmentPosterior(NamedTuple):
    log_partition: Tensor
    states: Tensor  #: [batch, time, labels] the frame lies in a segment with this label,
    starts: Tensor  #: is its first frame,
    ends: Tensor  #: or is its last.


class Segmentation(NamedTuple):
    labels: Tensor  #: [..., batch, time]
    starts: Tensor  #: [..., batch, time] true at each segment's first frame.
    #: For each report type, ``[..., batch, reports]``: the frame behind each report, or -1.
    matches: tuple[Tensor, ...]


def _limits(max_lengths: Sequence[int] | None, labels: int, longest: int) -> list[int]:
    limits = [longest] * labels if max_lengths is None else [int(limit) for limit in max_lengths]
    if len(limits) != labels or not all(1 <= limit <= longest for limit in limits):
        raise ValueError(
            f"max_lengths is {limits}, but needs a length from 1 to {longest} for each of {labels} labels."
        )
    return limits


class Segments(Structure):
    """Segmentations of each sequence; the arguments are those of :func:`segment_log_partition`."""

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        durations: Tensor,
        *,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: Tensor | None = None,
        start_scores: Tensor | None = None,
        end_scores: Tensor | None = None,
        tail: Tensor | None = None,
        max_lengths: Sequence[int] | None = None,
        edges: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        emissions = check_emissions(emissions)
        batch, frames, labels = emissions.shape
        if edges is None:
            edges, transitions = dense_edges(transitions, emissions)
        else:
            edges = check_edges(edges, labels, emissions.device)
        longest = max(1, durations.shape[-1] if isinstance(durations, Tensor) and durations.dim() else 1)
        lengths, no_types = check_lengths(lengths, emissions), emissions.new_zeros(0, labels)
        scores = SegmentScores(
            emissions,
            check_scores("start_scores", start_scores, (frames, labels), emissions).expand_as(emissions),
            check_scores("end_scores", end_scores, (frames, labels), emissions).expand_as(emissions),
            check_scores("transitions", transitions, (edges.shape[0],), emissions),
            check_scores("initial", initial, (labels,), emissions),
            check_scores("final", final, (labels,), emissions),
            check_scores("durations", durations, (labels, longest), emissions),
            emissions.new_full((labels,), NEVER)
            if tail is None
            else check_scores("tail", tail, (labels,), emissions),
            no_types,
            no_types,
            emissions.new_zeros(batch, frames, 0),
        )
        layout = (lengths, edges, lengths.new_zeros(batch, 0, frames), lengths.new_zeros(batch, 0))
        super().__init__(
            SEGMENTS, Inputs(tuple(scores), layout, _limits(max_lengths, labels, longest)), backend
        )

    def posterior(self) -> SegmentPosterior:
        return SegmentPosterior(*self._expectations()[:4])

    def best_segmentation(self) -> Segmentation:
        """The most probable segmentation and matching together."""
        labels, starts, *matches = (part[0] for part in self._draw(None))
        return Segmentation(labels, starts, tuple(matches))

    def sample_segmentations(
        self, samples: int = 1, generator: torch.Generator | None = None
    ) -> Segmentation:
        labels, starts, *matches = self._draw(self._seeds(samples, generator))
        return Segmentation(labels, starts, tuple(matches))

    def log_prob(self, path: Tensor, starts: Tensor | None = None) -> Tensor:
        """The fully supervised log-likelihood of ``[batch, time]`` labels (-1 where unknown).

        ``starts`` flags each segment's first frame. Without it, a run of one label is summed over
        the ways in which it may be cut into segments.
        """
        if starts is None:
            return super().log_prob(path)
        if starts.shape != path.shape:
            raise ValueError(f"starts has shape {list(starts.shape)}, but path has {list(path.shape)}.")
        scores = SegmentScores(*self._inputs.scores)
        scores = scores.changed(emissions=self._restrict(scores.emissions, path))
        starts = starts.bool() | (torch.arange(path.shape[1], device=path.device) == 0)
        return self._log_prob(self._with_starts(self._inputs.with_scores(scores), starts))

    def _with_starts(self, inputs: Inputs, starts: Tensor) -> Inputs:
        """Force the starts, as one more type of report that is certain and exactly on time."""
        scores, (lengths, edges, first, counts) = SegmentScores(*inputs.scores), inputs.layout
        starts = starts & frame_mask(lengths, starts.shape[1])
        certain = scores.hit.new_zeros(1, scores.hit.shape[1])
        scores = scores.changed(
            hit=torch.cat([scores.hit, certain]),
            miss=torch.cat([scores.miss, certain + NEVER]),
            match=torch.cat([scores.match, torch.where(starts, 0.0, NEVER)[..., None].to(certain.dtype)], 2),
        )
        first = torch.cat([first, (starts.cumsum(1) - 1)[:, None]], 1)
        counts = torch.cat([counts, starts.sum(1, keepdim=True)], 1)
        most = max([1, *counts[:, -1].tolist()]) if may_read(counts) else starts.shape[1]
        return Inputs(
            tuple(scores), (lengths, edges, first, counts), [*inputs.sizes, *ReportType(0, 1, most)]
        )

    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]:
        arrays = SEGMENTS.arrays(self._inputs)
        labels, starts, made = draw_segments(
            Scores(*arrays.scores), kernel_layout(arrays), arrays.threads, seeds
        )
        return tuple(map(self._to_tensor, (labels, starts, *np.moveaxis(made, -1, 0))))


def segment_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    *,
    initial: Tensor | None = None,
    lengths: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Sum over all segmentations, in O(time * (labels * longest + edges)).

    A segment scores the sum of its frames, its duration, and the transition into it.

    Args:
        emissions: ``[batch, time, labels]``. Here a score below -1e12 counts as ``-inf``.
        transitions: ``[labels, labels]``, or ``[edges]`` with ``edges``.
        durations: ``[labels, longest]``; entry ``[c, d - 1]`` scores a segment of d frames.

    Keyword Args:
        start_scores, end_scores: ``[batch, time, labels]`` for a segment's first and last frame.
            Frames where no segment may start are skipped, which is negative-instance filtering.
        max_lengths: For each label, how much of its row of ``durations`` is used.
        tail: ``[labels]``. Where it is finite, a segment may outlast its row, scoring the row's
            last entry plus ``tail`` for each further frame, at no extra cost.
        edges: ``[edges, 2]`` allowed pairs of labels, for a sparse label graph.
        initial, final, lengths, backend: As in :func:`chain_log_partition`.

    Returns:
        ``[batch]``. Its gradient in ``emissions`` is the posterior over labels.
    """
    return Segments(
        emissions, transitions, durations, initial=initial, lengths=lengths, **options
    ).log_partition()
