"""Cross-entropy against what each frame should be."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


def frame_log_likelihood(log_probs: Tensor, targets: Tensor, counted: Tensor, mean: bool = True) -> Tensor:
    """The mean or sum over the frames that count: ``[batch, time, ..., classes]`` to ``[batch, ...]``.

    ``targets`` are shares of each class, and ``counted`` has no axis of classes.
    """
    each = torch.where(counted, (targets * log_probs).sum(-1), 0.0)
    return each.sum(1) / counted.sum(1).clamp_min(1) if mean else each.sum(1)


def binary_frame_log_likelihood(
    logits: Tensor, targets: Tensor, counted: Tensor, mean: bool = True
) -> Tensor:
    """The same for log-odds of "on". A negative target is unknown, and does not count."""
    log_probs = logsigmoid(torch.stack([-logits, logits], -1))
    on = targets.to(logits.dtype).clamp(0, 1)
    counted = (counted & (targets >= 0)).expand(logits.shape)
    return frame_log_likelihood(log_probs, torch.stack([1 - on, on], -1), counted, mean)
