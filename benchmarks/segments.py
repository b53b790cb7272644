"""Segments and timestamps."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Normal

from benchmarks import loops
from benchmarks.chains import chain_scores
from benchmarks.harness import Row, Run, peak_megabytes, timed, versus, with_gradient
from torch_wsar.functional import Reports, segment_log_partition, timestamp_log_partition

_NOISE = Normal(0.0, 5.0)


def segment_scores(batch: int, frames: int, labels: int, longest: int) -> tuple[Tensor, ...]:
    return *chain_scores(batch, frames, labels), torch.randn(labels, longest)


def _work(scores: tuple[Tensor, ...]) -> tuple[float, float]:
    (batch, frames, labels), longest = scores[0].shape, scores[2].shape[1]
    return 3 * batch * labels * (frames * (longest + labels) - longest**2 / 2), 8 * scores[0].numel()


def _timestamps(batch: int, frames: int, max_offset: float | None) -> tuple[Run, Run]:
    """Four labels, lengths to 50, and a start reported about every 25 frames."""
    scores, prob = segment_scores(batch, frames, 4, 50), torch.full((4,), 0.8)
    frame_times = torch.arange(frames).double().expand(batch, -1)
    times = (frame_times[:, 12::25] + 3 * torch.randn(batch, frames // 25)).sort().values
    reports = [Reports(times, _NOISE, prob, max_offset=max_offset)]

    def loop(*parts: Tensor) -> Tensor:
        return loops.timestamps(
            *parts, _NOISE.log_prob(times[:, None] - frame_times[..., None]).float(), prob
        )

    return with_gradient(
        lambda *parts: timestamp_log_partition(*parts, frame_times, reports), *scores
    ), with_gradient(loop, *scores)


def rows() -> Iterator[Row]:
    for shape in ((8, 720, 2, 720), (8, 1000, 8, 50)):
        scores = segment_scores(*shape)
        ours, loop = (
            with_gradient(function, *scores) for function in (segment_log_partition, loops.segments)
        )
        yield from versus(
            "segments {}×{}×{}, lengths to {}".format(*shape), ours, {"torch loop": (loop, 70)}, _work(scores)
        )
    scores = segment_scores(1, 100_000, 8, 1000)
    run = with_gradient(segment_log_partition, *scores)
    peak = peak_megabytes(run)
    yield Row(
        "segments 1×100,000×8, lengths to 1,000", timed(run)[0], peak, "MB", None, 500, peak, _work(scores)
    )

    for max_offset, name in ((None, "no max_offset"), (40.0, "max_offset 8σ")):
        ours, loop = _timestamps(8, 1000, max_offset)
        yield from versus(f"timestamps 8×1000×4, 40 reports, {name}", ours, {"torch loop": (loop, 40)})
    runs = [_timestamps(2, frames, 40.0)[0] for frames in (10_000, 100_000)]
    (short, long), (small, large) = timed(*runs, budget=1), map(peak_megabytes, runs)
    name = "timestamps 2×100,000×4, 4,000 reports"
    yield Row(name, long, long / short, "× the time of a tenth", None, 12, large)
    yield Row(name, long, large / small, "× the memory of a tenth", None, 12, large)
