"""Learn frame labels from bag labels, with one encoder for all activities."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.data.corpus import covered
from torch_wsar.functional.logspace import clear_padding, frame_mask
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import AttentionBagHead, BagHead
from torch_wsar.tasks.bags.common import BagTask
from torch_wsar.tasks.core.neural import NeuralTask, pieces
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Batch, Example

# A frame without data is all but ruled out, yet leaves a bag's label possible.
_UNSEEN = -20.0
# The count DP is quadratic, so in a longer bag a proportion is laid on pooled frames.
_MOST_COUNTED = 512


class BagsTask(BagTask, NeuralTask):
    """An encoder under a :class:`BagHead`, whose options these are, or under attention pooling.

    Under ``supervision=naive`` or ``full`` the same network is trained frame by frame.

    Args:
        omega: By default, that at which a frame or two makes the usual bag as likely positive as not.
        first_omega: Training starts from this and rises to ``omega``. A low ω asks for most of a
            positive bag, which finds the activity; a high one then lets go of what merely comes with it.
        sparsity: The cost of claiming all of a bag's frames, which does the same.
    """

    supervisions = ("weak", "naive", "full")

    def __init__(
        self,
        schema: Schema,
        pooling: str = "chain",
        rule: str = "softmax",
        omega: float | None = None,
        first_omega: float = 1.0,
        sparsity: float = 0.3,
        switch_cost: float = 2.0,
        exclusive: bool = False,
        **neural: Any,
    ) -> None:
        super().__init__(schema, **neural)
        if pooling not in ("chain", "attention"):
            raise ValueError(f"model.pooling must be chain or attention, not {pooling!r}.")
        count = len(schema.labels)
        omega = (
            math.log(max(schema.settings["bag_seconds"] / self.frame_seconds / 1.5, 2))
            if omega is None
            else omega
        )
        self.omega_drop, self.sparsity = min(first_omega - omega, 0.0), sparsity
        self.head = (
            BagHead(self.features, count, rule, omega, switch_cost, exclusive)
            if pooling == "chain"
            else AttentionBagHead(self.features, count)
        )
        self._truth: Mapping[str, Sequence[Span]] = {}

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"bag_seconds": float(np.median([label.end - label.start for label in corpus.labels]))}

    def examples(self, corpus: Corpus) -> list[Example]:
        self._truth = {**self._truth, **(corpus.truth or {})}
        return super().examples(corpus)

    def _shares(self, label: Label) -> Array:
        """NaN unless the label gives a proportion, which then holds for each activity that it names."""
        return np.where(
            self.flags(label), np.nan if label.proportion is None else label.proportion, np.nan
        ).astype(np.float32)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        speed = self.augment.speed(rng)
        frames = max(1, round((example.last - example.first) / speed / self.stride))
        flags = self.flags(example.target)
        drawn = self.signal(example.recording, example.first, frames, speed, rng) | {
            "labels": flags,
            "shares": self._shares(example.target),
        }
        if self.supervision == "full":
            times = example.recording.times[example.first] + speed * self.frame_seconds * (
                np.arange(frames) + 0.5
            )
            drawn["frames"] = np.stack(
                [
                    covered(self._truth.get(example.recording.name, []), name, times)
                    for name in self.schema.labels
                ],
                1,
            )
        return drawn

    def _counted(self, scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, int]:
        size = -(-scores.shape[1] // _MOST_COUNTED)
        return (
            torch.nn.functional.avg_pool1d(scores.transpose(1, 2), size, ceil_mode=True).transpose(1, 2),
            -(-lengths // size),
            size,
        )

    def log_likelihood(self, batch: Batch) -> Tensor:
        features, observed = self.encode(batch)
        lengths, shares = batch["length"], batch["shares"]
        scores = torch.where(observed[..., None], self.head.scores(features), _UNSEEN)
        if self.supervision != "weak":
            own = scores[..., : self.head.activities]
            counted = (frame_mask(lengths, scores.shape[1]) & observed)[..., None]
            wanted = (
                (batch["frames"] if self.supervision == "full" else batch["labels"][:, None])
                .to(own.dtype)
                .expand_as(own)
            )
            losses = torch.nn.functional.binary_cross_entropy_with_logits(own, wanted, reduction="none")
            return -(losses * counted).sum(1) / counted.sum(1).clamp_min(1)
        if not isinstance(self.head, BagHead):
            return self.head.score_labels(scores, batch["labels"], lengths)
        left = 1 - self.global_step / self.optimisation.steps if self.training else 0.0
        values = self.head.score_labels(
            scores, batch["labels"], lengths, omega=self.head.omega + left * self.omega_drop
        )
        if shares.isfinite().any():
            pooled, sizes, _ = self._counted(scores, lengths)
            values = torch.where(
                shares.isfinite(),
                self.head.score_labels(pooled, batch["labels"], sizes, shares.nan_to_num()),
                values,
            )
        claimed = clear_padding((2 * scores).sigmoid(), lengths).sum(1) / lengths[:, None]
        return values - self.training * self.sparsity * claimed

    def _scores(self, recording: Recording) -> tuple[Tensor, Array]:
        scores, observed = self.score_recording(recording, self.head.scores)
        scores[~observed] = _UNSEEN
        return scores, observed

    def _frames(self, bag: Example) -> slice:
        return slice(
            bag.first // self.stride, max(bag.first // self.stride + 1, round(bag.last / self.stride))
        )

    def bag_logits(self, recording: Recording, bags: Sequence[Example]) -> Array:
        parts = [scores[self._frames(bag)].double() for scores in self._scores(recording)[:1] for bag in bags]
        scores = torch.nn.utils.rnn.pad_sequence(parts, batch_first=True)
        lengths = torch.tensor([len(part) for part in parts])
        yes, no = (
            self.head.score_labels(scores, torch.full((len(bags), self.head.activities), label), lengths)
            for label in (1, 0)
        )
        return (yes - no).numpy()

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        scores, observed = self._scores(recording)
        chances = np.empty((len(scores), self.head.activities), np.float32)
        for low, first, last, high in pieces(len(scores), 50_000, 500, f"Decoding {recording.name}"):
            chances[first:last] = self.head.frame_probabilities(scores[None, low:high])[
                0, first - low : last - low
            ]
        obeying = copy.copy(self.head)
        if isinstance(obeying, BagHead) and obeying.rule == "softmax" and obeying.omega > 0:
            obeying.rule = "presence"  # The soft rule would let a sure signal outvote the user.
        for bag in self.bags(recording, labels):
            frames = self._frames(bag)
            flags = torch.from_numpy(self.flags(bag.target))[None]
            shares = self._shares(bag.target)
            own = scores[None, frames]
            chances[frames] = obeying.frame_probabilities(own, flags)[0]
            if np.isfinite(shares).any():
                pooled, _, size = self._counted(own, torch.tensor([own.shape[1]]))
                shared = self.head.frame_probabilities(
                    pooled, flags, None, torch.from_numpy(np.nan_to_num(shares))[None]
                )[0]
                chances[frames] = np.where(
                    np.isfinite(shares), shared.repeat_interleave(size, 0)[: own.shape[1]], chances[frames]
                )
        chances[~observed] = np.nan
        return self.finish(recording, self.frame_times(recording), self.frame_seconds, chances)
