"""Learn frame labels from bag labels, with one encoder and a chain for each activity."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.data.corpus import covered
from torch_wsar.lightning.bags import UNSEEN, BagsModule, pool_for_counting
from torch_wsar.lightning.learner import Batch
from torch_wsar.nn import AttentionBagHead, BagHead
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.bags.common import LearnsFromBags, sample_stretches, usual_bag_seconds
from torch_wsar.tasks.core.bag_scoring import bag_frames
from torch_wsar.tasks.core.calibration import MOST_FRAMES, CalibratedTask, Check
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.neural import pieces, with_defaults
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema

_DEFAULT = shipped_defaults("model/bags")
# By default, this many positive frames make the usual bag as likely positive as not.
_TIPPING_FRAMES = 1.5
# A long recording is decoded in pieces of this many frames, with this margin.
_DECODED_AT_ONCE, _MARGIN = 50_000, 500
# Calibration predicts stretches of this many frames.
_STRETCH = 2000


class BagsTask(LearnsFromBags, CalibratedTask, BagsModule):
    """A :class:`BagsModule` under a :class:`BagHead`, whose options these are, or under attention pooling.

    Under ``supervision=naive`` or ``full`` the same network is trained frame by frame.

    Args:
        pooling: ``"smooth_attention"`` is attention with the chain's ``exclusive`` and ``switch_cost``.
        omega: By default, that at which a frame or two makes the usual bag as likely positive as not.
        calibrate: After training, make frames as sure as the bags' labels bear out. It is for labels that
            name what fills most of a bag.
    """

    def __init__(
        self,
        schema: Schema,
        pooling: str = _DEFAULT["pooling"],
        rule: str = _DEFAULT["rule"],
        omega: float | None = _DEFAULT["omega"],
        first_omega: float = _DEFAULT["first_omega"],
        sparsity: float = _DEFAULT["sparsity"],
        switch_cost: float = _DEFAULT["switch_cost"],
        exclusive: bool = _DEFAULT["exclusive"],
        calibrate: bool = _DEFAULT["calibrate"],
        **neural: Any,
    ) -> None:
        if pooling not in ("chain", "attention", "smooth_attention"):
            raise ValueError(f"model.pooling must be chain, attention or smooth_attention, not {pooling!r}.")

        def make_head(features: int, frame_seconds: float) -> BagHead | AttentionBagHead:
            if pooling == "attention":
                return AttentionBagHead(features, len(schema.labels))
            if pooling == "smooth_attention":
                return AttentionBagHead(features, len(schema.labels), exclusive, switch_cost)
            final = omega
            if final is None:
                final = math.log(max(schema.settings["bag_seconds"] / frame_seconds / _TIPPING_FRAMES, 2))
            return BagHead(features, len(schema.labels), rule, final, switch_cost, exclusive)

        neural = with_defaults(neural, _DEFAULT)
        super().__init__(schema, make_head=make_head, first_omega=first_omega, sparsity=sparsity, **neural)
        self._truth: Mapping[str, Sequence[Span]] = {}
        self._calibrating: list[Example] = []
        self._set_calibrating(calibrate)

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        of_the_loss = ("omega", "first_omega", "sparsity")
        if options.get("pooling") == "attention":
            return dict.fromkeys(
                (*of_the_loss, "rule", "switch_cost", "exclusive"), "under attention pooling"
            )
        if options.get("pooling") == "smooth_attention":
            return dict.fromkeys((*of_the_loss, "rule"), "under attention pooling")
        if supervision != "weak":
            return dict.fromkeys(("first_omega", "sparsity"), f"under supervision={supervision}")
        if options.get("rule", "softmax") != "softmax":
            return dict.fromkeys(("omega", "first_omega"), f"under model.rule={options['rule']}")
        return {}

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"bag_seconds": usual_bag_seconds(corpus)}

    def examples(self, corpus: Corpus) -> list[Example]:
        self._truth = {**self._truth, **(corpus.truth or {})}
        return super().examples(corpus)

    def begin(self, examples: Sequence[Example]) -> None:
        if self.slopes is not None:
            self._calibrating = [bag for bag in examples if bag.target.proportion is None]

    def _checks(self, bags: Sequence[Example]) -> Iterator[Check]:
        """Every frame is taken to have its bag's label."""
        rng = np.random.default_rng(self.optimisation.seed)
        for part, own in sample_stretches(bags, _STRETCH * self.stride, MOST_FRAMES // _STRETCH, rng):
            probabilities = self.predict(part).probabilities
            for bag in own:
                chances = probabilities[bag_frames(bag, self.stride)]
                yield Check(chances, np.tile(self.flags(bag.target), (len(chances), 1)))

    def end(self) -> None:
        bags, self._calibrating = self._calibrating, []
        self.calibrate(self._checks(bags))

    def _shares(self, label: Label) -> Array:
        """NaN unless the label gives a proportion, which then holds for each activity that it names."""
        share = np.nan if label.proportion is None else label.proportion
        return np.where(self.flags(label), share, np.nan).astype(np.float32)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        speed = self.augment.speed(rng)
        frames = max(1, round((example.last - example.first) / speed / self.stride))
        drawn = self.signal(example.recording, example.first, frames, speed, rng)
        drawn |= {"labels": self.flags(example.target), "shares": self._shares(example.target)}
        if self.supervision == "full":
            start, truth = example.recording.times[example.first], self._truth.get(example.recording.name, [])
            times = start + speed * self.frame_seconds * (np.arange(frames) + 0.5)
            drawn["frames"] = np.stack([covered(truth, name, times) for name in self.schema.labels], 1)
        return drawn

    def _module_batch(self, drawn: Batch) -> dict[str, Any]:
        return {"proportions" if key == "shares" else key: value for key, value in drawn.items()}

    def _recording_scores(self, recording: Recording) -> tuple[Tensor, Array]:
        scores, observed = self.score_recording(recording, self.head.scores)
        scores[~observed] = UNSEEN
        return scores, observed

    def _logits(self, scores: Tensor, bags: Sequence[Example]) -> Array:
        parts = [scores[bag_frames(bag, self.stride)].double() for bag in bags]
        padded = torch.nn.utils.rnn.pad_sequence(parts, batch_first=True)
        lengths = torch.tensor([len(part) for part in parts])
        positive = torch.ones(len(bags), self.activities, dtype=torch.long)
        yes = self.head.score_labels(padded, positive, lengths)
        no = self.head.score_labels(padded, 1 - positive, lengths)
        return (yes - no).numpy()

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
        return self._logits(self._recording_scores(recording)[0], bags)

    def _predicted_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        if prediction.scores is None:
            return self.bag_logits(prediction.recording, bags)
        return self._logits(prediction.scores, bags)

    def _given_label(self, scores: Tensor, label: Label) -> Array:
        """The probabilities of a bag's frames, from their ``[1, frames, activities]`` scores."""
        obeying = copy.copy(self.head)
        if isinstance(obeying, BagHead) and obeying.rule == "softmax" and obeying.omega > 0:
            obeying.rule = "presence"  # The soft rule would let a sure signal outvote the user.
        flags, shares = torch.from_numpy(self.flags(label))[None], torch.from_numpy(self._shares(label))[None]
        chances = obeying.frame_probabilities(scores, flags)[0]
        if shares.isfinite().any():
            pooled, _, size = pool_for_counting(scores, torch.tensor([len(chances)]))
            counted = self.head.frame_probabilities(pooled, flags, None, shares.nan_to_num())[0]
            chances = torch.where(
                shares.isfinite(), counted.repeat_interleave(size, 0)[: len(chances)], chances
            )
        return chances.numpy(force=True)

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        scores, observed = self._recording_scores(recording)
        chances = np.empty((len(scores), self.activities), np.float32)
        for low, first, last, high in pieces(
            len(scores), _DECODED_AT_ONCE, _MARGIN, f"Decoding {recording.name}"
        ):
            piece = self._calibrated(self.head.frame_probabilities(scores[None, low:high])[0])
            chances[first:last] = piece[first - low : last - low]
        for bag in self.bags(recording, labels):
            frames = bag_frames(bag, self.stride)
            chances[frames] = self._given_label(scores[None, frames], bag.target)
        chances[~observed] = np.nan
        prediction = self.finish(recording, self.frame_times(recording), self.frame_seconds, chances)
        prediction.scores = scores
        return prediction
