"""A cheap filter's two uses in Adams and Marlin: to augment features, and to rule frames out."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import clear_padding


class FilterAugmentation(nn.Module):
    """An encoder: ``[c * x, (1 - c) * x]``, where c is a logistic filter's verdict on other channels.

    Smooth features (the wrist's, in the paper) would dominate under smooth noise. Reduced to a
    verdict, they only choose which weights the sharp features get. ``fit`` the filter first.
    """

    threshold: Tensor

    def __init__(self, in_channels: int, filter_channels: Sequence[int]) -> None:
        super().__init__()
        self.filtered = list(filter_channels)
        self.kept = [channel for channel in range(in_channels) if channel not in self.filtered]
        if not self.kept or len(self.kept) + len(self.filtered) != in_channels:
            raise ValueError(
                f"filter_channels must be some, but not all, of 0 to {in_channels - 1}; it is "
                f"{self.filtered}."
            )
        self.out_channels = 2 * len(self.kept)
        self.filter = nn.Linear(len(self.filtered), 1).requires_grad_(False)
        self.register_buffer("threshold", torch.tensor(-torch.inf))

    def logits(self, x: Tensor) -> Tensor:
        return self.filter(x[..., self.filtered])[..., 0]

    def fit(self, x: Tensor, labels: Tensor, recall: float = 0.99) -> "FilterAugmentation":
        """Fit on a few labelled ``[frames, channels]``; ``allowed`` then keeps this share of positives."""
        positive = labels.bool()
        if positive.all() or not positive.any():
            raise ValueError("labels must hold both positive and negative frames.")
        optimiser = torch.optim.LBFGS(
            self.filter.requires_grad_().parameters(), max_iter=100, line_search_fn="strong_wolfe"
        )
        balance = (~positive).sum() / positive.sum()

        def loss() -> Tensor:
            optimiser.zero_grad()
            value = nn.functional.binary_cross_entropy_with_logits(
                self.logits(x.detach()), positive.to(x.dtype), pos_weight=balance
            )
            value = value + self.filter.weight.square().sum() / (2 * len(x))
            value.backward()
            return value

        optimiser.step(loss)
        self.filter.requires_grad_(False)
        self.threshold.copy_(self.logits(x.detach())[positive].quantile(1 - recall, interpolation="lower"))
        return self

    def allowed(self, x: Tensor) -> Tensor:
        """``[batch, time]`` the frames that may be events, for a head's ``allowed``."""
        return self.logits(x) >= self.threshold

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = clear_padding(x, lengths)
        verdict, kept = (self.logits(x) > 0)[..., None], x[..., self.kept]
        return torch.cat([kept * verdict, kept * ~verdict], -1)
