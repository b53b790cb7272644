"""Fit a timeline's last layer to a few labels of one person.

So few labels are soon overfitted, and whatever they leave out is forgotten. So the layer is held to what it
said before, on all of that person's frames, and nothing else changes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.data import DataError, Label, Recording
from torch_wsar.lightning.timeline.base import tracks_of
from torch_wsar.lightning.timeline.targets import certainty_gained
from torch_wsar.nn import TimelineHead
from torch_wsar.tasks.core.schema import marks
from torch_wsar.tasks.timeline.predictor import TimelinePredictor

# A frame counts by this power of how far the labels bear on it, so that only those next to a tap do.
_SHARPNESS = 8
# What the earlier answers, and the size of the change, count for beside the labels.
_KEEPING, _DECAY = 3.0, 0.003
# The most frames of a recording that stand for its labels, and for its earlier answers.
_FRAMES, _ITERATIONS = 3000, 25


class Frames(NamedTuple):
    labelled: Tensor  #: [frames, features]
    lifts: Tensor  #: [frames, classes] how many times likelier the labels make each class there,
    weights: Tensor  #: and [frames] what each counts for.
    others: Tensor  #: [frames, features] evenly over the recording.


def _frames(predictor: TimelinePredictor, recording: Recording, labels: Sequence[Label]) -> Iterator[Frames]:
    """For each head."""
    features, tracks = (
        predictor.encoded(recording, lambda frames: frames.values),
        list(tracks_of(predictor.heads)),
    )
    observed = features[:, 0].isfinite()
    neutral = torch.cat([pad(track.head.thresholds, (1, 0)) for track in tracks]) * observed[:, None]
    moved = predictor.moved(recording, labels, predictor.clock_offset(recording, labels))
    priors = torch.from_numpy(predictor.decode(recording, neutral, moved, ()).probabilities)[observed]
    features = features[observed]
    for head, activities, classes in tracks:
        free = head.structure(neutral[None, :, classes], step=predictor.step).marginals()[0, observed]
        given = torch.cat(
            [(1 - priors[:, activities].sum(1, keepdim=True)).clamp_min(0), priors[:, activities]], 1
        )
        weights, kept = (certainty_gained(given, free) ** _SHARPNESS).topk(min(_FRAMES, len(free)))
        lifts = (given[kept] / free[kept].clamp_min(1e-6)).clamp_min(1e-9)
        yield Frames(
            features[kept], lifts, weights * bool(moved), features[:: 1 + len(features) // _FRAMES].clone()
        )


def _fit(head: TimelineHead, frames: Frames) -> None:
    """Logits count from their thresholds, so that a label which is already met changes little."""
    mean, weights = frames.others.mean(0), frames.weights / frames.weights.sum().clamp_min(1e-9)
    scale = (frames.others - mean).square().sum(1).mean().sqrt().clamp_min(1e-6)
    inputs = [pad((one - mean) / scale, (0, 1), value=1.0) for one in (frames.labelled, frames.others)]
    before = [head.linear(one) - pad(head.thresholds, (1, 0)) for one in (frames.labelled, frames.others)]
    change = torch.zeros(inputs[0].shape[1], 1 + head.activities, requires_grad=True)
    optimiser = torch.optim.LBFGS([change], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        labelled, others = ((old + x @ change).log_softmax(1) for old, x in zip(before, inputs, strict=True))
        total = _DECAY * change.square().sum() - weights @ (labelled + frames.lifts.log()).logsumexp(1)
        total = total - _KEEPING * (before[1].softmax(1) * others).sum(1).mean()
        total.backward()
        return total

    optimiser.step(loss)
    head.linear.weight.add_(change[:-1].T / scale)
    head.linear.bias.add_(change[-1] - mean / scale @ change[:-1])


@torch.no_grad()
def adapt(predictor: TimelinePredictor, labelled: Sequence[tuple[Recording, Sequence[Label]]]) -> None:
    """In place, on the CPU. It has then seen these recordings, and its earlier scores no longer hold."""
    if not (count := sum(len(labels) for _, labels in labelled)):
        raise DataError("There is no label of these recordings to adapt to.")
    found = [list(_frames(predictor, *pair)) for pair in labelled]
    for head, parts in zip(predictor.module.heads, zip(*found, strict=True), strict=True):
        _fit(head, Frames(*map(torch.cat, zip(*parts, strict=True))))
    if (schema := predictor.schema).seen is not None:
        seen = (marks(one.subject or one.name, one) for one, _ in labelled)
        schema.seen = sorted(set(schema.seen).union(*seen))
    predictor.figures, predictor.source = {}, ""
    predictor.record = predictor.record and predictor.record | {
        "adapted": predictor.record.get("adapted", 0) + count
    }
