"""What the tasks with an encoder share: frames of samples, and long recordings in pieces."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_wsar.data import Recording
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import ConvEncoder
from torch_wsar.tasks.core.augment import Augment, read_rows
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Batch, Task

# A frame of more samples than this is given as its mean and spread alone.
_MOST_STACKED = 12
_CLIP = 6.0
_SAMPLES_AT_ONCE = 1 << 18


def to_frames(x: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """``[batch, samples, channels]`` as frames of features, and which frames have any data."""
    x = x[:, : x.shape[1] // stride * stride].unflatten(1, (-1, stride))
    known = x.isfinite()
    x, count = x.nan_to_num(0.0).clamp(-_CLIP, _CLIP), known.sum(2)
    if stride == 1:
        return x[:, :, 0], (count > 0).any(2)
    mean = x.sum(2) / count.clamp_min(1)
    ripple = (x - mean[:, :, None]) * known
    spread = (ripple.square().sum(2) / count.clamp_min(1)).sqrt()
    parts = [mean, torch.where(count > 0, 0.5 * (spread + 0.01).log() + 1, 0.0)]
    # Small movements are magnified: a posture's sway and a stride differ a hundredfold.
    change = torch.diff(mean, dim=1, prepend=mean[:, :1]) * ((count > 0) & (count.roll(1, 1) > 0))
    parts += [
        2 * small * (small.abs() + 0.02).rsqrt()
        for small in (change, ripple.flatten(2))[: 1 + (stride <= _MOST_STACKED)]
    ]
    return torch.cat(parts, 2), (count > 0).any(2)


def pieces(frames: int, size: int, margin: int, name: str) -> Iterator[tuple[int, int, int, int]]:
    """Cut ``frames`` into pieces to keep, each with the wider range to work it out from."""
    for first in tqdm(range(0, frames, size), name, delay=2, mininterval=1, leave=False):
        last = min(frames, first + size)
        yield max(0, first - margin), first, last, min(frames, last + margin)


class NeuralTask(Task):
    """Standardised samples are grouped into frames, and an encoder turns those into features.

    Args:
        encoder: Takes the number of input features and returns the encoder.
        frame_rate: Frames a second, as near as whole samples allow.
        context: Frames on either side of a training example that the encoder also sees.
        augment: The fields of :class:`Augment`.
    """

    def __init__(
        self,
        schema: Schema,
        encoder: Callable[[int], nn.Module] = ConvEncoder,
        frame_rate: float = 10.0,
        context: int = 0,
        augment: Mapping[str, Any] | None = None,
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        if not frame_rate > 0:
            raise ValueError(f"model.frame_rate must be positive, not {frame_rate}.")
        self.stride = max(1, round(schema.rate / frame_rate))
        self.context = context
        self.augment = Augment(**augment or {})
        self.frame_seconds = self.stride / schema.rate
        inputs = to_frames(torch.zeros(1, self.stride, len(schema.channels)), self.stride)[0].shape[2]
        self.encoder = encoder(inputs)
        if not isinstance(getattr(self.encoder, "out_channels", None), int):
            raise ValueError(
                f"The encoder {type(self.encoder).__name__} needs an integer attribute out_channels."
            )
        self.features: int = self.encoder.out_channels  # type: ignore[assignment]

    def signal(
        self, recording: Recording, first: int, frames: int, speed: float, rng: np.random.Generator | None
    ) -> dict[str, Array]:
        """The part of a drawn example that :meth:`encode` reads."""
        rows = read_rows(
            recording.values,
            first - speed * self.context * self.stride,
            (frames + 2 * self.context) * self.stride,
            speed,
        )
        return {"x": self.augment.apply(rows, self.schema, rng), "length": np.array(frames)}

    def encode(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Features and the mask of frames with data, without the context."""
        frames, observed = to_frames(batch["x"], self.stride)
        features = self.encoder(frames, batch["length"] + 2 * self.context)
        inner = slice(self.context, frames.shape[1] - self.context)
        if features.shape[:2] != frames.shape[:2]:
            raise ValueError(
                f"The encoder turned {list(frames.shape)} into {list(features.shape)}, but must keep "
                "batch and time."
            )
        return features[:, inner], observed[:, inner]

    def frame_times(self, recording: Recording) -> Array:
        return np.asarray(recording.times[:: self.stride])

    def score_recording(
        self, recording: Recording, score: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Array]:
        """``score`` of the features at every frame, and which frames have data."""
        count, scores, masks = len(self.frame_times(recording)), [], []
        for low, first, last, high in pieces(
            count, max(1024, _SAMPLES_AT_ONCE // self.stride), 256, f"Encoding {recording.name}"
        ):
            drawn = self.signal(recording, low * self.stride, high - low, 1.0, None)
            features, observed = self.encode(
                {key: torch.from_numpy(value)[None].to(self.device) for key, value in drawn.items()}
            )
            scores.append(score(features[:, first - low : last - low])[0].cpu())
            masks.append(observed[0, first - low : last - low].cpu())
        return torch.cat(scores), torch.cat(masks).numpy()
