"""How people report: when they do, and how far off they are."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import (
    AffineTransform,
    Distribution,
    Exponential,
    Normal,
    StudentT,
    TransformedDistribution,
)

from torch_wsar.functional import Reports


class Noise(nn.Module):
    """A learned distribution of a report's time minus the true time.

    Args:
        scale: A first guess at its spread, in the unit of the times.
        unit: The unit of time in which the paper's priors are read.
    """

    def __init__(self, scale: float, unit: float = 1.0) -> None:
        super().__init__()
        if not scale > 0:
            raise ValueError(f"scale must be positive, not {scale}.")
        self.unit, self.log_scale = unit, nn.Parameter(torch.tensor(math.log(scale)))

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    def distribution(self) -> Distribution:
        raise NotImplementedError

    def log_prior(self) -> Tensor:
        raise NotImplementedError


def _inverse_gamma(value: Tensor) -> Tensor:
    """Its log density with shape 1 and scale 1."""
    return -2 * value.log() - 1 / value


class NormalNoise(Noise):
    """Normal about a bias, with a standard normal prior on that and an inverse gamma on the variance.

    An encoder that sees neighbouring frames can shift its own output in time, and then nothing
    tells a shift from a bias. Turn ``learn_bias`` off for such an encoder.
    """

    def __init__(self, scale: float, unit: float = 1.0, bias: float = 0.0, learn_bias: bool = True) -> None:
        super().__init__(scale, unit)
        # Held in units of the first scale, so that one learning rate suits seconds and hours alike.
        self.step, self.steps = scale, nn.Parameter(torch.tensor(bias / scale), requires_grad=learn_bias)

    @property
    def bias(self) -> Tensor:
        return self.steps * self.step

    def distribution(self) -> Distribution:
        return Normal(self.bias, self.scale, validate_args=False)

    def log_prior(self) -> Tensor:
        return _inverse_gamma((self.scale / self.unit) ** 2) - 0.5 * (self.bias / self.unit) ** 2


class StudentNoise(NormalNoise):
    """Heavy-tailed, for reports that are now and then far off."""

    def __init__(
        self,
        scale: float,
        unit: float = 1.0,
        bias: float = 0.0,
        learn_bias: bool = True,
        degrees: float = 3.0,
    ) -> None:
        super().__init__(scale, unit, bias, learn_bias)
        self.degrees = degrees

    def distribution(self) -> Distribution:
        return StudentT(
            torch.full_like(self.log_scale, self.degrees), self.bias, self.scale, validate_args=False
        )


class ExponentialNoise(Noise):
    """Reports that are only ever ``"late"``, or only ``"early"``, with an inverse gamma prior on the mean."""

    def __init__(self, scale: float, unit: float = 1.0, direction: str = "late") -> None:
        super().__init__(scale, unit)
        if direction not in ("early", "late"):
            raise ValueError(f"direction must be 'early' or 'late', not {direction!r}.")
        self.direction = direction

    def distribution(self) -> Distribution:
        late = Exponential(1 / self.scale, validate_args=False)
        return (
            late
            if self.direction == "late"
            else TransformedDistribution(late, [AffineTransform(0.0, -1.0)], validate_args=False)
        )

    def log_prior(self) -> Tensor:
        return _inverse_gamma(self.scale / self.unit)


class Reporter(nn.Module):
    """One type of report: its noise, and its chances under a uniform prior.

    Args:
        prob: A first guess at the chance that a boundary is reported. At 1 it is certain, and fixed.
        spurious: A first guess at the chance that any other frame is reported. At 0 none is.
        max_offset: No report is further than this from its frame.
    """

    def __init__(
        self, noise: Noise, prob: float = 1.0, spurious: float = 0.0, max_offset: float | None = None
    ) -> None:
        super().__init__()
        if not (0 < prob <= 1 and 0 <= spurious < 1):
            raise ValueError(
                f"prob must be in (0, 1] and spurious in [0, 1), but they are {prob} and {spurious}."
            )
        self.noise, self.max_offset = noise, max_offset
        self.logit = nn.Parameter(torch.tensor(prob).logit()) if prob < 1 else None
        self.spurious_logit = nn.Parameter(torch.tensor(spurious).logit()) if spurious else None

    @property
    def prob(self) -> Tensor:
        return torch.ones_like(self.noise.log_scale) if self.logit is None else self.logit.sigmoid()

    def reports(self, times: Tensor, counts: Tensor | None, labels: Tensor, at_end: bool = False) -> Reports:
        """``labels`` flags the segment labels whose boundary can be reported."""
        spurious = None if self.spurious_logit is None else self.spurious_logit.sigmoid().expand(labels.shape)
        return Reports(
            times,
            self.noise.distribution(),
            self.prob * labels,
            "end" if at_end else "start",
            counts,
            self.max_offset,
            spurious,
        )
