"""Cut whole workouts into sets by their logs, so that a model of sets can learn from them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.predictions import Segment
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config
from torch_wsar.tasks.runs.choosing import usual_timeline
from torch_wsar.tasks.runs.training import fit

# A set is cut with rest on each side, up to this share of the usual set's length.
_REST = 0.25


def needs_cutting(corpus: Corpus, kind: type[Task]) -> bool:
    return corpus.kind == "log" and "sets" in kind.kinds and "log" not in kind.kinds


def _pieces(recording: Recording, sets: Sequence[Segment], rest: float) -> list[Recording]:
    """No piece reaches more than halfway to the next set."""
    halfway = [-np.inf, *((one.end + after.start) / 2 for one, after in pairwise(sets)), np.inf]
    return [
        recording.between(max(one.start - rest, earliest), min(one.end + rest, latest))
        for one, (earliest, latest) in zip(sets, pairwise(halfway), strict=True)
    ]


def cut_workouts(config: Config, corpus: Corpus, train: Corpus) -> Corpus:
    """A timeline learns from the logs of ``train``, and says where every entry lies. It reads no truth."""
    log.info("Finding the logged sets in %d recordings.", len(corpus.recordings))
    timeline = fit(usual_timeline(config), train, corpus.names)
    entries = {name: [label for label in own if label.names] for name, own in corpus.labels_of.items()}
    with torch.no_grad():
        found = {
            name: timeline.predict(corpus.recordings[name], own).segments
            for name, own in entries.items()
            if own
        }
    lengths = [one.end - one.start for name in train.recordings for one in found.get(name, [])]
    rest = _REST * float(np.median(lengths))
    recordings, groups, labels, truth = {}, {}, list[Label](), dict[str, list[Span]]()
    for name, sets in found.items():
        for i, (label, piece) in enumerate(
            zip(entries[name], _pieces(corpus.recordings[name], sets, rest), strict=True)
        ):
            title = f"{name} (set {i + 1})"
            recordings[title], groups[title] = replace(piece, name=title), corpus.groups[name]
            labels.append(label._replace(recording=title))
            spans = [span for span in (corpus.truth or {}).get(name, []) if span.label in label.names]
            if inside := [span for span in spans if span.end > piece.times[0] and span.start < piece.end]:
                truth[title] = inside
    return replace(
        corpus, kind="sets", recordings=recordings, groups=groups, labels=labels, truth=truth or None
    )
