"""Emissions: observations ``[batch, time, ...]`` to log-scores ``[batch, time, states]``."""

import math

import torch
from torch import Tensor, nn

from torch_wsar.functional.devices import assign, drawing_device, precise
from torch_wsar.functional.logspace import clear_padding

_LOG_TWO_PI = math.log(2 * math.pi)


class Emissions(nn.Module):
    """The base of emission families. ``forward(x, lengths=None)`` gives the scores.

    To be fitted by EM, a family also has ``statistics`` and ``update``.
    """

    states: int

    def statistics(self, x: Tensor, weights: Tensor) -> Tensor:
        """Sufficient statistics under ``[batch, time, states]`` weights; they add across batches.

        They are float64, and so on the CPU if the device has none.
        """
        raise NotImplementedError(f"{type(self).__name__} has no closed-form update: train it by gradient.")

    def update(self, statistics: Tensor) -> None:
        """Set the parameters that maximise the expected log-likelihood plus ``log_prior``."""
        raise NotImplementedError(f"{type(self).__name__} has no closed-form update: train it by gradient.")

    def log_prior(self) -> Tensor:
        return next(self.parameters()).new_zeros(())


class ModuleEmissions(Emissions):
    """Scores from any module that maps ``[batch, time, features]`` to ``[batch, time, states]``.

    Set ``takes_lengths`` for a module that mixes frames and accepts ``(x, lengths)``.
    """

    def __init__(self, module: nn.Module, states: int, takes_lengths: bool = False) -> None:
        super().__init__()
        self.module, self.states, self.takes_lengths = module, states, takes_lengths

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = clear_padding(x, lengths)
        scores = self.module(x, lengths) if self.takes_lengths else self.module(x)
        if scores.shape[-1] != self.states:
            raise ValueError(
                f"The module returned shape {list(scores.shape)}, but there are {self.states} states."
            )
        return scores


class CategoricalEmissions(Emissions):
    """``x`` is ``[batch, time]`` symbols. EM adds ``pseudo_count`` to every count."""

    def __init__(self, states: int, symbols: int, pseudo_count: float = 1e-3) -> None:
        super().__init__()
        self.states, self.pseudo_count = states, pseudo_count
        self.logits = nn.Parameter(0.5 * torch.randn(states, symbols))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return nn.functional.embedding(clear_padding(x, lengths).long(), self.logits.log_softmax(1).T)

    def statistics(self, x: Tensor, weights: Tensor) -> Tensor:
        weights = precise(weights.flatten(0, 1).T)
        return weights.new_zeros(self.logits.shape).index_add(
            1, x.flatten().long().to(weights.device), weights
        )

    @torch.no_grad()
    def update(self, statistics: Tensor) -> None:
        assign(self.logits, (statistics + self.pseudo_count).log().log_softmax(1))

    def log_prior(self) -> Tensor:
        return self.pseudo_count * self.logits.log_softmax(1).sum()

    def sample(self, path: Tensor, generator: torch.Generator | None = None) -> Tensor:
        chances = self.logits.softmax(1)[path.flatten()].to(drawing_device(generator, path))
        return torch.multinomial(chances, 1, generator=generator).view_as(path).to(path.device)


class AutoregressiveEmissions(Emissions):
    """In each state a frame is normal about a linear function of the ``order`` frames before it.

    The first ``order`` frames of a sequence are conditioned on: they score zero in every state.

    Args:
        covariance: ``"full"`` or ``"diagonal"``.
        floor: The weight of a prior that adds this much to each state's scatter and a ridge to its
            regression. It keeps EM defined on constant or duplicated channels and unused states,
            and is meant for standardised data.
        blur: Score a frame by its expected log density under white noise of this deviation. Without
            it, an autoregression explains any still posture alike, as "the same as the last frame".
    """

    def __init__(
        self,
        states: int,
        channels: int,
        order: int,
        covariance: str = "full",
        floor: float = 1e-2,
        blur: float = 0.0,
    ) -> None:
        super().__init__()
        if covariance not in ("full", "diagonal"):
            raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}.")
        self.states, self.channels, self.order, self.floor = states, channels, order, floor
        self.blur = blur
        #: Rows are the intercept and then the channels of lag 1, lag 2 and so on.
        self.coefficients = nn.Parameter(
            torch.cat([torch.randn(states, 1, channels), torch.zeros(states, order * channels, channels)], 1)
        )
        # The precision's Cholesky factor. Any values give a positive definite covariance.
        self.log_diagonal = nn.Parameter(torch.zeros(states, channels))
        self.lower = nn.Parameter(torch.zeros(states, channels, channels)) if covariance == "full" else None

    def _factor(self) -> Tensor:
        factor = torch.diag_embed(self.log_diagonal.exp())
        return factor if self.lower is None else factor + self.lower.tril(-1)

    @property
    def covariances(self) -> Tensor:
        """``[states, channels, channels]``."""
        return torch.cholesky_inverse(self._factor())

    def _design(self, x: Tensor) -> Tensor:
        """Each frame's regressors, followed by the frame itself."""
        if x.dim() != 3 or x.shape[2] != self.channels:
            raise ValueError(f"x has shape {list(x.shape)}, but must be [batch, time, {self.channels}].")
        padded, frames = nn.functional.pad(x, (0, 0, self.order, 0)), x.shape[1]
        lags = [padded[:, self.order - lag : self.order - lag + frames] for lag in range(1, self.order + 1)]
        return torch.cat([torch.ones_like(x[..., :1]), *lags, x], 2)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        factor = self._factor()
        # Residuals are small differences of large terms, which half precision would lose.
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            design = self._design(clear_padding(x, lengths).to(factor.dtype))
            whiten = torch.cat([-self.coefficients @ factor, factor], 1)
            residuals = (design @ whiten.permute(1, 2, 0).flatten(1)).unflatten(
                2, (self.channels, self.states)
            )
        scores = self.log_diagonal.sum(1) - 0.5 * (residuals.square().sum(2) + self.channels * _LOG_TWO_PI)
        scores = scores - 0.5 * self.blur**2 * whiten[:, 1:].square().sum((1, 2))
        return (
            nn.functional.pad(scores[:, self.order :], (0, 0, min(self.order, x.shape[1]), 0))
            if self.order
            else scores
        )

    def statistics(self, x: Tensor, weights: Tensor) -> Tensor:
        design = self._design(precise(x))[:, self.order :].flatten(0, 1)
        size = design.shape[1]
        rows, columns = torch.triu_indices(size, size, device=design.device)
        upper = design.new_zeros(self.states, len(rows))
        for part, own in zip(
            design.split(2048), weights[:, self.order :].flatten(0, 1).split(2048), strict=True
        ):
            part = part.T.contiguous()
            upper += precise(own.T) @ (part[rows] * part[columns]).T
        out = design.new_zeros(self.states, size, size)
        out[:, rows, columns] = out[:, columns, rows] = upper
        return out

    @torch.no_grad()
    def update(self, statistics: Tensor) -> None:
        inputs = self.coefficients.shape[1]
        noise = (
            self.blur**2
            * statistics[:, 0, :1]
            * (torch.arange(statistics.shape[1], device=statistics.device) > 0)
        )
        moments = statistics + torch.diag_embed(self.floor + noise)
        coefficients = torch.linalg.solve(moments[:, :inputs, :inputs], moments[:, :inputs, inputs:])
        scatter = moments[:, inputs:, inputs:] - moments[:, inputs:, :inputs] @ coefficients
        covariances = (scatter + scatter.mT) / (2 * moments[:, :1, :1])
        self.assign(coefficients, covariances)

    @torch.no_grad()
    def assign(self, coefficients: Tensor, covariances: Tensor) -> None:
        """Set the parameters from ``[states, 1 + order * channels, channels]`` and covariance matrices."""
        if self.lower is None:
            covariances = torch.diag_embed(covariances.diagonal(dim1=1, dim2=2))
        factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(precise(covariances))))
        assign(self.coefficients, coefficients)
        assign(self.log_diagonal, factor.diagonal(dim1=1, dim2=2).log())
        if self.lower is not None:
            assign(self.lower, factor.tril(-1))

    def log_prior(self) -> Tensor:
        factor = self._factor()
        return self.floor * (
            self.log_diagonal.sum()
            - 0.5 * (factor.square().sum() + (self.coefficients @ factor).square().sum())
        )

    @torch.no_grad()
    def sample(self, path: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """``[batch, time, channels]`` for a ``[batch, time]`` path, starting from a past of zeros."""
        shape, device = (*path.shape, 1, self.channels), drawing_device(generator, path)
        noise = torch.randn(shape, generator=generator, dtype=self.coefficients.dtype, device=device)
        noise = noise.to(self.coefficients.device)
        x = (noise @ torch.linalg.inv(self._factor())[path])[:, :, 0] + self.coefficients[path, 0]
        for t in range(1, path.shape[1] if self.order else 0):
            past = x[:, max(0, t - self.order) : t].flip(1).flatten(1)
            x[:, t] += (past[:, None] @ self.coefficients[path[:, t], 1 : 1 + past.shape[1]])[:, 0]
        return x


class GaussianEmissions(AutoregressiveEmissions):
    """A normal distribution for each state, with ``"diagonal"`` or ``"full"`` covariance."""

    def __init__(self, states: int, channels: int, covariance: str = "diagonal", floor: float = 1e-2) -> None:
        super().__init__(states, channels, 0, covariance, floor)

    @property
    def means(self) -> Tensor:
        """``[states, channels]``."""
        return self.coefficients[:, 0]
