"""The count DP and the bag likelihood, with 20 states and ω = 2."""

from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks import loops
from benchmarks.chains import chain_scores
from benchmarks.harness import Row, Run, peak_megabytes, timed, versus, with_gradient
from torch_wsar.functional import bag_log_partition, count_log_partition
from torch_wsar.functional.quadrature import nodes
from torch_wsar.nn import BagHead


def bag_scores(batch: int, frames: int) -> tuple[Tensor, ...]:
    return *chain_scores(batch, frames, 20), torch.randn(20), torch.tensor(2.0)


def bag_run(scores: tuple[Tensor, ...]) -> Run:
    return with_gradient(lambda *parts: bag_log_partition(*parts, torch.ones(len(scores[0]))), *scores)


def _work(emissions: Tensor, layers: float) -> tuple[float, float]:
    return 3 * 20 * layers * emissions.numel(), 8 * emissions.numel()


def rows() -> Iterator[Row]:
    layers, scores = 2 * len(nodes(2.0, False)[0]), bag_scores(32, 200)
    ours, loop = (with_gradient(function, *scores[:3]) for function in (count_log_partition, loops.count))
    yield from versus("count 32×200×20", ours, {"torch loop": (loop, 8)}, _work(scores[0], 100))
    for name, own, target in (("bag 32×200×20", scores, 30), ("bag 2×2000×20", bag_scores(2, 2000), 400)):
        yield from versus(
            name,
            bag_run(own),
            {"torch loop": (with_gradient(loops.bag, *own), target)},
            _work(own[0], layers),
        )
    head, on, labels = BagHead(1, 6, omega=6.0), torch.randn(25, 600, 6) - 1, torch.randint(2, (25, 6))
    given, free = timed(
        with_gradient(lambda scores: head.structure(scores, labels).log_partition(), on),
        with_gradient(lambda scores: head.structure(scores).log_partition(), on),
    )
    yield Row(
        "bag 150×600×2, as `BagHead` runs it, ω = 6",
        given,
        given / free,
        "× the time of its chain",
        at_most=4,
    )
    longer = bag_scores(2, 20_000)
    short, long = timed(bag_run(bag_scores(2, 2000)), bag_run(longer), budget=1)
    yield Row(
        "bag 2×20,000×20",
        long,
        long / short,
        "× the time of 2,000 frames",
        at_most=12,
        work=_work(longer[0], layers),
    )
    hour = bag_scores(1, 180_000)
    peak = peak_megabytes(bag_run(hour))
    yield Row(
        "bag 1×180,000×20", timed(bag_run(hour))[0], peak, "MB", None, 1024, peak, _work(hour[0], layers)
    )
