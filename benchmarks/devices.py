"""Scores on a device: the kernel, with its copies to the host and back, against the portable path."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from benchmarks.bags import bag_scores
from benchmarks.chains import chain_scores
from benchmarks.harness import Row, Run, agree, timed, with_gradient
from benchmarks.segments import segment_scores
from torch_wsar import functional as F


def _run(op: Callable[..., Tensor], scores: tuple[Tensor, ...], device: torch.device, backend: str) -> Run:
    run = with_gradient(partial(op, backend=backend), *(score.to(device) for score in scores))

    def finished() -> tuple[Tensor, ...]:
        results = run()
        results[-1].flatten()[0].item()  # A device works through its queue while Python goes on.
        return results

    return finished


def rows(device: torch.device) -> Iterator[Row]:
    cases = {
        "chain 32×1000×16": (F.chain_log_partition, chain_scores(32, 1000, 16)),
        "cycle 32×1000×64": (F.cyclic_log_partition, (torch.randn(32, 1000, 64), *torch.randn(2, 64))),
        "bag 32×200×20": (partial(F.bag_log_partition, labels=torch.ones(32)), bag_scores(32, 200)),
        "segments 8×1000×8, lengths to 50": (F.segment_log_partition, segment_scores(8, 1000, 8, 50)),
    }
    for name, (op, scores) in cases.items():
        kernel, portable = (_run(op, scores, device, backend) for backend in ("auto", "portable"))
        on_host = _run(op, scores, torch.device("cpu"), "auto")
        agree(name, [one.cpu() for one in kernel()], [one.cpu() for one in portable()])
        seconds, slower, without_copies = timed(kernel, portable, on_host)
        yield Row(f"{name} on {device}", seconds, slower / seconds, "× the portable path")
        if device.type != "cpu":
            yield Row(f"{name} on {device}", seconds, seconds / without_copies, "× the time without copies")
