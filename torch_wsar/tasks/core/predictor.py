"""A model as it is stored: its schema, its settings and its weights, and what it says of a recording."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import Label, Problem, Recording
from torch_wsar.fit.clocks.prior import Offset
from torch_wsar.functional.devices import like
from torch_wsar.lightning.decoding import hosted
from torch_wsar.lightning.encoding import Frames, encode
from torch_wsar.tasks.core.examples import read_rows
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema

# A long recording is encoded in pieces of this many samples, or frames if that is more, each with
# a margin of frames that is wider than an encoder usually sees.
_SAMPLES_AT_ONCE, _FRAMES_AT_ONCE, MARGIN = 1 << 18, 1024, 256


class Predictor(nn.Module):
    #: Whether ``predict`` makes use of weak labels.
    conditions = False

    def __init__(self, settings: Any, schema: Schema) -> None:
        super().__init__()
        self.settings, self.schema = settings, schema
        self.config: dict[str, Any] = {}  #: Of the run that trained it.
        self.history: dict[str, list[float]] = {}  #: Each epoch's losses and validation metrics.
        self.figures: dict[str, float] = {}  #: What training found out about the labels.
        self.record: dict[str, Any] = {}  #: Versions, and counts of the data in each fold.
        self.source = ""  #: The file that it was loaded from, with the start of its SHA-256.

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        """For a recording with the schema's channels and rate, given any weak labels."""
        raise NotImplementedError

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        """What is wrong with labels that are given at prediction."""
        return []

    def clock_offset(
        self, recording: Recording, labels: Sequence[Label], scores: Tensor | None = None
    ) -> Offset | None:
        """How far the labels' clock is off, if it can tell. ``scores`` are a prediction's."""
        return None


class EstimatorPredictor(Predictor):
    """Keeps a scikit-learn ``estimator`` in the state dict, as a tensor of skops's bytes."""

    estimator: Any = None

    def get_extra_state(self) -> Tensor:
        from torch_wsar.estimators.storage import to_bytes  # Other models need not wait for scikit-learn.

        return torch.frombuffer(bytearray(to_bytes(self.estimator)), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        from torch_wsar.estimators.storage import from_bytes

        self.estimator = from_bytes(state.numpy().tobytes())


class NeuralPredictor(Predictor):
    """Its ``module`` encodes wherever it is. Decoding runs on the CPU in float32."""

    conditions = True

    def __init__(self, settings: Any, schema: Schema, module: Any) -> None:
        super().__init__(settings, schema)
        self.module, self.stride = module, settings.framing.stride
        self.step = self.stride / schema.rate  #: The seconds in a frame.

    @property
    def encoder(self) -> nn.Module:
        """Without the front end."""
        return self.module.encoder.network

    @property
    def encoder_config(self) -> dict[str, Any]:
        """One of this library's has all its arguments there, so that no later default changes it."""
        network: Any = self.encoder
        if type(network).__module__ not in ("torch_wsar.nn.encoders", "torch_wsar.nn.windows"):
            return dict(self.config["encoder"])
        return {"_target_": f"torch_wsar.nn.{type(network).__name__}", **network.arguments}

    @property
    def heads(self) -> Any:
        return hosted(self.module.heads)

    @property
    def head(self) -> Any:
        return hosted(self.module.head)

    def frame_times(self, recording: Recording) -> Array:
        return np.array(recording.times[:: self.stride])  # A view would keep a cached recording in memory.

    def encoded(self, recording: Recording, score: Callable[[Frames], Tensor]) -> Tensor:
        """``[frames, scores]``: ``score`` of the features, and NaN where there is no data."""
        count, context, parts = -(-len(recording.times) // self.stride), self.settings.framing.context, []
        size = max(_FRAMES_AT_ONCE, _SAMPLES_AT_ONCE // self.stride)
        for low, first, last, high in pieces(count, size, MARGIN, f"Encoding {recording.name}"):
            rows = read_rows(
                recording.values, (low - context) * self.stride, (high - low + 2 * context) * self.stride
            )
            x = like(torch.from_numpy(self.schema.standardise(rows))[None], next(self.module.parameters()))
            frames, kept = (
                encode(self.module.encoder, x, None),
                slice(first - low + context, last - low + context),
            )
            frames = frames._replace(
                values=frames.values[:, kept].cpu().float(), observed=frames.observed[:, kept].cpu()
            )
            parts.append(score(frames)[0].masked_fill(~frames.observed[0, :, None], torch.nan))
        return torch.cat(parts)


def gaps_as_zero(scores: Tensor) -> Tensor:
    """A frame with no data scores nothing. What is ruled out stays so."""
    return scores.masked_fill(scores.isnan(), 0.0)
