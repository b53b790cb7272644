"""Timing, peak memory, and the rows of the table."""

import ctypes
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

Run = Callable[[], Any]


class Row(NamedTuple):
    name: str
    seconds: float | None = None
    figure: float | None = None
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    megabytes: float | None = None
    #: The multiply-adds and the bytes in and out that the textbook algorithm cannot avoid.
    work: tuple[float, float] | None = None


def _seconds(run: Run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def timed(
    *runs: Run, budget: float = 0.4, summary: Callable[[list[float]], float] = statistics.median
) -> list[float]:
    """Median seconds of each run. They take turns in three rounds, so that drift hits all alike."""
    samples: list[list[float]] = [[] for _ in runs]
    first = [_seconds(run) for run in runs]
    for _ in range(3):
        for run, own, fastest in zip(runs, samples, first, strict=True):
            time.sleep(0.02)  # Lets the last run's threads stop spinning.
            # One pause does not end a turn. The allocator can take 0.2 s to tidy up after a torch loop.
            calls = 0
            while calls * fastest < budget / 3:
                own.append(_seconds(run))
                calls, fastest = calls + 1, min(fastest, own[-1])
    return [summary(own) for own in samples]


def _status(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def peak_megabytes(run: Run) -> float:
    """How far one call raises the resident memory (Linux)."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    run()
    return _status("VmHWM") - before


def with_gradient(function: Callable[..., Tensor], *scores: Tensor) -> Run:
    """A run that returns the value and its gradient in every score."""
    leaves = [score.detach().requires_grad_() for score in scores]

    def run() -> tuple[Tensor, ...]:
        value = function(*leaves)
        return value.detach(), *torch.autograd.grad(value.sum(), leaves)

    return run


def agree(name: str, ours: Any, theirs: Any, tolerance: float = 2e-3) -> None:
    """Stop the benchmark if a peer computes something else."""
    for a, b in zip(ours, theirs, strict=False):
        b = torch.as_tensor(b).to(a.dtype)
        if not (a - b).abs().max() <= tolerance * max(1.0, a.abs().max() / 10):
            raise AssertionError(f"{name} differs by {(a - b).abs().max():.3g}")


def versus(
    name: str, ours: Run, peers: dict[str, tuple[Run, float | None]], work: tuple[float, float] | None = None
) -> list[Row]:
    """One row for each peer, with its target."""
    for label, (peer, _) in peers.items():
        agree(f"{name}: {label}", ours(), peer())
    own, *others = timed(ours, *(peer for peer, _ in peers.values()))
    peak = peak_megabytes(ours)
    return [
        Row(name, own, other / own, f"× {label}", target, None, peak, work)
        for other, (label, (_, target)) in zip(others, peers.items(), strict=True)
    ]
