"""The care that logs need in training.

A log with no times says so little of each frame that the encoder's first guesses are often wrong, and it
would soon learn its own mistakes by heart. So it is trusted only by degrees.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.lightning.teaching import HINTED
from torch_wsar.nn import TimelineHead

#: While it learns from hints, the encoder's own belief counts to this power. At 1, a blend of an entry's
#: two neighbours would explain the hints as well as the entry does, and some activities would vanish.
SHARPNESS = 0.5
# The encoder's evidence counts for this share at first, and in full from this share of training on.
_FIRST_TRUST, _TRUSTED = 0.15, 2 / 3
#: What the signal's rhythm counts for beside the encoder. Without it, a set that the encoder first takes
#: for background would stay so.
RHYTHM = 0.3
# A threshold rises no higher than this share of the encoder's belief where it sees the activity.
_OF_THE_BELIEF = 0.6


def is_untimed(labels: Mapping[str, Any]) -> bool:
    """Whether a window's labels are a log, with no taps or reports to place its entries."""
    return "log" in labels and "reports" not in labels and bool(np.isnan(labels["log_times"]).any())


def trust(progress: float) -> float:
    """From 0 as the hints end, to 1."""
    return float(np.clip((progress - HINTED) / (_TRUSTED - HINTED), 0, 1))


def thresholds(beliefs: Tensor, trusted: float) -> Tensor:
    """``[activities]`` the least that each should be, from ``[frames, activities]`` probabilities.

    A logged activity cannot fade away, and under a low threshold it would swallow the rest beside it.
    So that starts halfway from its mean belief to its belief where it is seen, and rises to one half.
    It stops short of that for activities that look alike, whose bouts would otherwise wear away.
    """
    where_seen = beliefs.square().sum(0) / beliefs.sum(0).clamp_min(1e-9)
    final = (_OF_THE_BELIEF * where_seen).clamp(max=0.5)
    return ((beliefs.mean(0) + where_seen) / 2).nan_to_num().maximum(trusted * final)


def tempered(head: TimelineHead, scores: Tensor, trusted: float) -> Tensor:
    """Scores drawn towards the thresholds, which leaves more say to the durations."""
    neutral = torch.nn.functional.pad(head.thresholds, (1, 0)).to(scores)
    return torch.where(scores == 0, scores, neutral.lerp(scores, _FIRST_TRUST ** (1 - trusted)))
