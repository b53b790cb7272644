"""Learn to name sets and count their repetitions, under one cyclic likelihood."""

import torch
from torch import Tensor, nn

from torch_wsar.fit import self_similarity
from torch_wsar.fit.tally import tally, tally_known
from torch_wsar.functional.logspace import NEVER, log_ratio
from torch_wsar.lightning.batches import Batch, Key
from torch_wsar.lightning.decoding import hosted
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.losses import binary_frame_log_likelihood, frame_log_likelihood
from torch_wsar.lightning.sets import SetsModule
from torch_wsar.nn import CycleCounter, Repeats
from torch_wsar.nn.counter_evidence import CANDIDATES, FIRST_MATCH, Verdicts

# A set's label is one number, and is soon predicted well. Its posterior has a lesson for every frame, and
# the mean of those counts this many times.
_FRAMES_WEIGHT = 5.0
# Getting into position tells of the exercise too, so a frame of rest is taught the class with this weight.
_REST_NAMES = 0.3
# Some counts are plain wrong. Beyond this many nats, a label's pull fades.
_SURPRISE = 2.0


class CountingModule(SetsModule):
    """Trains an encoder under a :class:`CycleCounter` on log p(exercise, repetitions | x).

    Each frame is also taught what the same program makes of it given the label: whether it lies in
    the set, its phase and its exercise. Batches and metrics are those of :class:`SetsModule`.
    ``similarity`` is worked out from ``x`` at each step, unless the batch brings it.

    Args:
        **options: Those of every module; see docs/lightning.md. Under ``supervision="naive"`` every
            frame is taught that it lies in the set, and under ``"full"`` what ``frames`` says.
    """

    _head_kind = CycleCounter

    def _label_keys(self) -> dict[str, Key]:
        shape = ("frames", CANDIDATES, FIRST_MATCH + self.head.states)
        return super()._label_keys() | {"similarity": Key(shape, "from torch_wsar.fit.self_similarity")}

    def _head_scores(self, features: Frames) -> Tensor:
        """The network's part alone; :meth:`_scores` adds the similarity."""
        return self.head.network(features.values, features.lengths)

    def _scores(self, batch: Batch) -> Frames:
        logits = super()._scores(batch)
        if "similarity" in batch:
            similarity = on_frames(batch["similarity"], logits)
        else:
            similarity = self_similarity(batch["x"], logits.stride, batch.get("lengths"), self.head.states)
            similarity = similarity[:, round(int(batch.get("margin", [0])[0]) / logits.stride) :]
        return logits._replace(values=self.head.join(logits.values, similarity, logits.observed))

    def _repeats(self, scores: Tensor, label: int, count: int) -> Repeats:
        head = hosted(self.head)
        rings = head.rings(scores.cpu().float())
        found = tally(head, rings, label) if count < 0 else tally_known(head, rings, label, count)
        if found is None:
            raise ValueError(
                f"A sequence of {scores.shape[1]} frames is too short to hold {count} repetitions."
            )
        return found.repeats

    def _teaching(self, verdicts: Verdicts, phases: Tensor, scores: Frames, batch: Batch) -> Tensor:
        """The frames' mean agreement with the posterior over ``phases``."""
        in_set, observed = phases.sum(2).clamp_max(1), scores.observed
        if self.supervision == "naive":
            in_set = torch.ones_like(in_set)
        elif self.supervision == "full":
            in_set = self._true_frames(scores, batch).amax(2)
        named = nn.functional.one_hot(batch["labels"].long(), self.activities)[:, None]
        naming = _REST_NAMES + (1 - _REST_NAMES) * in_set.clamp_min(0)
        return (
            binary_frame_log_likelihood(verdicts.in_set, in_set, observed)
            + frame_log_likelihood(verdicts.phases, phases, observed)
            + frame_log_likelihood(verdicts.classes, naming[..., None] * named, observed)
        )

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        labels, counts = batch["labels"].long(), batch.get("repetitions")
        if counts is not None and not (counts >= 0).any():
            counts = None
        rings = self.head.rings(scores.values, scores.lengths)
        given = self.head.structure(rings, labels, repetitions=counts).posterior()
        counted = log_ratio(given.log_partition, self.head.structure(rings, labels).log_partition())
        possible = counted > NEVER
        surprise = _SURPRISE * torch.log1p(-torch.where(possible, counted, 0.0) / _SURPRISE)
        named = self.head.class_scores(rings).gather(1, labels[:, None])[:, 0]
        taught = self._teaching(rings.verdicts, self.head.phases(given.states.detach()), scores, batch)
        return torch.where(possible, named - surprise + _FRAMES_WEIGHT * taught, NEVER)
