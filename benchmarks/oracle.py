"""The suite's split, and a stand-in for a person who taps: it answers from the truth."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torch_wsar as wsar
from benchmarks.suite import STRETCHES, Row, study_path
from torch_wsar.api.configs import LIGHTNING_LOGS
from torch_wsar.data import Corpus, Label, read_dataset
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.scoring.frames import compare, frame_updates
from torch_wsar.tasks.scoring.pooling import pool
from torch_wsar.tasks.scoring.yardstick import yardstick_of

#: One row of each study: that of its taps, if it has any.
STUDIES = {row.study: row for row in sorted(STRETCHES, key=lambda row: row.labels == "taps")}
Moment = tuple[str, float]


def read_split(data: Path, row: Row) -> tuple[Corpus, Corpus]:
    """To train on, and to test on. It also leaves this process quiet, on one thread."""
    torch.set_num_threads(1)
    for name in ("torch_wsar", *LIGHTNING_LOGS):
        logging.getLogger(name).setLevel(logging.ERROR)
    stretches = row.labels if row.labels in ("bags", "reports") else None
    return read_dataset(study_path(data, row), labels=f"labels/{row.labels}.csv", stretches=stretches).split(
        0, 3
    )


def answers(corpus: Corpus, moments: Iterable[Moment]) -> Iterator[Label]:
    """Where the truth is unknown, there is none."""
    for name, time in moments:
        going = [one.label for one in (corpus.truth or {}).get(name, []) if one.start <= time < one.end]
        if "" not in going:
            yield Label(name, tuple(going[:1]), time, time, "during_some")


def random_moments(corpus: Corpus, count: int, rng: np.random.Generator) -> list[Moment]:
    times = {name: one.times[np.isfinite(one.values).any(1)] for name, one in corpus.recordings.items()}
    sizes = np.array([len(own) for own in times.values()])
    return [
        (name, float(rng.choice(times[name])))
        for name in rng.choice(list(times), count, p=sizes / sizes.sum()).tolist()
    ]


def first_taps(corpus: Corpus, names: Sequence[str], each: int, rng: np.random.Generator) -> list[Label]:
    """On so many bouts of each activity, and at as many moments of nothing."""
    moments = []
    for activity in names:
        bouts = [
            (name, one) for name, own in (corpus.truth or {}).items() for one in own if one.label == activity
        ]
        chosen = (bouts[place] for place in rng.permutation(len(bouts))[:each])
        moments += [(name, rng.uniform(bout.start, bout.end)) for name, bout in chosen]
    nothing = [tap for tap in answers(corpus, random_moments(corpus, 100, rng)) if not tap.names]
    return [*answers(corpus, moments), *nothing[:each]]


def tapped(corpus: Corpus, taps: Sequence[Label]) -> Corpus:
    return replace(corpus, kind="taps", labels=list(taps), truth=None, problems=[]).labelled()


def predictions_of(model: wsar.Model, corpus: Corpus) -> list[Prediction]:
    return list(model.predict(corpus).predictions.values())


def scores(predictions: Sequence[Prediction], corpus: Corpus) -> dict[str, float]:
    """As a run gives them. An activity that the model does not know is never found."""
    unknown = [name for name in corpus.names if name not in predictions[0].labels]
    names, step, updates = predictions[0].labels + unknown, yardstick_of(corpus).step, []
    for known in predictions:
        one = replace(
            known, labels=names, probabilities=np.pad(known.probabilities, ((0, 0), (0, len(unknown))))
        )
        updates += frame_updates(
            compare(one, (corpus.truth or {}).get(one.recording.name, []), names, step), names
        )
    return pool(updates, names).metrics


def print_rows(titles: Sequence[str], rows: Iterable[tuple[str, Sequence[float]]]) -> None:
    """Each as it comes, and then their mean."""
    print(f"| | {' | '.join(titles)} |\n" + "|---" * (1 + len(titles)) + "|")
    found = []
    for name, figures in rows:
        found.append(figures)
        print(f"| `{name}` | {' | '.join(f'{one:.3f}' for one in figures)} |", flush=True)
    print(f"| Mean | {' | '.join(f'{one:.3f}' for one in np.nanmean(found, 0))} |")
