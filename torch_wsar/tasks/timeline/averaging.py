"""Score the logits of networks under one timeline's heads, and make one model of several."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_wsar.data import Corpus, Recording
from torch_wsar.data.corpus import covered
from torch_wsar.lightning.timeline.base import tracks_of
from torch_wsar.tasks.core.framing import SideBySide
from torch_wsar.tasks.core.predictions import decide
from torch_wsar.tasks.scoring.frames import flags_at
from torch_wsar.tasks.timeline.predictor import TimelinePredictor


class Said(NamedTuple):
    """What a network says of a recording."""

    logits: Tensor  #: [frames, classes] of all its heads; NaN where there is no data.
    thresholds: Tensor  #: [activities]


class Tuning(NamedTuple):
    shift: float = 0.0  #: Of every threshold, in nats.
    evidence: float = 1.0  #: A factor on what each frame counts for.


@torch.no_grad()
def said_of(predictor: TimelinePredictor, recording: Recording) -> Said:
    heads = predictor.heads
    logits = predictor.encoded(
        recording, lambda frames: torch.cat([one.linear(frames.values) for one in heads], 2)
    )
    return Said(logits, torch.cat([head.thresholds for head in heads]))


def mean_of(weighted: Sequence[tuple[float, Mapping[str, Said]]]) -> dict[str, Said]:
    """By recording. The weights sum to 1."""

    def mean(name: str, part: int) -> Tensor:
        return torch.stack([weight * said[name][part] for weight, said in weighted]).sum(0)

    return {name: Said(mean(name, 0), mean(name, 1)) for name in weighted[0][1]}


@torch.no_grad()
def frame_f1(first: TimelinePredictor, said: Mapping[str, Said], corpus: Corpus, tuning: Tuning) -> float:
    """Under ``first``'s chains, against the corpus's ``truth``: a mean over the activities in that."""
    heads, names, counts = deepcopy(first.heads), first.schema.labels, np.zeros((3, len(first.schema.labels)))
    for head in heads:
        head.evidence, head.bout_evidence = (
            head.evidence * tuning.evidence,
            head.bout_evidence * tuning.evidence,
        )
    for name, (logits, thresholds) in said.items():
        observed, chances = logits[:, :1].isfinite(), []
        for head, activities, classes in tracks_of(heads):
            head.thresholds.copy_(thresholds[activities] + tuning.shift)
            scores = head.log_odds(logits[:, classes].nan_to_num()) * observed
            chances.append(head.frame_probabilities(scores[None], step=first.step)[0])
        spans, times = (
            (corpus.truth or {}).get(name, []),
            first.frame_times(corpus.recordings[name]) + first.step / 2,
        )
        known = observed[:, 0].numpy() & ~covered(spans, "", times)
        found = decide(torch.cat(chances, 1).numpy(), first.settings.likeliest)[known]
        true = flags_at(spans, names, times)[known]
        counts += np.stack([found & true, found, true]).sum(1)
    both, found, true = counts[:, counts[2] > 0]
    return float((2 * both / (found + true)).mean()) if len(true) else 0.0


@torch.no_grad()
def average_into(
    first: TimelinePredictor, others: Sequence[TimelinePredictor], weights: Sequence[float], tuning: Tuning
) -> None:
    """``first`` keeps its durations, reporters and clock, and gets the weighted mean of all their logits."""
    module, settings = first.module, first.settings
    for heads in zip(*(one.module.heads for one in (first, *others)), strict=True):
        weighted, head = list(zip(weights, heads, strict=True)), heads[0]
        linear = nn.Linear(sum(one.linear.in_features for one in heads), head.linear.out_features)
        linear.weight.copy_(torch.cat([weight * one.linear.weight for weight, one in weighted], 1))
        linear.bias.copy_(torch.stack([weight * one.linear.bias for weight, one in weighted]).sum(0))
        head.thresholds.copy_(sum(weight * one.thresholds for weight, one in weighted) + tuning.shift)
        head.linear = linear
        head.evidence, head.bout_evidence = (
            head.evidence * tuning.evidence,
            head.bout_evidence * tuning.evidence,
        )
    if others:
        module.encoder = SideBySide(module.encoder, (one.module.encoder for one in others))
    added = [
        {
            "encoder": one.encoder_config,
            "framing": asdict(one.settings.framing),
            "crop": one.settings.method["crop"],
        }
        for one in others
    ]
    first.settings = replace(
        settings,
        framing=replace(settings.framing, others=settings.framing.others + added),
        head=settings.head
        | {key: settings.head[key] * tuning.evidence for key in ("evidence", "bout_evidence")},
    )
    first.eval()
