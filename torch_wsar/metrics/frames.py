"""Agreement between probabilities and true flags, for several activities at once."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class MeanF1(Metric):
    """F1 at probability 0.5, as a mean over the activities that are ever true or predicted.

    Call ``update(probabilities, true)`` with ``[..., activities]``; a negative truth is not scored.
    """

    higher_is_better, full_state_update = True, False
    matched: Tensor
    flagged: Tensor

    def __init__(self, activities: int, **options: Any) -> None:
        super().__init__(**options)
        for name in ("matched", "flagged"):
            self.add_state(name, torch.zeros(activities, dtype=torch.long), "sum")

    def update(self, probabilities: Tensor, true: Tensor) -> None:
        found = ((probabilities > 0.5) & (true >= 0)).reshape(-1, len(self.matched))
        real = (true > 0.5).reshape(found.shape)
        self.matched += (found & real).sum(0)
        self.flagged += found.sum(0) + real.sum(0)

    def compute(self) -> Tensor:
        seen = self.flagged > 0
        if not seen.any():
            return torch.ones((), device=self.device)
        return (2 * self.matched[seen] / self.flagged[seen]).mean()


class Reliability(Metric):
    """Expected calibration error: how far confidence is from accuracy, over ten bins of confidence.

    Call ``update(confidence, right)``. Unlike torchmetrics' own, it keeps only sums, and gives its bins.
    """

    higher_is_better, full_state_update = False, False
    count: Tensor
    confidence: Tensor
    right: Tensor

    def __init__(self, bins: int = 10, **options: Any) -> None:
        super().__init__(**options)
        for name in ("count", "confidence", "right"):
            self.add_state(name, torch.zeros(bins, dtype=torch.float64), "sum")

    def update(self, confidence: Tensor, right: Tensor) -> None:
        bins = (confidence * len(self.count)).long().clamp(max=len(self.count) - 1)
        self.count += bins.bincount(minlength=len(self.count))
        self.confidence.index_add_(0, bins, confidence.double())
        self.right.index_add_(0, bins, right.double())

    def compute(self) -> Tensor:
        return (self.confidence - self.right).abs().sum() / self.count.sum()

    def curve(self) -> tuple[list[float], list[float]]:
        """The mean confidence and the accuracy in each bin that is not empty."""
        filled = self.count > 0
        return (self.confidence / self.count)[filled].tolist(), (self.right / self.count)[filled].tolist()
