"""How samples become frames: the front end, and what an encoder does to the time axis."""

from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_wsar.lightning.encoding import run_encoder
from torch_wsar.nn import FrameFeatures, Magnitudes
from torch_wsar.tasks.core.logarithms import Logarithms
from torch_wsar.tasks.core.schema import Schema

#: An encoder, or a function that makes one from its number of input features.
Encoder = nn.Module | Callable[[int], nn.Module]
# An encoder is tried on this many inputs, and on up to twice as many to find its stride.
_PROBE = 512


class Framing(NamedTuple):
    front_end: nn.Sequential  #: Empty if the encoder takes the samples themselves.
    grouped: int  #: Samples in one of the front end's frames.
    encoder: nn.Module
    features: int
    stride: int  #: Samples in one of the encoder's output frames.


@torch.no_grad()
def _probe(encoder: nn.Module, inputs: int, window: int | None) -> tuple[int, int]:
    """The encoder's output features, and its inputs for each output frame."""

    def run(size: int) -> Tensor:
        return run_encoder(encoder, torch.zeros(1, size, inputs), torch.tensor([size]), window)

    def next_frame_at(size: int) -> int:
        sizes = range(size, size + _PROBE)
        return size + bisect_right(sizes, run(size).shape[1], key=lambda more: run(more).shape[1])

    modes = {layer: layer.training for layer in encoder.modules()}
    encoder.eval()
    try:
        _, frames, features = run(_PROBE).shape
        if frames == _PROBE:
            return features, 1
        if frames > _PROBE or run(2 * _PROBE).shape[1] == frames:
            raise ValueError(
                f"The encoder {type(encoder).__name__} turns {_PROBE} inputs into {frames} frames, but must "
                f"give one frame for every 1 to {_PROBE} inputs."
            )
        first = next_frame_at(_PROBE)
        return features, next_frame_at(first) - first
    except RuntimeError as error:
        raise ValueError(
            f"The encoder {type(encoder).__name__} fails on [batch, time, {inputs}]: {error} With "
            "model.front_end=samples it is given the channels themselves, and with frames their features."
        ) from error
    finally:
        for layer, training in modes.items():
            layer.training = training


def make_framing(
    schema: Schema,
    encoder: Encoder,
    front_end: str,
    frame_rate: float,
    more_channels: Magnitudes | Logarithms | None,
    encoder_inputs: Callable[[int], int] | None = None,
    window: int | None = None,
) -> Framing:
    if front_end not in ("frames", "samples"):
        raise ValueError(f"model.front_end must be frames or samples, not {front_end!r}.")
    if not frame_rate > 0:
        raise ValueError(f"model.frame_rate must be positive, not {frame_rate}.")
    front, inputs, grouped = nn.Sequential(), len(schema.channels), 1
    if front_end == "frames":
        if more_channels is not None:
            front.append(more_channels)
            inputs = more_channels.out_channels
        grouped = max(1, round(schema.rate / frame_rate))
        features = FrameFeatures(inputs, grouped)
        front.append(features)
        inputs = features.out_channels
    if encoder_inputs is not None:
        inputs = encoder_inputs(inputs)
    if not isinstance(encoder, nn.Module):
        encoder = encoder(inputs)
    outputs, thinned = _probe(encoder, inputs, window)
    return Framing(front, grouped, encoder, outputs, grouped * thinned)


def centred(features: Tensor, frames: int) -> Tensor:
    """Exactly ``frames`` of them. An encoder that does not pad loses some at each end."""
    lost = frames - features.shape[1]
    if lost == 0:
        return features
    index = torch.arange(frames, device=features.device) - max(0, lost // 2)
    return features[:, index.clamp(0, features.shape[1] - 1)]
