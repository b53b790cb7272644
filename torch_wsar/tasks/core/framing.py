"""How samples become frames: the front end, and what a network does to the time axis."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_wsar.lightning.encoding import Framed, evaluating, run_encoder
from torch_wsar.nn import FilterAugmentation, FrameFeatures, Logarithms, Magnitudes

# An encoder is tried on this many inputs, and on up to twice as many to find its stride.
_PROBE = 512


class MakeNetwork(Protocol):
    def __call__(self, inputs: int, levels: int | None, other: Mapping[str, Any] | None = None) -> nn.Module:
        """The run's encoder, with any ``levels`` that its config leaves open; or an ``other`` config's."""


@dataclass(frozen=True)
class Framing:
    front_end: str
    grouped: int  #: Samples in one of the front end's frames.
    context: int
    window: int | None
    augment: dict[str, Any]  #: Every field of ``AugmentOptions``.
    pooled: int = 1  #: The network's frames in one of the head's,
    stride: int = 1  #: and the samples.
    levels: int | None = None
    magnitudes: dict[str, Any] | None = None  #: The arguments of ``Magnitudes``,
    logarithms: dict[str, Any] | None = None  #: and of ``Logarithms``.
    #: A filter's ``channels`` by number, whether they are ``hidden`` from the network, and its ``recall``.
    filter: dict[str, Any] | None = None
    #: Further networks that are averaged with it: each one's ``encoder`` config, ``framing`` and ``crop``.
    others: list[dict[str, Any]] = field(default_factory=list)


class SideBySide(Framed):
    """Its features are followed by those of the ``others``, so one linear layer averages all their logits."""

    def __init__(self, first: Framed, others: Iterable[nn.Module]) -> None:
        sizes = first.grouped, first.pooled, first.stride, first.noise, first.window
        super().__init__(first.front_end, first.network, *sizes)
        self.others: Any = nn.ModuleList([*getattr(first, "others", ()), *others])

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return torch.cat([super().forward(x, lengths), *(other(x, lengths) for other in self.others)], 2)


class Filtered(Framed):
    """With a filter on some of the front end's features, as in section 5.2 of Adams and Marlin."""

    filter: FilterAugmentation
    hidden: bool  #: Whether the network sees only the filter's verdict on them.
    gated: bool  #: Whether there is a last feature, which is 1 where the filter allows an event.

    def features(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        features = super().features(self.filter(inputs) if self.hidden else inputs, lengths)
        if not self.gated:
            return features
        allowed = self.filter.allowed(inputs).to(features.dtype)[:, None]
        if allowed.shape[2] != features.shape[1]:
            allowed = nn.functional.adaptive_max_pool1d(allowed, features.shape[1])
        return torch.cat([features, allowed.mT], 2)


@torch.no_grad()
def probe(encoder: nn.Module, inputs: int, window: int | None) -> tuple[int, int]:
    """The encoder's output features, and its inputs for each output frame."""

    def run(size: int) -> Tensor:
        with evaluating(encoder):
            return run_encoder(encoder, torch.zeros(1, size, inputs), torch.tensor([size]), window)

    def next_frame_at(size: int) -> int:
        sizes = range(size, size + _PROBE)
        return size + bisect_right(sizes, run(size).shape[1], key=lambda more: run(more).shape[1])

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


def make_encoder(framing: Framing, channels: int, make_network: MakeNetwork) -> tuple[Framed, int, int]:
    """Also the network's output features, and its inputs for each output frame."""
    front: Any = nn.Sequential()
    inputs, wanted = channels, framing.filter
    if framing.front_end == "frames":
        if framing.logarithms:
            front.append(
                Logarithms(
                    channels,
                    **framing.logarithms,
                    gain=framing.augment["gain"],
                    offset=framing.augment["offset"],
                )
            )
        elif framing.magnitudes:
            front.append(Magnitudes(**framing.magnitudes))
        front.append(FrameFeatures(front[0].out_channels if front else channels, framing.grouped))
        inputs = front[-1].out_channels
    # The front end's columns go through the channels several times over.
    filtered = [i for i in range(inputs) if wanted and i % channels in wanted["channels"]]
    width = 2 * (inputs - len(filtered)) if wanted and wanted["hidden"] else inputs
    network = make_network(width, framing.levels)
    sizes = framing.grouped, framing.pooled, framing.stride, framing.augment["noise"], framing.window
    encoder = (Filtered if wanted else Framed)(front, network, *sizes)
    if wanted and isinstance(encoder, Filtered):
        encoder.filter = FilterAugmentation(inputs, filtered)
        encoder.hidden, encoder.gated = wanted["hidden"], wanted["recall"] is not None
    features, thinning = probe(network, width, framing.window)
    others = [
        make_encoder(Framing(**other["framing"]), channels, partial(make_network, other=other["encoder"]))
        for other in framing.others
    ]
    if others:
        encoder = SideBySide(encoder, (other for other, _, _ in others))
    return encoder, features + sum(own for _, own, _ in others), thinning
