"""What a second thread gains, on a quiet machine and beside a busy process."""

import statistics
import subprocess
import sys
from collections.abc import Iterator

import torch

from benchmarks.bags import bag_run, bag_scores
from benchmarks.chains import chain_scores
from benchmarks.harness import Row, Run, timed, with_gradient
from benchmarks.segments import segment_scores
from torch_wsar.functional import (
    chain_log_partition,
    count_log_partition,
    cyclic_log_partition,
    segment_log_partition,
)


def _on(threads: int, run: Run) -> Run:
    return lambda: (torch.set_num_threads(threads), run())


def rows() -> Iterator[Row]:
    runs = {
        "chain 32×1000×16": with_gradient(chain_log_partition, *chain_scores(32, 1000, 16)),
        "cycle 32×1000×64": with_gradient(
            cyclic_log_partition, torch.randn(32, 1000, 64), *torch.randn(2, 64)
        ),
        "count 32×200×20": with_gradient(count_log_partition, *bag_scores(32, 200)[:3]),
        "bag 32×200×20": bag_run(bag_scores(32, 200)),
        "segments 8×1000×8, lengths to 50": with_gradient(
            segment_log_partition, *segment_scores(8, 1000, 8, 50)
        ),
    }
    for name, run in runs.items():
        one, two = timed(_on(1, run), _on(2, run), budget=1)
        yield Row(name, two, one / two, "× one thread")
    long = with_gradient(chain_log_partition, *chain_scores(1, 100_000, 16))
    one, two = timed(_on(1, long), _on(2, long), budget=1)
    yield Row("chain 1×100,000×16", two, one / two, "× one thread", at_least=1.6)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for name, run in runs.items():
                one, two = timed(_on(1, run), _on(2, run), budget=1.5, summary=statistics.mean)
                yield Row(
                    f"{name}, beside a busy process", two, two / one, "× the time of one thread", at_most=1.15
                )
        finally:
            busy.kill()
