"""Log arithmetic whose gradients stay finite at ``-inf``, and padding masks."""

import math

import torch
from torch import Tensor

NEVER = -math.inf


def safe_log(value: Tensor) -> Tensor:
    """``log``, with no gradient where the value is zero."""
    positive = value > 0
    return torch.where(positive, torch.where(positive, value, 1.0).log(), NEVER)


def finite_or_zero(score: Tensor) -> Tensor:
    return torch.where(score > NEVER, score, 0.0)


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """``logsumexp``, with zero gradient where every score is ``-inf``."""
    top = finite_or_zero(scores.detach().amax(dim, keepdim=True))
    return safe_log((scores - top).exp().sum(dim)) + top.squeeze(dim)


def log_add(a: Tensor, b: Tensor) -> Tensor:
    return log_sum(torch.stack(torch.broadcast_tensors(a, b)), 0)


def log_sum_by(scores: Tensor, targets: Tensor, size: int) -> Tensor:
    """``log_sum`` of the entries along axis 1 that share a target."""
    shape = (scores.shape[0], size, *scores.shape[2:])
    index = targets.view(1, -1, *[1] * (scores.dim() - 2)).expand_as(scores)
    top = finite_or_zero(scores.new_full(shape, NEVER).scatter_reduce(1, index, scores.detach(), "amax"))
    return (
        safe_log(scores.new_zeros(shape).scatter_add(1, index, (scores - top.gather(1, index)).exp())) + top
    )


def log_ratio(part: Tensor, whole: Tensor) -> Tensor:
    """A log-probability from two log-partitions: ``-inf`` and no gradient if ``part`` is impossible."""
    return torch.where(part > NEVER, finite_or_zero(part) - finite_or_zero(whole), NEVER)


def frame_mask(lengths: Tensor, frames: int) -> Tensor:
    """``[batch, time]``, true inside each sequence."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def clear_padding(values: Tensor, lengths: Tensor | None) -> Tensor:
    """Zero what lies beyond each length on axis 1, NaN included."""
    if lengths is None:
        return values
    mask = frame_mask(lengths.to(values.device), values.shape[1])
    return torch.where(mask.view(*mask.shape, *[1] * (values.dim() - 2)), values, 0)
