"""One activity against a background, learned from reported starts and ends: the paper's sleep model."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import NEVER
from torch_wsar.nn.durations import Durations
from torch_wsar.nn.noise import Reporter
from torch_wsar.nn.reported import ReportedSegments


class SemiCRF(ReportedSegments):
    """Background (label 0) and the activity (label 1) take turns. Neither is bounded in length.

    Args:
        durations: Scores for the activity's length; beyond their table they go on in a straight line.
        start, end: How its starts and its ends are reported; either may be left out.
        open_ends: Add labels 2 to 4, for an activity that was under way when the recording began,
            that outlasts it, or both. Such an end is not reported, and the length is not scored.
        boundaries: Also score the activity's first and last frame from their features. ``scores``
            then has those as its second and third column.
    """

    def __init__(
        self,
        in_features: int,
        durations: Durations,
        start: Reporter | None = None,
        end: Reporter | None = None,
        open_ends: bool = False,
        boundaries: bool = False,
    ) -> None:
        super().__init__(
            in_features,
            3 if boundaries else 1,
            {kind: own for kind, own in (("start", start), ("end", end)) if own is not None},
        )
        self.durations, self.labels = durations, 5 if open_ends else 2
        self.active = [False, True, True, True, True][: self.labels]
        self.kinds = {
            "start": (False, [False, True, False, True, False][: self.labels]),
            "end": (True, [False, True, True, False, False][: self.labels]),
        }
        # At first a segment is about as likely as none in a stretch as long as the table.
        cost = -math.log(durations.longest)
        self.entry = nn.Parameter(torch.tensor([2 * cost, cost, cost, 0.0][: self.labels - 1]))

    def arguments(self, scores: Tensor, allowed: Tensor) -> dict[str, Any]:
        label, table = torch.arange(self.labels, device=scores.device), self.durations()
        pairs = [(0, 1), (1, 0), (2, 0), (0, 3)][: min(self.labels, 4)]
        slope = table[-1] - table[-min(2, len(table))]
        bounds = {"start_scores": allowed.expand(-1, -1, self.labels)}
        if scores.shape[2] > 1:
            starting, ending = (torch.tensor(flags, device=scores.device) for _, flags in self.kinds.values())
            bounds["start_scores"] = allowed + torch.where(starting, scores[..., 1:2], 0.0)
            bounds["end_scores"] = torch.where(ending, scores[..., 2:], 0.0)
        return {
            "emissions": torch.where(label > 0, scores[..., :1], 0.0),
            "edges": torch.tensor(pairs, device=scores.device),
            "transitions": scores.new_zeros(len(pairs)),
            "durations": torch.where(label[:, None] == 1, table, 0.0)
            + nn.functional.pad(self.entry, (1, 0))[:, None],
            "max_lengths": [1, len(table), 1, 1, 1][: self.labels],
            "tail": torch.where(label == 1, slope, 0.0),
            "initial": torch.where(label == 3, NEVER, 0.0),
            "final": torch.where(label == 2, NEVER, 0.0),
            **bounds,
        }
