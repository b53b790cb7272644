"""The base of the data sets: stretches of recordings, with random changes that leave their labels true."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch.utils.data import Dataset

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.data.signals.windows import sensor_columns
from torch_wsar.tasks.core.framing import Framing
from torch_wsar.tasks.core.schema import Schema


class Example(NamedTuple):
    """Rows ``first`` to ``last`` of a recording, and what is known about them."""

    recording: Recording
    first: int
    last: int
    target: Any


class Draw(NamedTuple):
    place: int
    seed: tuple[int, int] | None  #: Of its augmentation, if it has any.
    weight: float = 1.0


def bags_with_data(recording: Recording, labels: Sequence[Label], shortest: int = 1) -> list[Example]:
    """The bags that have at least this many rows, and some data. Each one's target is its label."""
    bags = []
    for label in (label for label in labels if label.layout == "bags"):
        first, last = recording.index(label.start), recording.index(label.end)
        if last - first >= shortest and np.isfinite(recording.values[first:last]).any():
            bags.append(Example(recording, first, last, label))
    return bags


def bag_frames(bag: Example, stride: int) -> slice:
    first = bag.first // stride
    return slice(first, max(first + 1, round(bag.last / stride)))


def read_rows(values: Array, first: float, count: int, speed: float = 1.0) -> Array:
    """``count`` rows from ``first`` on, ``speed`` apart, interpolated; NaN outside the array."""
    places = first + speed * np.arange(count)
    below = np.floor(places).astype(np.int64)
    rows = values.take(below, 0, mode="clip")
    if speed != 1 or first % 1:
        share = (places - below).astype(np.float32)[:, None]
        rows = rows + (values.take(below + 1, 0, mode="clip") - rows) * share.repeat(values.shape[1], 1)
    rows = rows.astype(np.result_type(rows, np.float32), copy=False)
    rows[(places < 0) | (places >= len(values))] = np.nan
    return rows


def _levels(x: Array) -> Array:
    """Each channel's mean. A product with ones is far quicker than NumPy's sum down so few columns."""
    ones, present = np.ones(len(x), np.float32), np.isfinite(x)
    if present.all():
        return np.asarray(ones @ x / max(len(x), 1))
    return np.asarray(ones @ np.where(present, x, 0) / np.maximum(ones @ present, 1))


class Examples(Dataset[dict[str, Any]]):
    """Examples for ``collate`` and a module, with their ``recording`` and ``subject``. It calls no model."""

    #: Whether it is augmented. Switch that off to validate or test on it.
    augmented = True
    #: On the command line: the epochs, the steps in each, and the frames in each of those.
    epochs, steps, batch_frames = 1, 50, 2000

    def __init__(self, corpus: Corpus, schema: Schema, framing: Framing, examples: list[Example]) -> None:
        self.corpus, self.schema, self.framing, self.examples = corpus, schema, framing, examples
        self.stride = framing.stride

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, key: int | Draw) -> dict[str, Any]:
        if not isinstance(key, Draw):
            key = Draw(key, (0, int(torch.randint(2**62, ()))) if self.augmented else None)
        example = self.examples[key.place]
        drawn, name = self.draw(example, key.seed and np.random.default_rng(key.seed)), example.recording.name
        return drawn | {
            "weight": np.float32(key.weight),
            "recording": name,
            "subject": self.corpus.groups[name],
        }

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        raise NotImplementedError

    def frames_in(self, example: Example) -> float:
        return (example.last - example.first) / self.stride

    @property
    def max_steps(self) -> int:
        return self.epochs * self.steps

    @property
    def batch_size(self) -> int:
        frames = np.mean([self.frames_in(example) for example in self.examples])
        return int(np.clip(round(self.batch_frames / frames), 2, 1024))

    def epoch_batches(self, seed: int, epoch: int) -> list[list[int]] | None:
        """For a module that remembers its batches, the places in those that begin an epoch."""
        return None

    def speed(self, rng: np.random.Generator | None) -> float:
        return (
            1.0
            if rng is None
            else float(np.exp(np.clip(rng.normal(), -2, 2) * self.framing.augment["stretch"]))
        )

    def _altered(self, x: Array, rng: np.random.Generator) -> Array:
        """Raw values in, standardised out."""
        amounts, channels = self.framing.augment, self.schema.channels
        gain = np.float32(np.exp(rng.normal(0, amounts["gain"])))
        x = gain * x + (1 - gain) * _levels(x)
        if amounts["mirror"] and rng.random() < 0.5:
            x[:, [channels.index(channel) for channel in amounts["mirror"]]] *= -1
        if amounts["rotation"]:
            turn = Rotation.from_rotvec(rng.normal(0, amounts["rotation"], 3), degrees=True).as_matrix()
            for columns in sensor_columns(tuple(channels)):
                x[:, columns] = x[:, columns] @ turn.astype(np.float32)
        return self.schema.standardise(x) + np.float32(amounts["offset"]) * rng.standard_normal(
            len(channels), np.float32
        )

    def signal(
        self, recording: Recording, first: int, frames: int, speed: float, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """So many frames from the row ``first`` on, with the encoder's context on either side."""
        margin = self.framing.context * self.stride
        rows = read_rows(recording.values, first - speed * margin, frames * self.stride + 2 * margin, speed)
        x = self.schema.standardise(rows) if rng is None else self._altered(rows.astype(np.float32), rng)
        return {"x": x, "margin": margin} if margin else {"x": x}
