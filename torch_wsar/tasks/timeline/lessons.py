"""Stored targets for whole windows, from which the encoder draws short crops."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.timeline.refreshing import Targets

# Each class is drawn in proportion to this power of its share, or a rare and faint one would fade away.
_BALANCE = 0.5


def _side_by_side(parts: list[Tensor]) -> Array:
    return torch.cat(parts, 1).float().numpy(force=True)


class Lessons:
    """What each frame of some windows should learn, and the cumulative odds of a crop's centring on it."""

    def __init__(self, windows: Sequence[Example], taught: Sequence[Array], odds: Array) -> None:
        self.windows, self.taught, self.odds = windows, taught, odds
        self.firsts = np.cumsum([0, *map(len, taught)])

    @classmethod
    def from_targets(cls, windows: Sequence[Example], targets: Sequence[Sequence[Targets]]) -> "Lessons":
        """``targets`` has each window's for each head."""
        taught = [_side_by_side([head.taught for head in heads]) for heads in targets]
        believed = np.concatenate([_side_by_side([head.believed for head in heads]) for heads in targets])
        # Each frame keeps a tiny chance, for the case that no window's labels can be explained.
        odds = np.cumsum(believed @ (believed.sum(0) + 1) ** (_BALANCE - 1) + 1e-12, dtype=np.float64)
        return cls(windows, taught, odds)

    def crop(self, frames: int, speed: float, rng: np.random.Generator) -> tuple[Example, int, Array]:
        """A window, the crop's first frame in it, and what its frames are taught at this speed."""
        middle = int(np.searchsorted(self.odds, rng.random() * self.odds[-1], "right"))
        w = int(np.searchsorted(self.firsts, middle, "right")) - 1
        taught = self.taught[w]
        frames = max(1, min(frames, int(len(taught) / speed)))
        covered = int(np.ceil(frames * speed))
        first = int(np.clip(middle - self.firsts[w] - covered // 2, 0, max(0, len(taught) - covered)))
        places = (first + speed * (np.arange(frames) + 0.5)).astype(int)
        return self.windows[w], first, taught[places.clip(max=len(taught) - 1)]
