"""Your own encoder, from a Hydra config. With this folder on PYTHONPATH:

wsar-train --config-dir examples/configs encoder=frame_network
wsar-predict checkpoint=... input=... trust=true
"""

from torch import Tensor, nn


class FrameNetwork(nn.Module):
    """It is given the number of input features."""

    def __init__(self, in_channels: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(in_channels, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
