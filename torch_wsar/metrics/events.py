"""Agreement between two lists of event times."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_wsar.metrics.settings import note_setting


class EventF1(Metric):
    """F1 of events, each matched to at most one true event within ``tolerance``.

    Call ``update(predicted, true)`` once for each recording, with times in any order.
    """

    higher_is_better, full_state_update = True, False
    matched: Tensor
    events: Tensor

    def __init__(self, tolerance: float, **options: Any) -> None:
        super().__init__(**options)
        self.tolerance = tolerance
        note_setting(self, "tolerance", tolerance)
        for name in ("matched", "events"):
            self.add_state(name, torch.tensor(0), "sum")

    def update(self, predicted: Tensor, true: Tensor) -> None:
        # On a line, giving each event the earliest partner still free makes the largest matching.
        waiting, reach = sorted(true.tolist(), reverse=True), self.tolerance * (1 + 1e-9)
        matched = 0
        for time in sorted(predicted.tolist()):
            while waiting and waiting[-1] < time - reach:
                waiting.pop()
            if waiting and waiting[-1] <= time + reach:
                waiting.pop()
                matched += 1
        self.matched += matched
        self.events += len(predicted) + len(true)

    def compute(self) -> Tensor:
        return torch.where(self.events > 0, 2 * self.matched / self.events.clamp_min(1), 1.0)
