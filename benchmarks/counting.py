"""What each part of the counter adds: how well held-out sets are counted without it.

``python -m benchmarks.counting FOLDER [--only STUDY ...]``, where ``FOLDER`` is that of the suite.
Each cell has the share named and counted within one, and then the share counted exactly. Three parts
are left out of training. The others are switched off in the trained model.
"""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch

from benchmarks.suite import AT_ONCE, ROWS, Row, run, study_path
from torch_wsar.data import Corpus, Recording, read_dataset
from torch_wsar.nn.counter_evidence import FIRST_MATCH, LIKENESS
from torch_wsar.tasks import CountingTask, load_task
from torch_wsar.tasks.core.schema import regularise

_PROHIBITIVE = 1e3


def _only_periods(similarity: np.ndarray, kept: int) -> np.ndarray:
    similarity[:, kept:, LIKENESS] = similarity[:, kept:, FIRST_MATCH:] = -1
    return similarity


class WithoutSimilarity(CountingTask):
    def _similarity(self, values: np.ndarray) -> np.ndarray:
        return _only_periods(super()._similarity(values), 0)


class WithoutTeaching(CountingTask):
    def _teaching(self, *given: object) -> torch.Tensor:
        return torch.zeros(())


RETRAINED = {
    "count labels": "model.use_repetitions=false",
    "self-similarity": "model._target_=benchmarks.counting.WithoutSimilarity",
    "teaching each frame": "model._target_=benchmarks.counting.WithoutTeaching",
}


def _no_network(task: CountingTask) -> None:
    task.head.evidence.weights["network_set"].zero_()
    task.head.evidence.weights["network_phase"].zero_()
    task.head.evidence.weights["network_alone"].fill_(_PROHIBITIVE)


def _one_period(task: CountingTask) -> None:
    whole = task._similarity
    task._similarity = lambda values: _only_periods(whole(values), 1)


def _one_speed(task: CountingTask) -> None:
    task.speeds = ()


SWITCHED_OFF: dict[str, Callable[[CountingTask], object]] = {
    "the network's evidence": _no_network,
    "the ring with no period": lambda task: task.head.evidence.weights["network_alone"].fill_(_PROHIBITIVE),
    "the second and third periods": _one_period,
    "the pause": lambda task: task.head.costs["pause"].fill_(_PROHIBITIVE),
    "each exercise's habits": lambda task: task.head.habits.zero_(),
    "the two other speeds": _one_speed,
}


def _answer(task: CountingTask, recording: Recording) -> tuple[str, int]:
    segment = task.predict(recording).segments[0]
    return segment.label, segment.repetitions


def _without_program(task: CountingTask, recording: Recording) -> tuple[str, int]:
    """The mean class, and how often the likeliest phase passes mid-cycle, where the network sees a set."""
    logits, classes = task._logits(recording), task.activities
    named = (logits[:, :classes].log_softmax(1) * logits[:, classes, None].sigmoid()).sum(0).argmax()
    late = (logits[:, classes + 1 :].argmax(1) >= task.head.states // 2)[logits[:, classes] > 0]
    return task.schema.labels[named], int((late[1:] & ~late[:-1]).sum())


def _cell(
    task: CountingTask, corpus: Corpus, answer: Callable[[CountingTask, Recording], tuple[str, int]]
) -> str:
    near, exact = [], []
    for label in corpus.labels:
        name, count = answer(task, corpus.recordings[label.recording])
        near.append(name == label.names[0] and abs(count - label.repetitions) <= 1)
        exact.append(count == label.repetitions)
    return f"{np.mean(near):.3f}, {np.mean(exact):.3f}"


@torch.no_grad()
def _switched_off(row: Row, data: Path, output: Path) -> dict[str, str]:
    task = load_task(output / f"{row.study}_{row.labels}_weak")
    corpus = read_dataset(str(study_path(data, row)), labels=f"labels/{row.labels}.csv")
    held_out = regularise(corpus, None, like=task.schema).split(0, 3)[1]
    cells = {"the dynamic program": _cell(task, held_out, _without_program)}
    for part, switch_off in SWITCHED_OFF.items():
        lesser = deepcopy(task)
        switch_off(lesser)
        cells[part] = _cell(lesser, held_out, _answer)
    return cells


def ablate(row: Row, data: Path, output: Path) -> dict[str, str]:
    runs = {"nothing": run(row, "weak", data, output, [])}
    for part, override in RETRAINED.items():
        runs[part] = run(row, "weak", data, output / f"without {part}".replace(" ", "_"), [override])
    if not all(runs.values()):
        sys.exit(1)
    cells = {part: f"{own['named_within_1']:.3f}, {own['reps_exact']:.3f}" for part, own in runs.items()}
    return cells | _switched_off(row, data, output)


def main() -> None:
    rows = {row.study: row for row in ROWS if row.experiment == "sets"}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=list(rows), choices=list(rows))
    parser.add_argument("--output", type=Path, default=Path("outputs/suite"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    data = options.data.expanduser().resolve()
    with ThreadPoolExecutor(AT_ONCE) as pool:
        columns = list(pool.map(lambda study: ablate(rows[study], data, options.output), options.only))
    print(f"| Without | {' | '.join(options.only)} |")
    print("|---" * (1 + len(columns)) + "|")
    for part in columns[0]:
        print(f"| {part} | {' | '.join(column[part] for column in columns)} |")


if __name__ == "__main__":
    main()
