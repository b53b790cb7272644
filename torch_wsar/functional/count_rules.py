"""Rules on a count: ``[batch, time + 1]`` log-scores to give to :class:`Counts`.

Each takes ``lengths`` (``[batch]``) and the padded number of ``frames``.
"""

import torch
from torch import Tensor

from torch_wsar.functional.logspace import NEVER, log_add, log_ratio, safe_log


def _counts(lengths: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    return torch.arange(frames + 1, device=lengths.device), lengths[:, None]


def _column(value: Tensor | float, lengths: Tensor) -> Tensor:
    return torch.as_tensor(value, device=lengths.device).reshape(-1, 1)


def _only(allowed: Tensor, lengths: Tensor) -> Tensor:
    count, length = _counts(lengths, allowed.shape[1] - 1)
    return torch.where(allowed & (count <= length), 0.0, NEVER)


def count_range(lengths: Tensor, frames: int, low: Tensor | float, high: Tensor | float) -> Tensor:
    """From ``low`` to ``high`` frames are positive, both included."""
    count, _ = _counts(lengths, frames)
    return _only((count >= _column(low, lengths)) & (count <= _column(high, lengths)), lengths)


def at_least_one(lengths: Tensor, frames: int, labels: Tensor) -> Tensor:
    """Label 1: some frame is positive; 0: none is. :class:`Presence` does this in linear time."""
    count, _ = _counts(lengths, frames)
    return _only((count > 0) == _column(labels, lengths).bool(), lengths)


def majority(lengths: Tensor, frames: int, labels: Tensor) -> Tensor:
    """Label 1: more than half of the frames are positive; 0: half or fewer."""
    count, length = _counts(lengths, frames)
    return _only((2 * count > length) == _column(labels, lengths).bool(), lengths)


def proportion(lengths: Tensor, frames: int, share: Tensor | float, spread: float = 0.05) -> Tensor:
    """About ``share`` of the frames are positive: a normal bump of height 1 and deviation ``spread``."""
    if spread <= 0:
        raise ValueError(f"spread must be positive, not {spread}. Use count_range for an exact count.")
    count, length = _counts(lengths, frames)
    return torch.where(
        count <= length, -0.5 * ((count / length - _column(share, lengths)) / spread) ** 2, NEVER
    )


def bag_rule(lengths: Tensor, frames: int, labels: Tensor, omega: Tensor) -> Tensor:
    """log P(Y = label | N), where P(Y = 1 | N) = N e^ω / (N e^ω + length - N)."""
    count, length = _counts(lengths, frames)
    positive = safe_log(count.to(omega.dtype)) + omega.reshape(-1, 1)
    negative = safe_log((length - count).to(omega.dtype))
    chosen = torch.where(_column(labels, lengths).bool(), positive, negative)
    return torch.where(count <= length, log_ratio(chosen, log_add(positive, negative)), NEVER)
