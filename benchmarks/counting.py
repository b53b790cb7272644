"""What each part of the counter adds: how well held-out sets are counted without it.

``python -m benchmarks.counting FOLDER [--only STUDY ...]``, where ``FOLDER`` is that of the suite.
Each cell has the share named and counted within one, and then the share counted exactly. Three parts
are left out of training. The others are switched off in the trained model.
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import torch_wsar as wsar
from benchmarks.suite import ROWS, Row, study_path
from torch_wsar.data import Corpus, Recording, read_dataset
from torch_wsar.fit.similarity import similarity_of
from torch_wsar.lightning import CountingModule
from torch_wsar.nn.counter_evidence import FIRST_MATCH, LIKENESS
from torch_wsar.tasks.core.schema import regularise
from torch_wsar.tasks.sets.predictor import Counter

_PROHIBITIVE = 1e3


def _only_periods(kept: int, *given: object) -> np.ndarray:
    similarity = similarity_of(*given)
    similarity[:, kept:, LIKENESS] = similarity[:, kept:, FIRST_MATCH:] = -1
    return similarity


def _periods(kept: int) -> AbstractContextManager:
    return patch("torch_wsar.tasks.sets.dataset.similarity_of", partial(_only_periods, kept))


#: Each part's overrides, and what else leaves it out of training.
RETRAINED = {
    "nothing": ([], nullcontext()),
    "count labels": (["model.use_repetitions=false"], nullcontext()),
    "self-similarity": ([], _periods(0)),
    "teaching each frame": ([], patch.object(CountingModule, "_teaching", lambda *_: torch.zeros(()))),
}


def _no_network(counter: Counter) -> None:
    counter.head.evidence.weights["network_set"].zero_()
    counter.head.evidence.weights["network_phase"].zero_()
    counter.head.evidence.weights["network_alone"].fill_(_PROHIBITIVE)


def _one_speed(counter: Counter) -> None:
    counter.settings = replace(counter.settings, speeds=[])


SWITCHED_OFF: dict[str, Callable[[Counter], object]] = {
    "the network's evidence": _no_network,
    "the ring with no period": lambda counter: counter.head.evidence.weights["network_alone"].fill_(
        _PROHIBITIVE
    ),
    "the pause": lambda counter: counter.head.costs["pause"].fill_(_PROHIBITIVE),
    "each exercise's habits": lambda counter: counter.head.habits.zero_(),
    "the two other speeds": _one_speed,
}


def _answer(counter: Counter, recording: Recording) -> tuple[str, int]:
    segment = counter.predict(recording).segments[0]
    return segment.label, segment.repetitions


def _without_program(counter: Counter, recording: Recording) -> tuple[str, int]:
    """The mean class, and how often the likeliest phase passes mid-cycle, where the network sees a set."""
    logits, classes = counter.logits(recording), len(counter.schema.labels)
    named = (logits[:, :classes].log_softmax(1) * logits[:, classes, None].sigmoid()).sum(0).argmax()
    late = (logits[:, classes + 1 :].argmax(1) >= counter.head.states // 2)[logits[:, classes] > 0]
    return counter.schema.labels[named], int((late[1:] & ~late[:-1]).sum())


def _cell(counter: Counter, corpus: Corpus, answer: Callable[[Counter, Recording], tuple[str, int]]) -> str:
    near, exact = [], []
    for label in corpus.labels:
        name, count = answer(counter, corpus.recordings[label.recording])
        near.append(name == label.names[0] and abs(count - label.repetitions) <= 1)
        exact.append(count == label.repetitions)
    return f"{np.mean(near):.3f}, {np.mean(exact):.3f}"


@torch.no_grad()
def _switched_off(counter: Counter, corpus: Corpus) -> dict[str, str]:
    held_out = regularise(corpus, None, like=(counter.schema.channels, counter.schema.rate)).split(0, 3)[1]
    cells = {"the dynamic program": _cell(counter, held_out, _without_program)}
    with _periods(1):
        cells["the second and third periods"] = _cell(counter, held_out, _answer)
    for part, switch_off in SWITCHED_OFF.items():
        lesser = deepcopy(counter)
        switch_off(lesser)
        cells[part] = _cell(lesser, held_out, _answer)
    return cells


def ablate(row: Row, data: Path) -> dict[str, str]:
    corpus, models = read_dataset(study_path(data, row), labels=f"labels/{row.labels}.csv"), {}
    for part, (overrides, left_out) in RETRAINED.items():
        with left_out:
            models[part] = wsar.train(corpus, None, *overrides, test_every=3)
    cells = {
        part: "{named_within_1:.3f}, {reps_exact:.3f}".format_map(one.metrics) for part, one in models.items()
    }
    return cells | _switched_off(models["nothing"].predictor, corpus)


def main() -> None:
    rows = {row.study: row for row in ROWS if row.experiment == "sets"}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=list(rows), choices=list(rows))
    options = parser.parse_args()
    torch.set_num_threads(1)
    data = options.data.expanduser().resolve()
    columns = [ablate(rows[study], data) for study in options.only]
    print(f"| Without | {' | '.join(options.only)} |")
    print("|---" * (1 + len(columns)) + "|")
    for part in columns[0]:
        print(f"| {part} | {' | '.join(column[part] for column in columns)} |")


if __name__ == "__main__":
    main()
