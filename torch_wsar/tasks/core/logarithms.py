"""Add the logarithm of each slow channel that is an amount, such as activity counts or a deviation.

Sitting and standing differ by a few counts, and running by thousands. Standardised, the first two are one
value. The channel itself is kept, as it tells the vigorous activities apart better than its logarithm does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.data import Corpus
from torch_wsar.data.signals.windows import RAW_RATE
from torch_wsar.tasks.core.schema import Schema

# This share of an amount's mean is added to it, so that zero has a logarithm and noise is not magnified.
_FLOOR = 0.1
# An amount is negative in less than this share of its rows. With fewer distinct values it is a code.
_NEGATIVE, _FEWEST_VALUES = 0.01, 10
_SAMPLED_ROWS = 100_000


def _logarithm(standardised: Tensor, variation: Tensor | float) -> Tensor:
    in_means = 1 + standardised * variation
    return (in_means.clamp_min(0) + _FLOOR).log()


class Logarithms(nn.Module):
    """Appends standardised logarithms to standardised ``[batch, samples, channels]``.

    Args:
        columns: The channels that are amounts.
        variation: Each one's standard deviation over its mean.
        mean, std: Of each logarithm.
        gain, offset: As for :class:`Augment`. They are applied here, since any change that came before the
            logarithm would drown the small amounts.
    """

    reads_missing = True
    variation: Tensor
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        in_channels: int,
        columns: Sequence[int],
        variation: Sequence[float],
        mean: Sequence[float],
        std: Sequence[float],
        gain: float = 0.0,
        offset: float = 0.0,
    ) -> None:
        super().__init__()
        self.columns, self.gain, self.offset = list(columns), gain, offset
        self.out_channels = in_channels + len(columns)
        self.register_buffer("variation", torch.tensor(variation), persistent=False)
        self.register_buffer("mean", torch.tensor(mean), persistent=False)
        self.register_buffer("std", torch.tensor(std), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        logarithms = _logarithm(x[..., self.columns], self.variation)
        x = torch.cat([x, (logarithms - self.mean) / self.std], 2)
        if not self.training:
            return x
        levels = x.nanmean(1, keepdim=True)
        gains = (self.gain * torch.randn_like(x[:, :1, :1])).exp()
        return levels + gains * (x - levels) + self.offset * torch.randn_like(levels)


def measure_logarithms(corpus: Corpus, schema: Schema) -> dict[str, Any] | None:
    """The arguments of :class:`Logarithms`, if the signal is slow and has amounts. None has a unit."""
    if schema.rate >= RAW_RATE:
        return None
    recordings = corpus.recordings.values()
    thinning = 1 + sum(len(recording.times) for recording in recordings) // _SAMPLED_ROWS
    sample = np.concatenate([recording.values[::thinning] for recording in recordings])
    found: dict[str, list[float]] = {"columns": [], "variation": [], "mean": [], "std": []}
    for column, (mean, std) in enumerate(zip(schema.mean, schema.std, strict=True)):
        values = sample[np.isfinite(sample[:, column]), column].astype(np.float64)
        distinct = len(np.unique(values.clip(0)))
        if mean <= 0 or distinct < _FEWEST_VALUES or np.mean(values < 0) >= _NEGATIVE:
            continue
        logarithms = _logarithm(torch.from_numpy((values - mean) / std), std / mean)
        found["columns"].append(column)
        found["variation"].append(std / mean)
        found["mean"].append(logarithms.mean().item())
        found["std"].append(logarithms.std().item())
    return found if found["columns"] else None
