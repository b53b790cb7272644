"""Scores on a device: Triton's kernels against the host's, with their copies there and back."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.chains import chain_scores
from benchmarks.harness import Row, Run, agree, timed, with_gradient
from benchmarks.segments import segment_scores
from torch_wsar import functional as F
from torch_wsar.functional.backends import triton_can_reach

# The portable path keeps every step for autograd, and a larger batch would take gigabytes.
_PORTABLE_BATCH = 48


def _finished(run: Run) -> Run:
    def finished() -> tuple[Tensor, ...]:
        results = run()
        results[-1].flatten()[0].item()  # A device works through its queue while Python goes on.
        return results

    return finished


def _on_host(run: Run) -> list[Tensor]:
    return [result.cpu() for result in run()]


def _cases(
    device: torch.device, most_sequences: float, most_frames: float
) -> Iterator[tuple[str, Callable[..., Tensor], tuple[Tensor, ...], float | None]]:
    """Each one's name, op and scores, and how many times faster than the host path it should be."""

    def sized(batch: int, frames: int) -> tuple[int, int]:
        return int(min(batch, most_sequences)), int(min(frames, most_frames))

    yield "chain {}", F.chain_log_partition, chain_scores(*sized(512, 1000), 16), 5
    yield "chain {}", F.chain_log_partition, chain_scores(*sized(32, 1000), 16), 1
    yield "cycle {}", F.cyclic_log_partition, (torch.randn(*sized(32, 1000), 64), *torch.randn(2, 64)), None
    bags = *chain_scores(*sized(256, 600), 8), torch.randn(8), torch.tensor(2.0)
    labels = torch.ones(len(bags[0]), dtype=torch.long, device=device)
    yield "bag {}", partial(F.bag_log_partition, labels=labels), bags, 5
    yield "segments {}, lengths to 100", F.segment_log_partition, segment_scores(*sized(64, 1000), 8, 100), 5


def _transcript(device: torch.device, most: float) -> Row:
    batch, frames, count = (int(min(*sizes)) for sizes in ((128, most), (1000, most), (30, most / 2)))
    emissions, items = torch.randn(batch, frames, 16), torch.randint(1, 16, (batch, count))
    # In float32 ctc_loss's own gradient is off by 0.005, so the check is made against its float64.
    exact = peers.ctc_loss(emissions.double(), items)()
    emissions, items = emissions.to(device), items.to(device)
    ours = with_gradient(
        lambda scores: F.transcript_log_partition(scores.log_softmax(2), items, backend="triton"), emissions
    )
    agree("transcript", _on_host(ours), exact)
    own, other = timed(_finished(ours), _finished(peers.ctc_loss(emissions, items)))
    return Row("transcript 128×1000, 30 items of 16 classes", own, other / own, "× ctc_loss", at_least=1.5)


def rows(device: torch.device, most: float = math.inf) -> Iterator[Row]:
    """``most`` caps the sequences and the frames. Where Triton cannot run, the rival is the portable path."""
    has_triton = triton_can_reach(torch.zeros(1, device=device))
    backends = ("triton", "auto") if has_triton else ("auto", "portable")
    for title, op, scores, target in _cases(device, most if has_triton else min(most, _PORTABLE_BATCH), most):
        name = title.format("×".join(map(str, scores[0].shape)))
        moved = [score.to(device) for score in scores]
        ours, rival = (_finished(with_gradient(partial(op, backend=one), *moved)) for one in backends)
        agree(name, _on_host(ours), _on_host(rival))
        own, other = timed(ours, rival)
        if has_triton:
            yield Row(name, own, other / own, "× the host path", at_least=target)
        else:
            yield Row(name, own, other / own, "× the portable path")
    if has_triton:
        yield _transcript(device, most)
