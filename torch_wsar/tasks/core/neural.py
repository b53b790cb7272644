"""What the tasks with an encoder share: drawn signals, and long recordings in pieces."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.arrays import Array
from torch_wsar.data import Recording
from torch_wsar.functional.devices import like
from torch_wsar.functional.logspace import frame_mask
from torch_wsar.lightning.encoding import Frames, observed_frames, run_encoder
from torch_wsar.lightning.learner import Batch
from torch_wsar.lightning.module import WeakModule
from torch_wsar.nn import ConvEncoder, Magnitudes
from torch_wsar.tasks.core.augment import Augment, read_rows
from torch_wsar.tasks.core.framing import Encoder, centred, make_framing
from torch_wsar.tasks.core.hosting import encoder_like
from torch_wsar.tasks.core.logarithms import Logarithms
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Task

# A long recording is encoded in pieces of this many samples, or frames if that is more, each with
# a margin of frames that is wider than an encoder usually sees.
_SAMPLES_AT_ONCE, _FRAMES_AT_ONCE, _MARGIN = 1 << 18, 1024, 256
_SHARED_OPTIONS = ("front_end", "frame_rate", "context", "augment")


def pieces(frames: int, size: int, margin: int, name: str) -> Iterator[tuple[int, int, int, int]]:
    """Cut ``frames`` into pieces to keep, each with the wider range to work it out from."""
    for first in tqdm(range(0, frames, size), name, delay=2, mininterval=1, leave=False):
        last = min(frames, first + size)
        yield max(0, first - margin), first, last, min(frames, last + margin)


def gaps_as_zero(scores: Tensor) -> Tensor:
    """A frame with no data scores nothing. What is ruled out stays so."""
    return scores.masked_fill(scores.isnan(), 0.0)


def with_defaults(options: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
    """The options of :class:`NeuralTask`, with those that are not given taken from a model's config."""
    return {key: config[key] for key in _SHARED_OPTIONS} | dict(options)


class NeuralTask(Task, WeakModule):
    """A Lightning module of ``torch_wsar.lightning`` that also reads a corpus.

    It takes that module's batches, with standardised ``x``. It also takes those that ``draw``
    makes, which have ``context`` frames on either side and give their ``length`` without them.

    Args:
        encoder: A module, or a function that makes one from its number of input features.
        make_head: Makes the head from the encoder's features and the seconds in a frame.
        front_end: ``"frames"`` puts :class:`FrameFeatures` before the encoder; ``"samples"`` does not.
        frame_rate: Of the front end, in frames a second, as near as whole samples allow.
        context: Frames on either side of a training example that the encoder also sees.
        augment: The fields of :class:`Augment`.
        more_channels: Goes before the frame features.
        encoder_inputs: From the front end's width to the encoder's, for a task that changes it between them.
    """

    supervisions = ("weak", "naive", "full")

    def __init__(
        self,
        schema: Schema,
        encoder: Encoder = ConvEncoder,
        *,
        make_head: Callable[[int, float], Any],
        front_end: str,
        frame_rate: float,
        context: int,
        augment: Mapping[str, Any] | None,
        more_channels: Magnitudes | Logarithms | None = None,
        encoder_inputs: Callable[[int], int] | None = None,
        **base: Any,
    ) -> None:
        framing = make_framing(
            schema, encoder, front_end, frame_rate, more_channels, encoder_inputs, base.get("window")
        )
        frame_seconds = framing.stride / schema.rate
        head = make_head(framing.features, frame_seconds)
        super().__init__(schema, encoder=framing.encoder, head=head, **base)
        self.front_end, self.features, self.stride = framing.front_end, framing.features, framing.stride
        self.frame_seconds, self.context, self._grouped = frame_seconds, context, framing.grouped
        self.augment = Augment(**augment or {})

    def _remember(self, **options: Any) -> None:
        """A task's options are kept in its config."""

    def signal(
        self, recording: Recording, first: int, frames: int, speed: float, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """The part of a drawn example that :meth:`encode` reads."""
        rows = read_rows(
            recording.values,
            first - speed * self.context * self.stride,
            (frames + 2 * self.context) * self.stride,
            speed,
        )
        return {"x": self.augment.apply(rows, self.schema, rng), "length": np.array(frames)}

    def _module_batch(self, drawn: Batch) -> dict[str, Any]:
        """A drawn batch under the keys that the module knows."""
        return dict(drawn)

    def _checked(self, batch: Any, labelled: bool = True) -> Batch:
        if not isinstance(batch, Mapping) or "length" not in batch:
            return super()._checked(batch, labelled)
        renamed = self._module_batch(batch)
        length = renamed.pop("length")
        return {**super()._checked(renamed, labelled), "length": length}

    def _features(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        """From the front end's frames."""
        if self.training and self.augment.noise:
            inputs = inputs + self.augment.noise * torch.randn_like(inputs)
        return run_encoder(self.encoder, inputs, lengths, self.window)

    def _samples_at_once(self) -> int | None:
        return self.window and self.window * self._grouped

    def _encode(self, batch: Batch) -> Frames:
        x, margin = batch["x"], 0
        frames = max(1, x.shape[1] // self.stride)
        if "length" in batch:
            lengths = batch["length"]
            if frames >= int(lengths.max()) + 2 * self.context:
                margin = self.context
            samples = (lengths + 2 * margin) * self.stride
        else:
            samples = batch.get("lengths", torch.full((len(x),), x.shape[1], device=x.device))
            lengths = (samples // self.stride).clamp_min(1)
        inputs = self.front_end(torch.where(frame_mask(samples, x.shape[1])[..., None], x, torch.nan))
        features = self._features(inputs, (samples // self._grouped).clamp_min(1))
        inner = slice(margin, frames - margin)
        observed = observed_frames(x, samples, frames, self.stride)[:, inner]
        observed = observed & frame_mask(lengths, observed.shape[1])
        return Frames(centred(features, frames)[:, inner], lengths, observed, self.stride)

    def encode(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Features and the mask of frames with data, without the context."""
        features = self._encode(batch)
        return features.values, features.observed

    def frame_times(self, recording: Recording) -> Array:
        return np.array(recording.times[:: self.stride])  # A view would keep a cached recording in memory.

    def score_recording(
        self, recording: Recording, score: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Array]:
        """``score`` of the features at every frame, and which frames have data."""
        count, scores, masks = len(self.frame_times(recording)), [], []
        size = max(_FRAMES_AT_ONCE, _SAMPLES_AT_ONCE // self.stride)
        for low, first, last, high in pieces(count, size, _MARGIN, f"Encoding {recording.name}"):
            drawn = self.signal(recording, low * self.stride, high - low, 1.0, None)
            x = like(torch.from_numpy(drawn["x"])[None], encoder_like(self))
            features, observed = self.encode({"x": x, "length": torch.tensor([high - low], device=x.device)})
            kept = features[:, first - low : last - low].to(self.device).to(self.dtype)
            scores.append(score(kept)[0].cpu())
            masks.append(observed[0, first - low : last - low].cpu())
        return torch.cat(scores), torch.cat(masks).numpy()

    def _frame_scores(self, features: Tensor) -> Tensor:
        """For a task with ``heads``: their scores side by side."""
        heads: Any = self.heads
        return torch.cat([head.scores(features) for head in heads], 2)

    def _scores_of_heads(self, recording: Recording) -> Tensor:
        """``[frames, scores]``; NaN where there is no data."""
        scores, observed = self.score_recording(recording, self._frame_scores)
        scores[~observed] = torch.nan
        return scores
