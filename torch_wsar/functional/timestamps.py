"""Segmentations given imprecisely reported boundaries (Adams and Marlin)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_wsar.functional.devices import precise_device
from torch_wsar.functional.logspace import NEVER, frame_mask, safe_log
from torch_wsar.functional.program import Inputs
from torch_wsar.functional.reports import Band, Reports, check_probabilities, match_band
from torch_wsar.functional.segment_program import ReportType, SegmentScores
from torch_wsar.functional.segments import SegmentPosterior, Segments
from torch_wsar.functional.unrolling import Unrolled, unroll
from torch_wsar.functional.validate import may_read
from torch_wsar.kernels.jit import Array


def _frame_times(frame_times: Tensor, emissions: Tensor, inside: Tensor) -> Tensor:
    if frame_times.shape != emissions.shape[:2]:
        raise ValueError(
            f"frame_times has shape {list(frame_times.shape)}, but must be {list(emissions.shape[:2])}."
        )
    frame_times = frame_times.to(precise_device(emissions.device)).double()
    frame_times = torch.where(inside.to(frame_times.device), frame_times, 0.0)
    if may_read(frame_times) and not bool(frame_times.isfinite().all()):
        raise ValueError("frame_times holds NaN or an infinity inside a sequence.")
    return frame_times


class Timestamps(Segments):
    """Segmentations and their matchings to reports; see :func:`timestamp_log_partition`."""

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        durations: Tensor,
        frame_times: Tensor,
        reports: Sequence[Reports],
        **options: Any,
    ) -> None:
        super().__init__(emissions, transitions, durations, **options)
        if isinstance(reports, Reports):
            raise TypeError("reports must be a sequence of Reports: put a single type in a list.")
        emissions, lengths = self._inputs.scores[0], self._inputs.layout[0]
        inside = frame_mask(lengths, emissions.shape[1])
        frame_times = _frame_times(frame_times, emissions, inside)
        self._labels = emissions.shape[2]
        self._unrolled: Unrolled | None = None
        self._bands: list[Band] = []
        if any(report.spurious is not None for report in reports):
            self._inputs, self._unrolled = unroll(self._inputs)
        if not reports:
            return
        probs, sizes = [], list(self._inputs.sizes)
        for k, report in enumerate(reports):
            self._bands.append(match_band(f"reports[{k}]", report, frame_times, inside))
            probs.append(self._prob(f"reports[{k}]", report, emissions))
            sizes += ReportType(
                int(report.anchor == "end"), self._bands[-1].scores.shape[2], report.times.shape[1]
            )
        prob, match = torch.stack(probs), torch.cat([band.scores for band in self._bands], 2)
        scores = SegmentScores(*self._inputs.scores).changed(
            hit=safe_log(prob), miss=safe_log(1 - prob), match=match.to(emissions.dtype)
        )
        first = torch.stack([band.first for band in self._bands], 1)
        counts = torch.stack([band.counts for band in self._bands], 1)
        self._inputs = Inputs(tuple(scores), (*self._inputs.layout[:2], first, counts), sizes)

    def _prob(self, name: str, report: Reports, emissions: Tensor) -> Tensor:
        prob = check_probabilities(f"{name}.prob", report.prob, emissions)
        if self._unrolled is None:
            return prob
        label, first, last = self._unrolled
        spurious = torch.zeros_like(prob) if report.spurious is None else report.spurious
        spurious = check_probabilities(f"{name}.spurious", spurious, emissions)
        return torch.where(last if report.anchor == "end" else first, prob[label], spurious[label])

    def posterior(self) -> SegmentPosterior:
        posterior = super().posterior()
        if self._unrolled is None:
            return posterior
        label, first, last = self._unrolled
        member = label[:, None] == torch.arange(self._labels, device=label.device)
        parts = (member, member & first[:, None], member & last[:, None])
        states = posterior.states
        return SegmentPosterior(posterior.log_partition, *(states @ part.to(states.dtype) for part in parts))

    def match_marginals(self) -> tuple[Tensor, ...]:
        """For each type, ``[batch, reports, time]``: the probability that a frame made a report."""
        banded = self._expectations()[-1].split([band.scores.shape[2] for band in self._bands], 2)
        out = []
        for band, used in zip(self._bands, banded, strict=True):
            most = band.order.shape[1]
            rank = (band.first[..., None] + torch.arange(used.shape[2], device=used.device)).clamp_max(
                max(most - 1, 0)
            )
            index = band.order.gather(1, rank.flatten(1)).view_as(rank)
            out.append(used.new_zeros(*used.shape[:2], most).scatter_add(2, index, used).transpose(1, 2))
        return tuple(out)

    def _column_states(self) -> Tensor:
        return super()._column_states() if self._unrolled is None else self._unrolled.label

    def _with_starts(self, inputs: Inputs, starts: Tensor) -> Inputs:
        if self._unrolled is None:
            return super()._with_starts(inputs, starts)
        emissions = torch.where(starts[..., None] == self._unrolled.first, inputs.scores[0], NEVER)
        return inputs.with_scores((emissions, *inputs.scores[1:]))

    def _draw(self, seeds: Array | None) -> tuple[Tensor, ...]:
        labels, starts, *made = super()._draw(seeds)
        if self._unrolled is not None:
            starts = self._unrolled.first[labels] & (labels >= 0)
            labels = torch.where(labels < 0, labels, self._unrolled.label[labels])
        matches = []
        for band, flags in zip(self._bands, made, strict=True):
            so_far, rank = flags.long().cumsum(2).contiguous(), band.order.argsort(1).repeat(len(flags), 1, 1)
            matches.append(
                torch.searchsorted(so_far, rank, right=True).masked_fill(rank >= so_far[..., -1:], -1)
            )
        return (labels, starts, *matches)


def timestamp_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    frame_times: Tensor,
    reports: Sequence[Reports],
    *,
    initial: Tensor | None = None,
    lengths: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Sum over segmentations and the order-keeping ways in which they explain reported times.

    Subtract :func:`segment_log_partition` to get log p(reports | x). The cost is that op's, times
    the number of match states at a frame: the product, over types, of one more than the reports
    within ``max_offset``. States whose probability is sure to be below the smallest float are skipped.

    Args:
        frame_times: ``[batch, time]``, on the reports' clock.
        reports: One :class:`Reports` for each type. A frame makes at most one report of a type.

    Returns:
        ``[batch]``; ``-inf`` where no segmentation explains the reports. The other arguments are
        those of :func:`segment_log_partition`.
    """
    return Timestamps(
        emissions, transitions, durations, frame_times, reports, initial=initial, lengths=lengths, **options
    ).log_partition()
