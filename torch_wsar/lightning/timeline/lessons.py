"""The sequences that a timeline remembers, what each of their frames is taught, and crops of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.functional.logspace import frame_mask
from torch_wsar.lightning.batches import Batch
from torch_wsar.lightning.encoding import Frames


def samples_in(batch: Batch) -> Tensor:
    x = batch["x"]
    return (
        batch["lengths"].long() if "lengths" in batch else torch.full((len(x),), x.shape[1], device=x.device)
    )


class Memory:
    """The batches of one epoch; or of the latest part of it, if it has more than ``most`` samples."""

    def __init__(self) -> None:
        self.most = float("inf")
        self.batches: list[list[Batch]] = [[], []]
        self.sizes = [0, 0]

    def turn(self) -> None:
        if self.batches[0]:
            self.batches, self.sizes = [[], self.batches[0]], [0, self.sizes[0]]

    def add(self, batches: Sequence[Batch]) -> None:
        if batches and self.sizes[0] >= self.most:
            self.turn()
        self.batches[0] += batches
        self.sizes[0] += sum(int(samples_in(batch).sum()) for batch in batches)

    @property
    def size(self) -> int:
        """The samples that it recalls."""
        return self.sizes[self.sizes[0] < min(self.sizes[1], self.most)]

    def recall(self) -> list[Batch]:
        """The epoch before, until the present one has brought as much."""
        return self.batches[self.sizes[0] < min(self.sizes[1], self.most)]


class Crops(NamedTuple):
    x: Tensor  #: [crops, samples, channels]
    lengths: Tensor  #: [crops] in samples.
    sequences: Tensor  #: [crops] which each is from,
    firsts: Tensor  #: at which of its samples it begins,
    speeds: Tensor  #: and how many of those pass in one of its own.


class Lessons:
    """Each batch's ``taught`` is ``[sequences, frames, classes]``, and its ``odds`` lack the classes."""

    def __init__(
        self,
        batches: Sequence[Batch],
        frames: Sequence[Frames],
        taught: Sequence[Tensor],
        odds: Sequence[Tensor],
    ) -> None:
        def joined(parts: Sequence[Tensor], lengths: Sequence[Tensor]) -> Tensor:
            return torch.cat(
                [one[frame_mask(own, one.shape[1])] for one, own in zip(parts, lengths, strict=True)]
            )

        samples, lengths = [samples_in(batch) for batch in batches], [one.lengths for one in frames]
        self.x, self.taught = joined([batch["x"] for batch in batches], samples), joined(taught, lengths)
        self.samples, self.frames = torch.cat(samples).cpu(), torch.cat(lengths).cpu()
        self.first_samples, self.first_frames = (one.cumsum(0) - one for one in (self.samples, self.frames))
        self.strides = torch.tensor(
            [float(one.stride) for one in frames for _ in one.lengths], dtype=torch.float64
        )
        self.stride = float(self.strides.median())
        # Each frame keeps a tiny chance, for the case that no labels can be explained.
        odds = [
            own * batch["weight"][:, None] if "weight" in batch else own
            for own, batch in zip(odds, batches, strict=True)
        ]
        self.odds = (joined(odds, lengths).cpu().double() + 1e-12).cumsum(0)
        self.longest = int(self.samples.max())

    def draw(self, count: int, samples: int, stretch: float, generator: torch.Generator) -> Crops:
        middles = torch.searchsorted(
            self.odds, self.odds[-1] * torch.rand(count, generator=generator, dtype=torch.float64)
        )
        sequences = torch.searchsorted(self.first_frames, middles, right=True) - 1
        speeds = (stretch * torch.randn(count, generator=generator, dtype=torch.float64).clamp(-2, 2)).exp()
        whole = self.samples[sequences]
        lengths = (whole / speeds).long().clamp(1, samples)
        middles = (middles - self.first_frames[sequences] + 0.5) * self.strides[sequences]
        firsts = torch.minimum(middles - lengths * speeds / 2, whole - lengths * speeds).clamp_min(0).floor()
        places = torch.minimum(firsts[:, None] + speeds[:, None] * torch.arange(samples), whole[:, None] - 1)
        rows = (self.first_samples[sequences, None] + places).flatten()
        if self.stride == 1 or not stretch:  # A blend of two slow rows is smoother than any real one.
            x = self.x.index_select(0, rows.round().long().to(self.x.device))
        else:
            below, above = (
                self.x.index_select(0, one.long().to(self.x.device)) for one in (rows, rows.ceil())
            )
            x = below.lerp(above, rows.frac()[:, None].to(below.dtype).to(below.device))
        return Crops(x.view(count, samples, -1), lengths.to(x.device), sequences, firsts, speeds)

    def taught_to(self, crops: Crops, frames: Frames, context: int) -> Tensor:
        """``[crops, frames, classes]``; zero within ``context`` frames of where a sequence was cut."""
        own, places = crops.sequences[:, None], torch.arange(frames.values.shape[1])
        middles = crops.firsts[:, None] + crops.speeds[:, None] * (places + 0.5) * frames.stride
        there = torch.minimum((middles / self.strides[own]).long(), self.frames[own] - 1)
        after = frames.lengths.cpu()[:, None] - 1 - places
        inside = (places >= there.clamp(max=context) - 1) & (
            after >= (self.frames[own] - 1 - there).clamp(max=context) - 1
        )
        taught = self.taught[(self.first_frames[own] + there).to(self.taught.device)]
        return taught * inside[..., None].to(taught.device)
