"""Events with a cheap filter on some of the channels, as in section 5.2 of Adams and Marlin."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.data import Corpus, Problem
from torch_wsar.functional.devices import like
from torch_wsar.lightning.encoding import Frames
from torch_wsar.nn import FilterAugmentation, FrameFeatures, NestedSegments
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.reports.events import EventsTask

_DEFAULT = shipped_defaults("model/filtered_events")
# The filter is fitted on at most this many crops.
_MOST_CROPS = 200


def _positions(names: Sequence[str], channels: Sequence[str]) -> list[int]:
    if isinstance(names, str) or not names or not set(names) < set(channels):
        raise ValueError(
            f"model.filter_channels is {names!r}, but must list some, and not all, of {list(channels)}."
        )
    return [i for i, channel in enumerate(channels) if channel in names]


class FilteredEventsTask(EventsTask):
    """Before training, a logistic regression learns the reported frames from a few channels.

    Args:
        filter_channels: Their names. They should change slowly beside the reports' errors.
        filter_augmentation: Hide them from the encoder, which instead gets the other channels'
            features in one of two places, as the filter says yes or no.
        filter_recall: Rule out events on the frames that the filter likes least, keeping this
            share of the reported ones. None rules out nothing.
    """

    def __init__(
        self,
        schema: Schema,
        filter_channels: Sequence[str],
        filter_augmentation: bool = _DEFAULT["filter_augmentation"],
        filter_recall: float | None = _DEFAULT["filter_recall"],
        **options: Any,
    ) -> None:
        if filter_recall is not None and not 0 < filter_recall <= 1:
            raise ValueError(f"model.filter_recall is {filter_recall}, but must be up to 1, or null.")
        if options.get("front_end", "frames") != "frames":
            raise ValueError("A filter needs model.front_end=frames.")
        filtered, channels = _positions(filter_channels, schema.channels), len(schema.channels)

        def encoder_inputs(inputs: int) -> int:
            kept = inputs // channels * (channels - len(filtered))
            return 2 * kept if filter_augmentation else inputs

        super().__init__(schema, encoder_inputs=encoder_inputs, **options)
        # The front end's columns go through the channels several times over.
        columns = cast(FrameFeatures, self.front_end[-1]).out_channels
        self.filter = FilterAugmentation(columns, [i for i in range(columns) if i % channels in filtered])
        self.filter_augmentation = filter_augmentation
        # A baseline's reports are hard constraints, which one frame ruled out would make impossible.
        self.filter_recall = filter_recall if self.supervision == "weak" else None

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        if not any(label.kind == "event" for label in corpus.labels):
            return [Problem("labels", "model=filtered_events needs reports with kind=event.", fatal=True)]
        return super().problems(corpus, options)

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        ignored = super().ignored(corpus, options, supervision)
        if supervision != "weak":
            ignored["filter_recall"] = f"under supervision={supervision}"
        return ignored

    def _reported_frames(self, drawn: Mapping[str, Any], frames: int) -> Tensor:
        """``[frames]`` of the front end, true where an event is reported."""
        seconds = np.concatenate([reports.get("event", []) for reports in drawn["reports"]])
        places = (seconds * self.schema.rate // self._grouped).astype(int)
        return torch.from_numpy(np.isin(np.arange(frames), places))

    def begin(self, examples: Sequence[Example]) -> None:
        """The filter sees crops as the encoder will, turned and stretched, so that its recall holds."""
        super().begin(examples)
        rng, margin = np.random.default_rng(self.optimisation.seed), self.context * self.stride
        inputs, reported = [], []
        for i in rng.permutation(len(examples))[:_MOST_CROPS]:
            drawn = self.draw(examples[i], rng)
            x = like(torch.from_numpy(drawn["x"]), self.filter.threshold)
            first = margin // self._grouped
            frames = int(drawn["length"]) * self.stride // self._grouped
            inputs.append(self.front_end(x[None])[0, first : first + frames])
            reported.append(self._reported_frames(drawn, frames).to(x.device))
        self.filter.fit(torch.cat(inputs), torch.cat(reported), self.filter_recall or 1.0)

    def _features(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        """The encoder's; and then, if the filter rules frames out, 1 where it allows an event."""
        features = super()._features(self.filter(inputs) if self.filter_augmentation else inputs, lengths)
        if self.filter_recall is None:
            return features
        allowed = self.filter.allowed(inputs).to(features.dtype)[:, None]
        if allowed.shape[2] != features.shape[1]:
            allowed = nn.functional.adaptive_max_pool1d(allowed, features.shape[1])
        return torch.cat([features, allowed.mT], 2)

    def _frame_scores(self, features: Tensor, observed: Tensor | None = None) -> Tensor:
        if self.filter_recall is None:
            return torch.cat([head.scores(features, None, observed) for head in self.heads], 2)
        ruled_out, parts = features[..., -1] == 0, []
        if observed is not None:
            ruled_out = ruled_out & observed
        for head in self.heads:
            scores = head.scores(features[..., :-1], None, observed)
            if isinstance(head, NestedSegments):
                events, bouts = scores.unbind(2)
                scores = torch.stack([events.masked_fill(ruled_out, -torch.inf), bouts], 2)
            parts.append(scores)
        return torch.cat(parts, 2)

    def _head_scores(self, features: Frames) -> Tensor:
        return self._frame_scores(features.values, features.observed)
