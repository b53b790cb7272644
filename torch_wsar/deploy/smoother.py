"""A timeline from raw samples to probabilities, in operations that ONNX has. It can go on from a filter."""

import math
from collections.abc import Callable
from copy import deepcopy
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.nn import ConvEncoder, IdentityEncoder, PyramidEncoder, StatisticsEncoder, TimelineHead
from torch_wsar.nn.timeline import NEARBY
from torch_wsar.tasks.core.predictor import MARGIN, NeuralPredictor

#: From a first distribution, ``[frames, states]`` likelihoods, transitions and the frames to pass over, to
#: each frame's distribution given those before it.
Recursion = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def recursion(first: Tensor, likelihoods: Tensor, transitions: Tensor, skipped: Tensor) -> Tensor:
    found, moves, start = first.repeat(len(likelihoods) + 1, 1).numpy(), transitions.numpy(), int(skipped)
    for frame, likelihood in enumerate(likelihoods.numpy()[start:], start):
        ahead = np.dot(found[frame] * likelihood, moves)
        np.divide(ahead, ahead.sum(), out=found[frame + 1])
    return torch.from_numpy(found[:-1])


def _reach(network: nn.Module) -> int:
    if isinstance(network, ConvEncoder | PyramidEncoder | StatisticsEncoder):
        return network.reach
    return 0 if isinstance(network, IdentityEncoder) else MARGIN


class Schedule(NamedTuple):
    """Of fixed-lag smoothing, in frames."""

    hop: int  #: It is worked out whenever so many have come,
    wait: int  #: for all but the last so many.
    back: int  #: The filter is kept so far before the first that is still open,
    reach: int  #: and the samples so far before that.

    @classmethod
    def of(cls, predictor: NeuralPredictor, lag: float, hop: int | None = None) -> "Schedule":
        if not isinstance(lag, Real) or not 0 <= float(lag) < np.inf:
            raise ValueError(f"lag is {lag!r}, but must be a number of seconds, and not negative.")
        frames, encoder = math.ceil(lag / predictor.step - 1e-9), predictor.module.encoder
        reach = max(_reach(one.network) for one in (encoder, *getattr(encoder, "others", ())))
        hop = min(frames + 1, hop or max(2, min(frames // 3, 10), frames // 16))
        wait = frames - hop + 1
        return cls(hop, wait, max(NEARBY + 2, reach - wait), reach + 1)

    def filtered(self, settled: int) -> int:
        return max(0, settled - self.back)

    def kept(self, settled: int) -> int:
        return max(0, self.filtered(settled) - self.reach)


class _Chain(nn.Module):
    """One head's, in probabilities. Float64 has room for what a few frames' evidence does to a state."""

    initial: Tensor
    transitions: Tensor
    final: Tensor
    membership: Tensor

    def __init__(self, head: TimelineHead, step: float) -> None:
        super().__init__()
        *scores, classes = head.structure(torch.zeros(1, 1, 1 + head.activities), step=step).dense_chain()
        for name, own in zip(("initial", "transitions", "final"), scores, strict=True):
            self.register_buffer(name, own.detach().double().exp())
        self.register_buffer("membership", torch.eye(1 + head.activities, dtype=torch.float64)[classes])

    def forward(
        self, emissions: Tensor, first: Tensor, skipped: Tensor, ended: Tensor, run: Recursion
    ) -> tuple[Tensor, Tensor]:
        likelihoods = (emissions - emissions.amax(1, keepdim=True)).double().exp() @ self.membership.T
        ahead = run(first, likelihoods, self.transitions, skipped)
        last = 1 + ended * (self.final - 1)
        behind = run(last, likelihoods.flip(0), self.transitions.T, skipped * 0).flip(0)
        posterior = (ahead * likelihoods * behind) @ self.membership
        return (posterior / posterior.sum(1, keepdim=True).clamp_min(1e-300))[:, 1:].float(), ahead


class Smoother(nn.Module):
    """It has its own copy of the model, on the CPU."""

    mean: Tensor
    std: Tensor

    def __init__(self, predictor: NeuralPredictor, run: Recursion = recursion) -> None:
        super().__init__()
        self.encoder, self.heads = deepcopy((predictor.module.encoder, predictor.module.heads))
        self.cpu().float().eval().requires_grad_(False)
        self.step, self.context, self.run = predictor.step, predictor.settings.framing.context, run
        self.chains = nn.ModuleList(_Chain(head, self.step) for head in self.heads)
        self.initial = torch.cat([chain.initial for chain in self.chains])  # type: ignore[misc]
        self.sizes = [len(chain.initial) for chain in self.chains]  # type: ignore[arg-type]
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(getattr(predictor.schema, name), dtype=torch.float32))

    def forward(self, frames: Tensor, first: Tensor, skipped: Tensor, ended: Tensor) -> tuple[Tensor, Tensor]:
        """``[frames, activities]`` probabilities, NaN where there is no data; and each frame's filter.

        Args:
            frames: ``[frames, samples in each, channels]``, raw.
            first: The filter at frame ``skipped``. Those before it are only for the encoder to see.
            ended: 1 if no frame will follow, or else 0.
        """
        x, observed = (frames - self.mean) / self.std, frames.isfinite().flatten(1).any(1)[:, None]
        x = nn.functional.pad(x, (0, 0, 0, 0, self.context, self.context), value=torch.nan).flatten(0, 1)[
            None
        ]
        x = torch.where(x.isfinite(), x, torch.nan)
        features = self.encoder(x, torch.full((1,), x.shape[1]))[
            :, self.context : self.context + frames.shape[0]
        ]
        chances, filters = [], []
        for head, chain, own in zip(self.heads, self.chains, first.split(self.sizes), strict=True):
            scores = torch.where(observed, head.scores(features), 0.0)
            posterior, ahead = chain(head.emissions(scores, self.step)[0], own, skipped, ended, self.run)
            chances.append(head.blended(posterior[None], scores, self.step)[0])
            filters.append(ahead)
        return torch.where(observed, torch.cat(chances, 1), torch.nan), torch.cat(filters, 1)
