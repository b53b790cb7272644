"""Events nested in bouts: the hierarchical nested segmentation (HNS) model as a semi-CRF."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.nn.durations import Durations
from torch_wsar.nn.noise import Reporter
from torch_wsar.nn.reported import ReportedSegments

# Labels. LEAD and CUT come before the first event: outside a bout, or in one already under way.
_LEAD, _CUT, _LONE, _AFTER, _SPAN = range(5)
# Not -inf: a recording may end at any time after an event.
_TOO_SHORT = -20.0


class NestedSegments(ReportedSegments):
    """A segment runs from one event to just before the next, and its first frame is the event.

    Its label is "the n-th span of a bout", n stopping at ``cap``, or background: that which follows
    a bout's last event, or a lone one. Transitions force n to n + 1 and score the bout's size.

    Args:
        durations: Scores for the time between events. A longer wait than its table ends the bout.
        event, start, end: How events, and the first and last events of bouts, are reported.
        cap: Bouts of more than ``cap`` events share one cardinality score.
    """

    def __init__(
        self,
        in_features: int,
        durations: Durations,
        event: Reporter | None = None,
        start: Reporter | None = None,
        end: Reporter | None = None,
        cap: int = 3,
    ) -> None:
        super().__init__(
            in_features,
            2,
            {
                kind: own
                for kind, own in (("event", event), ("start", start), ("end", end))
                if own is not None
            },
        )
        if cap < 2:
            raise ValueError(f"cap must be at least 2, not {cap}.")
        self.durations, self.cap = durations, cap
        labels = range(_SPAN + cap)
        self.active = [label == _CUT or label >= _SPAN for label in labels]
        self.kinds = {
            "event": (False, [label >= _LONE for label in labels]),
            "start": (False, [label in (_LONE, _SPAN) for label in labels]),
            "end": (False, [label in (_LONE, _AFTER) for label in labels]),
        }
        #: Scores for a bout of 1, 2, ... ``cap`` events, and of more.
        self.cardinality = nn.Parameter(torch.full((cap + 1,), -3.0))
        with torch.no_grad():
            self.linear.bias[0] = -torch.tensor(durations.longest / 2).log()

    def arguments(self, scores: Tensor, allowed: Tensor) -> dict[str, Any]:
        top, table = _SPAN + self.cap - 1, self.durations()
        free = [(_CUT, top), (_CUT, _AFTER), *((outside, _SPAN) for outside in (_LEAD, _LONE, _AFTER))]
        free += [(span, min(span + 1, top)) for span in range(_SPAN, top + 1)]
        sized = [
            *((outside, _LONE) for outside in (_LEAD, _LONE, _AFTER)),
            *((span, _AFTER) for span in range(_SPAN, top + 1)),
        ]
        label, longest = torch.arange(top + 1, device=scores.device), len(table)
        waiting = (label == _LONE) | (label == _AFTER)
        early = torch.arange(longest + 1, device=scores.device) < longest
        durations = torch.where(label[:, None] >= _SPAN, nn.functional.pad(table, (0, 1)), 0.0)
        return {
            "emissions": torch.where((label == _CUT) | (label >= _SPAN), scores[..., 1:], 0.0),
            "edges": torch.tensor(free + sized, device=scores.device),
            "transitions": torch.cat(
                [scores.new_zeros(len(free)), self.cardinality[:1].expand(3), self.cardinality[1:]]
            ),
            "durations": torch.where(waiting[:, None] & early, _TOO_SHORT, durations),
            "max_lengths": [1, longest, longest + 1, longest + 1, *[longest] * self.cap],
            "tail": torch.where(waiting | (label == _LEAD), 0.0, -torch.inf),
            "start_scores": torch.where(label >= _LONE, scores[..., :1] + allowed, 0.0),
            "initial": torch.where(
                label == _LONE,
                self.cardinality[0],
                torch.where((label > _SPAN) & (label < top), -torch.inf, 0.0),
            ),
        }

    def events(self, starts: Tensor) -> Tensor:
        """``[batch, time]`` probability of an event, from a posterior's ``starts``."""
        return starts[..., _LONE:].sum(2)
