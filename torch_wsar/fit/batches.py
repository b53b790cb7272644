"""Sequences of different lengths, as padded batches."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

_FRAMES_IN_BATCH = 50_000


def padded_batches(
    sequences: Sequence[Tensor], device: torch.device | None = None
) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """Indices, padded values and lengths. Like lengths go together, so that little is padding."""
    if not len(sequences) or min(map(len, sequences)) == 0:
        raise ValueError("There must be at least one sequence, and none may be empty.")
    order = sorted(range(len(sequences)), key=lambda i: -len(sequences[i]))
    while order:
        size = max(1, _FRAMES_IN_BATCH // len(sequences[order[0]]))
        own, order = order[:size], order[size:]
        x = pad_sequence([sequences[i] for i in own], batch_first=True).to(device)
        yield own, x, torch.tensor([len(sequences[i]) for i in own], device=x.device)


def summed(parts: Iterator[Sequence[Tensor]]) -> list[Tensor]:
    total = list(next(parts))
    for part in parts:
        total = [a + b for a, b in zip(total, part, strict=True)]
    return total
