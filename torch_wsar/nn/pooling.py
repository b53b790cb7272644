"""Pool a bag of sensors: ``[batch, sensors, features]`` and who is ``present``, to ``[batch, features]``."""

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import NEVER

POOLINGS = ("mean", "geometric", "max", "minimax", "midpoint")


def _presence(instances: Tensor, present: Tensor | None) -> Tensor:
    return torch.ones_like(instances[..., :1], dtype=torch.bool) if present is None else present[..., None]


def pool(instances: Tensor, present: Tensor | None, method: str) -> Tensor:
    """Summarise the instances that are present. A bag with none gives zeros.

    ``"geometric"`` is the geometric mean of the magnitudes, with the sign of the mean, so that it
    is defined for negative features. ``"minimax"`` joins the minima and maxima; ``"midpoint"``
    averages them, and is what Weka calls the geometric centre.
    """
    if method not in POOLINGS:
        raise ValueError(f"The pooling must be one of {POOLINGS}, not {method!r}.")
    here = _presence(instances, present)
    instances, count = torch.where(here, instances, 0.0), here.sum(1).clamp_min(1)
    mean = instances.sum(1) / count
    if method == "mean":
        return mean
    if method == "geometric":
        return mean.sign() * ((instances.abs().clamp_min(1e-30).log() * here).sum(1) / count).exp()
    low, high = (
        sign * torch.where(here.any(1), torch.where(here, sign * instances, NEVER).amax(1), 0.0)
        for sign in (-1, 1)
    )
    return {"max": high, "minimax": torch.cat([low, high], 1), "midpoint": (low + high) / 2}[method]


class Pooling(nn.Module):
    """One of the fixed poolings of :func:`pool`."""

    def __init__(self, features: int, method: str = "mean") -> None:
        super().__init__()
        self.method, self.out_features = method, pool(torch.zeros(1, 1, features), None, method).shape[1]

    def forward(self, instances: Tensor, present: Tensor | None = None) -> Tensor:
        return pool(instances, present, self.method)


class AttentionPooling(nn.Module):
    """A weighted mean, whose weights a gated network reads from each instance."""

    def __init__(self, features: int, hidden: int = 32) -> None:
        super().__init__()
        self.out_features = features
        self.attend = nn.Sequential(
            nn.Linear(features, 2 * hidden), nn.GLU(), nn.Linear(hidden, 1, bias=False)
        )

    def forward(self, instances: Tensor, present: Tensor | None = None) -> Tensor:
        here = _presence(instances, present)
        instances = torch.where(here, instances, 0.0)
        weights = self.attend(instances).masked_fill(~here & here.any(1, keepdim=True), NEVER).softmax(1)
        return (weights * instances).sum(1)


class SensorBagClassifier(nn.Module):
    """A small network for each sensor, a pooling, and a linear classifier; gives ``[batch, classes]`` logits.

    Args:
        pooling: ``"attention"``, or one of :data:`POOLINGS`.
        sensor_dropout: In training, the chance that a sensor is hidden. One always stays.
    """

    def __init__(
        self,
        sensors: int,
        features: int,
        classes: int,
        width: int = 96,
        pooling: str = "attention",
        sensor_dropout: float = 0.3,
        dropout: float = 0.2,
    ) -> None:
        super().__init__()
        self.sensor_dropout = sensor_dropout
        self.embed = nn.ModuleList(
            nn.Sequential(
                nn.Dropout(dropout),
                nn.Linear(features, width),
                nn.GELU(),
                nn.Dropout(dropout),
                nn.Linear(width, width),
                nn.LayerNorm(width),
            )
            for _ in range(sensors)
        )
        self.pooling = AttentionPooling(width) if pooling == "attention" else Pooling(width, pooling)
        self.classify = nn.Linear(self.pooling.out_features, classes)

    def forward(self, instances: Tensor, present: Tensor | None = None) -> Tensor:
        here = _presence(instances, present)[..., 0]
        if self.training:
            luck = torch.rand(here.shape, device=here.device) * here
            here = here & ((luck > self.sensor_dropout) | (luck == luck.amax(1, keepdim=True)))
        instances = torch.where(here[..., None], instances, 0.0)
        embedded = torch.stack([embed(instances[:, s]) for s, embed in enumerate(self.embed)], 1)
        return self.classify(self.pooling(embedded, here))
