"""Figure 2 of Adams and Marlin: what each pruning saves, and what it does to the likelihood.

The sessions are simulated like theirs: 350 frames, one bout of events, three types of report.
"""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.harness import Row, timed, with_gradient
from torch_wsar import nn

_FRAMES, _SESSIONS = 350, 8


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    events = torch.tensor(60 + rng.integers(5, 16, (_SESSIONS, 20)).cumsum(1))
    positive = torch.zeros(_SESSIONS, _FRAMES).scatter(1, events, 1.0)
    x = torch.stack([3 * positive + torch.randn_like(positive), 4 * positive + torch.randn_like(positive)], 2)
    reported = events + torch.randn(events.shape, dtype=torch.float64)
    reports = {"event": reported, "start": reported[:, :1], "end": reported[:, -1:]}
    times = torch.arange(_FRAMES).double().expand(_SESSIONS, -1)
    screen = nn.FilterAugmentation(2, [1]).fit(x.flatten(0, 1), positive.flatten())
    allowed, first = screen.allowed(x), None
    scores = torch.stack([3 * x[..., 0] - 4.5, 0 * positive], 2)
    settings = [
        (350, 350, False),
        (200, 350, False),
        (50, 350, False),
        (50, 200, False),
        (50, 50, False),
        (50, 50, True),
        (50, 5, True),
    ]
    for longest, reach, filtered in settings:
        head = nn.NestedSegments(
            2,
            nn.FreeDurations(longest, None),
            *(nn.Reporter(nn.NormalNoise(1.0), 0.9, max_offset=reach) for _ in range(3)),
        )
        head.durations.weights.data = -2.3 - 0.2 * (torch.arange(longest) - 9.0).abs()

        def likelihood(
            scores: torch.Tensor, head: nn.NestedSegments = head, filtered: bool = filtered
        ) -> torch.Tensor:
            return head.score_labels(scores, times, reports, allowed=allowed if filtered else None)

        (seconds,), value = timed(with_gradient(likelihood, scores)), likelihood(scores).mean().item()
        first = first or seconds
        name = (
            f"pruning: length {longest}, distance {reach}"
            + f", {1 - allowed.float().mean():.0%} filtered" * filtered
        )
        yield Row(name, seconds, first / seconds, f"× unpruned; log-likelihood {value:.3f}")
