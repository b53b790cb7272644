"""How well sets are counted and located."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_wsar.metrics.settings import note_setting


class _Mean(Metric):
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("total", torch.tensor(0.0), "sum")
        self.add_state("count", torch.tensor(0), "sum")

    def _add(self, values: Tensor) -> None:
        self.total += values.sum()
        self.count += values.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class RepetitionError(_Mean):
    """The mean absolute error of counts; or with ``within``, the share that are at most that far off."""

    def __init__(self, within: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.within = within
        note_setting(self, "within", -1 if within is None else within)

    def update(self, predicted: Tensor, true: Tensor) -> None:
        errors = (predicted - true).abs()
        self._add(errors if self.within is None else errors <= self.within)


class SegmentIoU(_Mean):
    """The mean intersection over union of pairs of ``[..., 2]`` intervals (start, end)."""

    def update(self, predicted: Tensor, true: Tensor) -> None:
        shared = (
            torch.minimum(predicted[..., 1], true[..., 1]) - torch.maximum(predicted[..., 0], true[..., 0])
        ).clamp_min(0)
        union = predicted.diff()[..., 0] + true.diff()[..., 0] - shared
        self._add(torch.where(union > 0, shared / union, 1.0))
