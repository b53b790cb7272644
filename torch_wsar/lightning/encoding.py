"""Run any encoder, and work out which of its frames belong to each sequence."""

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from torch_wsar.functional.logspace import frame_mask


class Frames(NamedTuple):
    values: Tensor  #: [batch, frames, ...] an encoder's features, or a head's scores.
    lengths: Tensor  #: [batch] in frames.
    observed: Tensor  #: [batch, frames] true inside a sequence, where some sample is not missing.
    stride: float  #: Samples in a frame.
    samples: int = 0  #: In all of them, with the padding.

    def without(self, margin: int) -> "Frames":
        """Less this many frames at both ends of each sequence."""
        inner, lengths = slice(margin, self.values.shape[1] - margin), self.lengths - 2 * margin
        observed = self.observed[:, inner]
        observed = observed & frame_mask(lengths, observed.shape[1])
        samples = self.samples - round(2 * margin * self.stride)
        return Frames(self.values[:, inner], lengths, observed, self.stride, samples)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Afterwards each layer has the mode that it had."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


def _takes_lengths(module: nn.Module) -> bool:
    compiled_from = getattr(module, "_orig_mod", module)
    return "lengths" in inspect.signature(compiled_from.forward).parameters


def _stride(samples: int, frames: int) -> float:
    """A whole number if one explains the frames, however the encoder rounds its last one."""
    whole = max(1, round(samples / frames))
    return whole if abs(samples / whole - frames) < 1 else samples / frames


def _shortened(lengths: Tensor, samples: int, frames: int) -> Tensor:
    """Each sequence keeps the frames that begin inside it."""
    return (lengths / _stride(samples, frames) - 1e-4).ceil().long().clamp(1, frames)


def _reads_missing(encoder: nn.Module) -> bool:
    return any(getattr(layer, "reads_missing", False) for layer in encoder.modules())


def _call(encoder: nn.Module, x: Tensor, lengths: Tensor) -> Tensor:
    if _takes_lengths(encoder):
        return encoder(x, lengths=lengths)
    if type(encoder) is not nn.Sequential or not (
        any(map(_takes_lengths, encoder)) or _reads_missing(encoder)
    ):
        return encoder(x)
    samples = x.shape[1]
    last_reader = max((place for place, layer in enumerate(encoder) if _reads_missing(layer)), default=None)
    for place, layer in enumerate(encoder):  # Sequential itself would not pass the lengths on.
        options = {"lengths": _shortened(lengths, samples, x.shape[1])} if _takes_lengths(layer) else {}
        x = layer(x, **options)
        if place == last_reader and place < len(encoder) - 1:  # Such as Magnitudes, which leaves them NaN.
            x = x.masked_fill(x.isnan(), 0.0)
    return x


def _in_windows(encoder: nn.Module, x: Tensor, lengths: Tensor, window: int) -> Tensor:
    """Pieces of exactly ``window`` inputs overlap by half, and each frame is taken from the middle of one."""

    def run(first: int) -> Tensor:
        piece = x[:, first : first + window]
        piece = nn.functional.pad(piece, (0, 0, 0, window - piece.shape[1]))
        return run_encoder(encoder, piece, (lengths - first).clamp(1, window))

    pieces = [run(0)]
    size = pieces[0].shape[1]
    stride, hop = window / size, max(1, size // 2)
    frames = max(1, math.ceil(x.shape[1] / stride - 1e-4))
    pieces += [run(round(first * stride)) for first in range(hop, frames - size + hop, hop)]
    low = (size - hop) // 2
    middles = [piece[:, low : low + hop] for piece in pieces]
    return torch.cat([pieces[0][:, :low], *middles, pieces[-1][:, low + hop :]], 1)[:, :frames]


def run_encoder(encoder: nn.Module, x: Tensor, lengths: Tensor, window: int | None = None) -> Tensor:
    """``[batch, frames, features]``. Padding and missing samples become zero, unless it reads NaN."""
    if window is not None:
        return _in_windows(encoder, x, lengths, window)
    inside = frame_mask(lengths, x.shape[1])[..., None]
    if _reads_missing(encoder):
        x = torch.where(inside, x, torch.nan)
    else:
        x = torch.where(inside & x.isfinite(), x, 0.0)
    features = _call(encoder, x, lengths)
    if not isinstance(features, Tensor) or features.dim() != 3 or len(features) != len(x):
        found = list(features.shape) if isinstance(features, Tensor) else f"a {type(features).__name__}"
        raise ValueError(
            f"The encoder {type(encoder).__name__} turned {list(x.shape)} into {found}, but must turn "
            "[batch, samples, channels] into [batch, frames, features]."
        )
    return features


class Framed(nn.Module):
    """A front end and a ``network`` as one encoder, with exactly one frame for every ``stride`` samples.

    Args:
        grouped: The samples in one of the front end's frames.
        pooled: The network's frames that are averaged into one.
        noise: The deviation of what is added to the network's inputs in training.
        window: The inputs that the network takes at once, if that is fixed.
    """

    reads_missing = True

    def __init__(
        self,
        front_end: nn.Module,
        network: nn.Module,
        grouped: int,
        pooled: int,
        stride: int,
        noise: float,
        window: int | None,
    ) -> None:
        super().__init__()
        self.front_end, self.network, self.noise, self.window = front_end, network, noise, window
        self.grouped, self.pooled, self.stride = grouped, pooled, stride

    def features(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        """From the front end's frames."""
        if self.training and self.noise:
            inputs = inputs + self.noise * torch.randn_like(inputs)
        features = run_encoder(self.network, inputs, lengths, self.window)
        return features if self.pooled == 1 else avg_pool1d(features.mT, self.pooled, ceil_mode=True).mT

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        features = self.features(self.front_end(x), (lengths // self.grouped).clamp_min(1))
        frames, found = max(1, x.shape[1] // self.stride), features.shape[1]
        if found == frames:
            return features
        # A network that does not pad loses some at each end.
        index = torch.arange(frames, device=x.device) - max(0, (frames - found) // 2)
        return features[:, index.clamp(0, found - 1)]


def observed_frames(x: Tensor, lengths: Tensor, frames: int, stride: float) -> Tensor:
    """``[batch, frames]`` true where a frame covers a sample that is not missing."""
    known = x.isfinite().any(2) & frame_mask(lengths, x.shape[1])
    so_far = nn.functional.pad(known.cumsum(1), (1, 0))
    edges = torch.arange(frames + 1, device=x.device) * stride
    first = edges[:-1].long().clamp(max=x.shape[1] - 1)
    last = edges[1:].ceil().long().clamp(max=x.shape[1])
    return so_far[:, last] > so_far[:, first]


def encode(encoder: nn.Module, x: Tensor, lengths: Tensor | None, window: int | None = None) -> Frames:
    """``lengths`` counts samples."""
    batch, samples = x.shape[:2]
    if lengths is None:
        lengths = torch.full((batch,), samples, device=x.device)
    features = run_encoder(encoder, x, lengths, window)
    frames = features.shape[1]
    stride, kept = _stride(samples, frames), _shortened(lengths, samples, frames)
    if isinstance(encoder, Framed):
        stride, kept = encoder.stride, (lengths // encoder.stride).clamp_min(1)
    observed = observed_frames(x, lengths, frames, stride) & frame_mask(kept, frames)
    return Frames(features, kept, observed, stride, samples)


def on_frames(values: Tensor, frames: Frames) -> Tensor:
    """``[batch, time, ...]`` values, given for each frame or sample, at the middle of each frame."""
    count, samples = frames.values.shape[1], frames.samples
    if values.shape[1] == count:
        return values
    middles = (torch.arange(count, device=values.device) + 0.5) * frames.stride
    places = middles / _stride(samples, values.shape[1])
    # A last frame that is not full would otherwise be read from the padding.
    last = (frames.lengths[:, None] - 1) * frames.stride / _stride(samples, values.shape[1])
    places = torch.where(frame_mask(frames.lengths - 1, count), places, last)
    sequence = torch.arange(len(values), device=values.device)[:, None]
    return values[sequence, places.long().clamp(max=values.shape[1] - 1)]
