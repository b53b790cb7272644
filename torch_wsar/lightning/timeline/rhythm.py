"""Where a log's counted entries may lie, whatever the encoder believes: where the signal repeats itself."""

import numpy as np
import torch
from torch import Tensor

from torch_wsar.fit.filters import moving_mean
from torch_wsar.fit.periods import scan_periods, thinned
from torch_wsar.lightning.batches import Batch
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.timeline.lessons import samples_in
from torch_wsar.lightning.timeline.method import Method


class Rhythms:
    """It remembers those of the signals that it was last asked about."""

    def __init__(self, rate: float, activities: int) -> None:
        self.rate, self.activities = rate, activities
        self.known, self.earlier = dict[int, Tensor](), dict[int, Tensor]()

    def turn(self) -> None:
        self.known, self.earlier = {}, self.known

    def _correlations(self, x: Tensor, frames: int, method: Method) -> Tensor:
        """``[frames]`` the signal's best with itself, over two periods and one period away."""
        samples = x.float().numpy(force=True)
        if (key := hash(samples.tobytes())) not in self.earlier:
            signal, thinning = thinned(samples, self.rate)
            best = np.zeros(len(signal), np.float32)
            shortest, longest = (seconds * self.rate / thinning for seconds in method.periods)
            for one in scan_periods(signal, shortest, longest):
                best = np.maximum(
                    best, moving_mean(np.maximum(one.ahead, one.behind), 2 * one.length, "nearest")
                )
            self.earlier[key] = torch.from_numpy(
                best[((np.arange(frames) + 0.5) * len(best) / frames).astype(int)]
            )
        return self.known.setdefault(key, self.earlier[key])

    def log_odds(self, batch: Batch, frames: Frames, method: Method) -> Tensor | None:
        """``[batch, frames, activities]`` for the activities that each log counts."""
        if not method.rhythm or "repetitions" not in batch or self.rate * method.periods[0] < 3:
            return None
        counted = (batch["repetitions"] >= method.fewest_repetitions) & (batch["log"] >= 0)
        if "log_times" in batch:
            counted &= batch["log_times"].isnan()
        odds, (even, slope) = (
            frames.values.new_zeros(*frames.observed.shape, self.activities),
            method.rhythm_odds,
        )
        for b in counted.any(1).nonzero()[:, 0].tolist():
            own = self._correlations(batch["x"][b, : samples_in(batch)[b]], int(frames.lengths[b]), method)
            own = (slope * (own - even)).clamp(*method.rhythm_bounds).to(odds)
            odds[b][: len(own), batch["log"][b, counted[b]].long().unique()] = own[:, None]
        return odds * frames.observed[..., None]
