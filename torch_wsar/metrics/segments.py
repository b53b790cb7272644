"""The field's scores of whole segments. A list of them is ``[segments, 3]``: start, end and class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


def likeness(found: Sequence[Any], wanted: Sequence[Any]) -> float:
    """One less the fewest insertions, deletions and changes between two lists, over the longer's length."""
    places, names = np.arange(len(wanted) + 1), np.array(wanted, object)
    row = places
    for name in found:
        row = np.minimum(row + 1, np.append(row[0] + 1, row[:-1] + (names != name)))
        row = np.minimum.accumulate(row - places) + places
    return 1 - int(row[-1]) / max(len(found), len(wanted), 1)


def _in_order(segments: Tensor) -> Tensor:
    return segments[segments[:, 0].argsort(stable=True)]


def _hits(found: Tensor, true: Tensor, overlaps: Sequence[float]) -> Tensor:
    """``[found, overlaps]``. In turn, each claims the free true segment of its class that it fits best."""
    starts, ends, classes = true.cpu().double().numpy().T
    hits, free = np.zeros((len(found), len(overlaps)), bool), np.ones((len(overlaps), len(true)), bool)
    for i, (start, end, label) in enumerate(found.tolist()):
        near = np.flatnonzero((classes == label) & (starts < end) & (ends > start))
        shared = np.minimum(ends[near], end) - np.maximum(starts[near], start)
        fits = shared / (np.maximum(ends[near], end) - np.minimum(starts[near], start))
        for level, overlap in enumerate(overlaps if len(near) else ()):
            best = (fits * free[level, near]).argmax()
            if free[level, near[best]] and fits[best] >= overlap:
                hits[i, level], free[level, near[best]] = True, False
    return torch.from_numpy(hits).to(found.device)


class SegmentalF1(Metric):
    """F1 of segments that match at this intersection over union (Lea et al. 2017), over all classes.

    Call ``update(found, true)`` for each recording, without its background.
    """

    higher_is_better, full_state_update = True, False
    matched: Tensor
    listed: Tensor

    def __init__(self, overlap: float = 0.5, **options: Any) -> None:
        super().__init__(**options)
        self.overlap = overlap
        for name in ("matched", "listed"):
            self.add_state(name, torch.zeros((), dtype=torch.long), "sum")

    def update(self, found: Tensor, true: Tensor) -> None:
        self.matched += _hits(_in_order(found), true, [self.overlap]).sum()
        self.listed += len(found) + len(true)

    def compute(self) -> Tensor:
        return torch.where(self.listed > 0, 2 * self.matched / self.listed, 1.0)


class EditScore(Metric):
    """How alike the two orders of classes are, from 0 to 1, as a mean over recordings. Times do not count.

    Call ``update(found, true)`` for each recording, without its background.
    """

    higher_is_better, full_state_update = True, False
    total: Tensor
    recordings: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("total", "recordings"):
            self.add_state(name, torch.zeros(()), "sum")

    def update(self, found: Tensor, true: Tensor) -> None:
        self.total += likeness(_in_order(found)[:, 2].tolist(), _in_order(true)[:, 2].tolist())
        self.recordings += 1

    def compute(self) -> Tensor:
        return self.total / self.recordings


class SegmentMAP(Metric):
    """Interpolated average precision, as a mean over the true classes and over these temporal IoUs.

    Call ``update(found, confidence, true)`` for each recording. It keeps a row for each segment.
    """

    higher_is_better, full_state_update = True, False
    found: list[Tensor]
    true: list[Tensor]

    def __init__(self, overlaps: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5), **options: Any) -> None:
        super().__init__(**options)
        self.overlaps = overlaps
        for name in ("found", "true"):
            self.add_state(name, [], "cat")

    def update(self, found: Tensor, confidence: Tensor, true: Tensor) -> None:
        confidence, order = confidence.sort(descending=True, stable=True)
        hits = _hits(found[order], true, self.overlaps)
        self.found.append(torch.cat([found[order, 2:].float(), confidence[:, None].float(), hits], 1))
        self.true.append(true[:, 2].float())

    def compute(self) -> Tensor:
        found, (classes, counts) = (
            dim_zero_cat(self.found),
            dim_zero_cat(self.true).unique(return_counts=True),
        )
        found, total = found[found[:, 1].argsort(descending=True, stable=True)], found.new_zeros(())
        for label, count in zip(classes, counts, strict=True):
            hits = found[found[:, 0] == label, 2:]
            precision = hits.cumsum(0) / torch.arange(1, len(hits) + 1, device=hits.device)[:, None]
            total += (precision.flip(0).cummax(0).values.flip(0) * hits).sum(0).mean() / count
        return total / len(classes)
