"""The questions that every structure answers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.devices import like, precise
from torch_wsar.functional.logspace import NEVER, clear_padding, finite_or_zero, frame_mask, log_ratio
from torch_wsar.functional.program import Backend, Inputs, Program, Request
from torch_wsar.functional.validate import check_within
from torch_wsar.kernels.jit import Array

__all__ = ["Backend", "Structure"]


class Structure(ABC):
    """A distribution over the labellings of each sequence in a batch.

    Values, marginals and entropies are differentiable. A sequence with no possible labelling has
    log-partition ``-inf``, zero marginals, entropy and gradient, and paths of -1, as padding does.
    """

    def __init__(self, program: Program, inputs: Inputs, backend: Backend) -> None:
        self._program, self._inputs, self._backend = program, inputs, backend

    def log_partition(self) -> Tensor:
        """``[batch]`` log of the summed weight of all labellings."""
        return self._program.value(self._inputs, self._backend)

    @abstractmethod
    def posterior(self) -> Any:
        """The log-partition and every kind of marginal, from one pass, as a named tuple."""

    def marginals(self) -> Tensor:
        """``[batch, time, states]`` probability of each state at each frame."""
        return self.posterior().states

    def best_path(self) -> Tensor:
        """``[batch, time]`` states of the most probable labelling."""
        return self._draw(None)[0][0]

    def sample(self, samples: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """``[samples, batch, time]`` states drawn from the posterior."""
        return self._draw(self._seeds(samples, generator))[0]

    def entropy(self) -> Tensor:
        """``[batch]`` entropy in nats, over everything that a labelling decides."""
        inputs = self._precise(self._inputs)
        value, *usage = self._program.expectations(inputs, self._backend)
        entropy = finite_or_zero(value)
        for argument, score, used in zip(self._program.arguments, inputs.scores, usage, strict=True):
            score = clear_padding(score, inputs.layout[0]) if argument.timed else score
            entropy = entropy - (finite_or_zero(score) * used).flatten(1).sum(1)
        return like(entropy.clamp_min(0), self._inputs.scores[0])

    def log_prob(self, path: Tensor) -> Tensor:
        """``[batch]`` log-probability of ``[batch, time]`` states; -1 leaves a frame unlabelled."""
        emissions, *others = self._inputs.scores
        return self._log_prob(self._inputs.with_scores([self._restrict(emissions, path), *others]))

    def _log_prob(self, restricted: Inputs) -> Tensor:
        part = self._program.value(self._precise(restricted), self._backend)
        ratio = log_ratio(part, self._program.value(self._precise(self._inputs), self._backend))
        # Rounding can leave it just above zero. That is removed without cutting the gradient.
        return like(ratio - ratio.detach().clamp_min(0), self._inputs.scores[0])

    def _column_states(self) -> Tensor:
        """The state that each entry on the emissions' last axis stands for."""
        emissions = self._inputs.scores[0]
        return torch.arange(emissions.shape[-1], device=emissions.device)

    def _restrict(self, emissions: Tensor, path: Tensor) -> Tensor:
        if path.shape != emissions.shape[:2]:
            raise ValueError(f"path has shape {list(path.shape)}, but must be {list(emissions.shape[:2])}.")
        path = torch.where(frame_mask(self._inputs.layout[0], path.shape[1]), path.long(), -1)
        check_within("path", path, -1, emissions.shape[-1] - 1)
        path = path.view(*path.shape, *[1] * (emissions.dim() - 2))
        return torch.where((path < 0) | (path == self._column_states()), emissions, NEVER)

    @staticmethod
    def _precise(inputs: Inputs) -> Inputs:
        """The inputs in float64, for answers that are a small difference of large numbers."""
        scores = [precise(score) for score in inputs.scores]
        return Inputs(scores, [part.to(scores[0].device) for part in inputs.layout], inputs.sizes)

    def _expectations(self) -> list[Tensor]:
        return self._program.expectations(self._inputs, self._backend)

    def _seeds(self, samples: int, generator: torch.Generator | None) -> Array:
        if samples < 1:
            raise ValueError(f"samples must be at least 1, not {samples}.")
        shape, device = (samples, len(self._inputs.layout[0])), generator.device if generator else "cpu"
        return torch.randint(2**62, shape, generator=generator, device=device).numpy(force=True)

    def _to_tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self._inputs.scores[0].device)

    def _draw(self, seeds: Array | None) -> tuple[Tensor, ...]:
        """States, then any other parts of a labelling, each with a leading axis of samples.

        None asks for the best labelling. Samples are always drawn on the CPU.
        """
        if seeds is None:
            best = self._program.run_triton(self._inputs, self._backend, Request(gradients=True, best=True))
            if best is not None:
                return tuple(best)
        return self._draw_on_host(seeds)

    @abstractmethod
    def _draw_on_host(self, seeds: Array | None) -> tuple[Tensor, ...]: ...
