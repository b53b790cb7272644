"""Encoders: ``[batch, time, in_channels]`` to ``[batch, time, out_channels]``.

Each respects ``lengths``: a sequence gives the same output alone as in a padded batch, whatever
the padding holds.
"""

import torch
from torch import Tensor, nn

from torch_wsar.functional.logspace import clear_padding, frame_mask


class IdentityEncoder(nn.Module):
    """Passes features through, so that a head's own linear layer is the whole model."""

    def __init__(self, in_channels: int) -> None:
        super().__init__()
        self.out_channels = in_channels
        self.arguments: dict[
            str, float
        ] = {}  #: Those after the first, from which a checkpoint builds it again.

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return clear_padding(x, lengths)


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int, dropout: float, causal: bool) -> None:
        super().__init__()
        self.norm, self.dropout = nn.LayerNorm(width), dropout
        # Two-dimensional, because only that has a fast path for channels stored last, as they are here.
        self.mix = nn.Conv2d(
            width, width, (1, 3), padding=(0, dilation * (1 + causal)), dilation=(1, dilation)
        )

    def forward(self, x: Tensor, mask: Tensor | float) -> Tensor:
        out = self.mix((self.norm(x) * mask).transpose(1, 2)[:, :, None])[:, :, 0].transpose(1, 2)[
            :, : x.shape[1]
        ]
        kept = nn.functional.dropout(x.new_ones(x.shape[0], 1, x.shape[2]), self.dropout, self.training)
        return torch.addcmul(x, out.relu(), kept)


class ConvEncoder(nn.Module):
    """Residual temporal convolutions of three taps, with dilations 1, 2, 4 and so on.

    Args:
        levels: How often the dilation doubles. One stack sees ``2 ** levels - 1`` frames each way.
        stacks: How often that series of layers is repeated.
        dropout: The share of channels dropped, for a whole sequence at a time.
        causal: Look only at the past (twice as far), as a live stream needs.
    """

    def __init__(
        self,
        in_channels: int,
        width: int = 48,
        levels: int = 5,
        stacks: int = 1,
        dropout: float = 0.1,
        causal: bool = False,
    ) -> None:
        super().__init__()
        self.out_channels = width
        self.arguments = {
            "width": width,
            "levels": levels,
            "stacks": stacks,
            "dropout": dropout,
            "causal": causal,
        }
        #: The furthest frame that an output depends on.
        self.reach = stacks * (2**levels - 1) * (1 + causal)
        self.enter, self.norm = nn.Linear(in_channels, width), nn.LayerNorm(width)
        self.blocks = nn.ModuleList(
            _Block(width, 2**level, dropout, causal) for _ in range(stacks) for level in range(levels)
        )

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = self.enter(clear_padding(x, lengths))
        mask = 1.0 if lengths is None else frame_mask(lengths.to(x.device), x.shape[1])[..., None].to(x.dtype)
        for block in self.blocks:
            x = block(x, mask)
        return self.norm(x) * mask


class RecurrentEncoder(nn.Module):
    """LSTM layers. The backward direction starts at each sequence's own end."""

    def __init__(
        self, in_channels: int, width: int = 48, layers: int = 1, bidirectional: bool = True
    ) -> None:
        super().__init__()
        directions = 2 if bidirectional else 1
        self.out_channels = width * directions
        self.arguments = {"width": width, "layers": layers, "bidirectional": bidirectional}
        self.layers = nn.ModuleList(
            nn.ModuleList(
                nn.LSTM(self.out_channels if i else in_channels, width, batch_first=True)
                for _ in range(directions)
            )
            for i in range(layers)
        )

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if x.is_cpu and torch.is_autocast_enabled("cpu"):  # Many CPUs have no LSTM in half precision.
            with torch.autocast("cpu", enabled=False):
                return self(x.to(next(self.parameters())), lengths)
        frame = torch.arange(x.shape[1], device=x.device)
        ends = (
            torch.full((x.shape[0], 1), x.shape[1], device=x.device)
            if lengths is None
            else lengths.to(x.device)[:, None]
        )
        mirror = torch.where(frame < ends, ends - 1 - frame, frame)[..., None]

        def mirrored(values: Tensor) -> Tensor:
            return values.gather(1, mirror.expand_as(values))

        x = clear_padding(x, lengths)
        for layer in self.layers:
            ahead, *behind = layer.children()
            x = torch.cat([ahead(x)[0], *(mirrored(back(mirrored(x))[0]) for back in behind)], 2)
        return clear_padding(x, lengths)
