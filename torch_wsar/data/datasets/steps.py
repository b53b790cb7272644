"""Exactly timed events, such as the Clemson pedometer steps, made as rough as button presses."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_wsar.arrays import bouts
from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.layout import read_dataset
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Span


def roughen_events(corpus: Corpus, jitter: float, drop: float, bout_gap: float, seed: int = 0) -> Corpus:
    """Keep the given times as truth, and report them with normal ``jitter``, less a share ``drop``.

    The report of a bout's first or last event also serves as the report of its start or end.
    """
    labels, truth = [], {}
    for name, own in corpus.labels_of.items():
        recording, rng = corpus.recordings[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
        truth[name] = [Span(label.start, label.end, label.names[0]) for label in own if label.kind == "event"]
        for activity in corpus.names:
            for bout in bouts(
                np.unique([span.start for span in truth[name] if span.label == activity]), bout_gap
            ):
                times = np.clip(
                    bout + rng.normal(0, jitter, len(bout)), recording.times[0], recording.times[-1]
                )
                for i in np.flatnonzero(rng.random(len(bout)) >= drop):
                    kinds = ["event", *["start"] * int(i == 0), *["end"] * int(i == len(bout) - 1)]
                    labels += [Label(name, (activity,), times[i], times[i], kind) for kind in kinds]
    return replace(corpus, labels=labels, truth=truth)


def read_steps(
    root: str,
    channels: Sequence[str] | None = None,
    jitter: float = 0.2,
    drop: float = 0.2,
    bout_gap: float = 2.0,
    seed: int = 0,
) -> Corpus:
    corpus = read_dataset(root, channels=channels)
    if not any(problem.fatal for problem in corpus.problems) and not any(
        label.kind == "event" for label in corpus.labels
    ):
        raise DataError(f"{root}: its labels must be reports with kind=event.")
    return roughen_events(corpus, jitter, drop, bout_gap, seed)
