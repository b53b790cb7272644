"""The dense chain and the cycle."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.harness import Row, agree, peak_megabytes, timed, versus, with_gradient
from torch_wsar.functional import chain_log_partition, cyclic_log_partition, transcript_log_partition


def chain_scores(batch: int, frames: int, states: int, scale: float = 1.0) -> tuple[Tensor, Tensor]:
    return scale * torch.randn(batch, frames, states), torch.randn(states, states).log_softmax(1)


def _work(emissions: Tensor, edges: int) -> tuple[float, float]:
    """Three passes over the edges, and eight multiply-adds for each emission's exponential."""
    return emissions[..., 0].numel() * 3 * edges + 8 * emissions.numel(), 8 * emissions.numel()


class _Nothing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *scores: Tensor) -> Tensor:
        ctx.scores = scores
        return torch.zeros(1)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return ctx.scores


def rows() -> Iterator[Row]:
    scores = chain_scores(32, 1000, 16)
    ours = with_gradient(chain_log_partition, *scores)
    others = {"dynamax": (peers.dynamax(*scores), 12), "hmmlearn": (peers.hmmlearn(*scores), 5)}
    others |= {
        "pytorch-crf": (peers.pytorch_crf(*scores), None),
        "torch-struct": (peers.torch_struct(*scores), None),
    }
    yield from versus("chain 32×1000×16", ours, others, _work(scores[0], 256))
    for name, scores in (
        ("peaked chain 32×1000×16", chain_scores(32, 1000, 16, 100)),
        ("chain 1×1000×16", chain_scores(1, 1000, 16)),
    ):
        run = with_gradient(chain_log_partition, *scores)
        yield from versus(name, run, {"dynamax": (peers.dynamax(*scores), None)}, _work(scores[0], 256))

    stay, advance = torch.randn(2, 64).log_softmax(0)
    matrix = (stay.exp().diag() + advance.exp().diag().roll(1, 1)).log()
    for batch, target in ((32, 15), (1, None)):
        # Scores are mild here because dynamax loses the paths that underflow, and then disagrees.
        emissions = 0.3 * torch.randn(batch, 1000, 64)
        run = with_gradient(cyclic_log_partition, emissions, stay, advance)
        yield from versus(
            f"cycle {batch}×1000×64",
            run,
            {"dynamax": (peers.dynamax(emissions, matrix), target)},
            _work(emissions, 128),
        )
    emissions = torch.randn(32, 1000, 64)
    mild, peaked = timed(
        *(with_gradient(cyclic_log_partition, scale * emissions, stay, advance) for scale in (1, 100))
    )
    yield Row(
        "peaked cycle 32×1000×64",
        peaked,
        peaked / mild,
        "× the time of mild scores",
        work=_work(emissions, 128),
    )

    emissions, items = torch.randn(32, 1000, 16).log_softmax(2), torch.randint(1, 16, (32, 30))
    ours = with_gradient(lambda scores: transcript_log_partition(scores.log_softmax(2), items), emissions)
    # In float32 ctc_loss's own gradient is off by 0.005 here, so the check is made against its float64.
    agree("transcript", ours(), peers.ctc_loss(emissions.double(), items)())
    own, other = timed(ours, peers.ctc_loss(emissions, items))
    yield Row("transcript 32×1000, 30 items of 16 classes", own, other / own, "× ctc_loss", at_least=8)

    short = chain_scores(1, 8, 4)
    value, both, nothing = timed(
        lambda: chain_log_partition(*short),
        with_gradient(chain_log_partition, *short),
        with_gradient(_Nothing.apply, *short),
    )
    yield Row("chain 1×8×4, value", value, 1e6 * value, "µs a call", at_most=100)
    yield Row("chain 1×8×4, with autograd", both, 1e6 * both, "µs a call", at_most=146)
    yield Row("chain 1×8×4, with autograd", both, both / nothing, "× the time of an empty autograd function")

    long = chain_scores(1, 1_000_000, 16)
    run = with_gradient(chain_log_partition, *long)
    peak = peak_megabytes(run)
    yield Row(
        "chain 1×1,000,000×16",
        timed(run)[0],
        peak / (long[0].nbytes / 2**20),
        "× the emissions' memory",
        None,
        6,
        peak,
        _work(long[0], 256),
    )
