"""Labels of the user's own kind, as log-weights on each frame's activity."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.lightning.batches import Batch
from torch_wsar.nn import Timeline, TimelineLabels

#: From log-weights to the ``[batch, frames, activities]`` posterior under them and all other labels.
Posterior = Callable[[Tensor], Tensor]
#: From a batch, its ``Posterior`` and the seconds in a frame, to log-weights that broadcast to that shape.
Constraint = Callable[[Batch, Posterior, float], Tensor]
MakeTimeline = Callable[[TimelineLabels], Timeline]
Constrain = Callable[[TimelineLabels, MakeTimeline, Tensor, float], TimelineLabels]


@torch.no_grad()
def constrained(
    constraints: Sequence[Constraint],
    batch: Batch,
    own: slice,
    activities: int,
    labels: TimelineLabels,
    timeline: MakeTimeline,
    scores: Tensor,
    step: float,
) -> TimelineLabels:
    """The labels of a head with the activities ``own``, with each constraint's weights added in turn."""

    def weighted(labels: TimelineLabels, weights: Tensor) -> TimelineLabels:
        frames = pad(weights.to(scores).expand(*scores.shape[:2], activities)[..., own], (1, 0))
        return labels._replace(frames=frames if labels.frames is None else labels.frames + frames)

    def posterior(labels: TimelineLabels, weights: Tensor) -> Tensor:
        return pad(
            timeline(weighted(labels, weights)).marginals()[..., 1:], (own.start, activities - own.stop)
        )

    for constraint in constraints:
        labels = weighted(labels, constraint(batch, partial(posterior, labels), step))
    return labels
