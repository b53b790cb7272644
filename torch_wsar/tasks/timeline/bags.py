"""The care that bags need in training.

A bag proves one bout of each activity that it names, and none of any other. Its posterior claims far more,
since the chain turns whatever the encoder mostly believes into a certainty. Taught as it stands, that would
keep for good anything that often shares a bag with an activity.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_wsar.data.corpus import runs
from torch_wsar.nn import TimelineLabels
from torch_wsar.nn.timeline import favour

# A bag does not say how long a bout lasts, and what is once taught as part of an activity stays so. Until
# this share of training, its frames therefore lean to the background by so many nats.
_CAUTIOUS_UNTIL, _CAUTION = 0.4, 1.0
# What a bag rules out is a fact, and what it is taught to hold is a guess. So the first counts so many times.
# With more, an activity would lose any part that also occurs without it.
_REFUTATION = 3.0


def _names_any(labels: TimelineLabels) -> bool:
    return labels.named is not None and bool((labels.named == 1).any())


def _only_names(labels: TimelineLabels) -> bool:
    """Whether it names activities, and nothing says where they are or how much of it they fill."""
    placed = labels.taps is not None or (labels.frames is not None and bool(labels.frames.any()))
    return _names_any(labels) and not placed and not labels.has_share(0)


def cautious(scores: Tensor, labels: TimelineLabels, progress: float) -> Tensor:
    if progress < _CAUTIOUS_UNTIL and _names_any(labels):
        nats = torch.zeros_like(scores[0, 0])
        nats[0] = _CAUTION
        return favour(scores, nats)
    return scores


def vouched(posterior: Tensor, scores: Tensor, observed: Tensor, labels: TimelineLabels) -> Tensor:
    """``[frames, classes]`` the posterior for each activity's plainest bout. Any other bout is only as sure
    as the encoder is, so what other bags rule out fades a little in each epoch.
    """
    if labels.named is None or not _only_names(labels):
        return posterior
    named, taught = labels.named[0], posterior.clone()
    beliefs = logsigmoid(scores[0]).masked_fill(pad(named == 0, (1, 0)), -torch.inf).softmax(1)
    for c in (1 + (named == 1).nonzero()[:, 0]).tolist():
        bouts = [slice(*run) for run in runs(posterior[:, c].numpy(force=True) > 0.5).tolist()]
        bouts = [bout for bout in bouts if observed[bout].any()]
        bouts.sort(key=lambda bout: float(scores[0, bout, c].sum()) / math.sqrt(observed[bout].sum()))
        for bout in bouts[:-1]:
            doubted = posterior[bout, c] * (1 - beliefs[bout, c][observed[bout]].mean())
            taught[bout, c] -= doubted
            taught[bout, 0] += doubted
    return taught


def refuted(scores: Tensor, observed: Tensor, labels: TimelineLabels) -> Tensor:
    """``[frames, classes]`` the weight of the encoder's belief in the activities that the bag rules out."""
    if labels.named is None:
        return torch.zeros_like(scores[0])
    return _REFUTATION * scores[0].sigmoid() * pad(labels.named[0] == 0, (1, 0)) * observed[:, None]
