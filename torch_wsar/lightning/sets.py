"""Learn exercises, where their sets lie and how many repetitions each has, from set labels."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric

from torch_wsar.lightning.batches import Batch, BatchForm, Key
from torch_wsar.lightning.decoding import Bout, Decoded
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.losses import frame_log_likelihood
from torch_wsar.lightning.module import MakeOptimizer, Measurement, WeakModule, check_head
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.metrics import RepetitionError
from torch_wsar.nn import CycleCounter, CyclicMixture, Repeats

# The label of a whole set is soon predicted with certainty, and then teaches nothing more. So for a baseline
# it has this weight beside that of all its frames.
_SET_WEIGHT = 0.1
_MOST_REPETITIONS = 10_000


def frame_verdicts(scores: Tensor, classes: int) -> Tensor:
    """Each frame's own log-probabilities, ``[..., classes + 1]``, the last being rest."""
    cycles = scores[..., :-1].unflatten(-1, (classes, -1)).logsumexp(-1)
    return torch.cat([cycles, scores[..., -1:]], -1).log_softmax(-1)


class SetsModule(WeakModule):
    """Trains an encoder under a :class:`CyclicMixture` on log p(exercise, repetitions | x).

    Each sequence holds one set. A batch has ``x``, ``labels`` and perhaps ``repetitions``.
    Validation and testing log ``accuracy``, and with counts
    ``reps_within_1`` and ``reps_mae``.

    Args:
        **options: Those of every module; see docs/lightning.md. Under ``supervision="naive"`` every
            frame is also taught that it lies in the set, and under ``"full"`` what ``frames`` says.
    """

    why_impossible = "they have more repetitions than fit in their frames (raise the frame rate)"
    _head_kind: type = CyclicMixture

    def __init__(
        self,
        encoder: nn.Module,
        head: CyclicMixture | CycleCounter,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        **options: Any,
    ) -> None:
        check_head(type(self).__name__, head, self._head_kind)
        super().__init__(encoder, head.classes, optimizer, scheduler, **options)
        self.head: Any = head

    def _label_keys(self) -> dict[str, Key]:
        return {
            "labels": Key((), f"the class of each set, from 0 to {self.activities - 1}", needed=True),
            "repetitions": Key((), "the count of each set, -1 if unknown"),
        }

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        form.check_whole("labels", batch["labels"], 0, self.activities - 1)
        if "repetitions" in batch:
            form.check_whole("repetitions", batch["repetitions"], -1, _MOST_REPETITIONS)

    def _head_scores(self, features: Frames) -> Tensor:
        scores = self.head.scores(features.values, features.lengths)
        return scores.to(torch.promote_types(scores.dtype, torch.float32)) * features.observed[..., None]

    def _teach_class(self, scores: Frames, labels: Tensor, inside: Tensor, counted: Tensor) -> Tensor:
        wanted = torch.where(inside, labels[:, None], self.activities)
        verdicts = frame_verdicts(scores.values, self.activities)
        return frame_log_likelihood(verdicts, nn.functional.one_hot(wanted, self.activities + 1), counted)

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        labels = batch["labels"].long()
        whole = self.head.score_labels(scores.values, labels, scores.lengths, batch.get("repetitions"))
        if self.supervision == "naive":
            return _SET_WEIGHT * whole + self._teach_class(scores, labels, scores.observed, scores.observed)
        if self.supervision == "full":
            true = self._true_frames(scores, batch).amax(2)
            return _SET_WEIGHT * whole + self._teach_class(scores, labels, true > 0.5, true >= 0)
        return whole

    def _probabilities(self, scores: Frames, given: Batch | None = None) -> Tensor:
        labels, counts = (given["labels"].long(), given.get("repetitions")) if given else (None, None)
        return self.head.frame_probabilities(scores.values, labels, scores.lengths, counts)

    def _repeats(self, scores: Tensor, label: int, count: int) -> Repeats:
        """The set in ``[1, frames, scores]``. A negative count is unknown."""
        labels, counts = torch.tensor([[label], [count]], device=scores.device)
        return self.head.repeats(
            self.head.structure(scores, labels, None, counts if count >= 0 else None).best_path()
        )[0]

    def _decoded(self, scores: Frames, given: Batch | None) -> list[Decoded]:
        labels = (
            given["labels"].long()
            if given
            else self.head.class_scores(scores.values, scores.lengths).argmax(1)
        )
        counts = (given or {}).get("repetitions", torch.full_like(labels, -1))
        chances, step, decoded = self._probabilities(scores, given), scores.stride / self.rate, []
        for b, (length, label) in enumerate(zip(scores.lengths.tolist(), labels.tolist(), strict=True)):
            start, end, laps = self._repeats(scores.values[b : b + 1, :length], label, int(counts[b]))
            each = [Bout(first * step, last * step, label) for first, last in laps]
            decoded.append(
                Decoded(chances[b, :length], [Bout(start * step, end * step, label, len(laps))], each)
            )
        return decoded

    def _make_metrics(self) -> dict[str, Metric]:
        counts = {"reps_within_1": RepetitionError(1), "reps_mae": RepetitionError()}
        return super()._make_metrics() | {"accuracy": MeanMetric(), **counts}

    def _measure(self, scores: Frames, batch: Batch) -> Iterator[Measurement]:
        yield from super()._measure(scores, batch)
        found = self.head.class_scores(scores.values, scores.lengths).argmax(1)
        yield "accuracy", ((found == batch["labels"]).float(),)
        if "repetitions" not in batch or not (batch["repetitions"] >= 0).any():
            return
        known = batch["repetitions"] >= 0
        sets = self.head.repeats(self.head.structure(scores.values, found, scores.lengths).best_path())
        counts = torch.tensor([len(one.repetitions) for one in sets], device=known.device)
        for name in ("reps_within_1", "reps_mae"):
            yield name, (counts[known], batch["repetitions"][known])
