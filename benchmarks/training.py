"""How much of a training step is the dynamic program, under the default encoder."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch

from benchmarks.harness import Row
from torch_wsar import nn
from torch_wsar.functional.program import Program


def rows() -> Iterator[Row]:
    x, encoder, spent = torch.randn(8, 300, 40), nn.ConvEncoder(40, 32), []
    times = torch.arange(300).double().expand(8, -1)
    heads = {
        "sets": (
            nn.CyclicMixture(32, 7, 4),
            lambda head, own: head.log_likelihood(own, torch.arange(8) % 7, None, torch.full((8,), 20)),
        ),
        "bags": (nn.BagHead(32, 6), lambda head, own: head(own, torch.ones(8, 6))),
        "events": (
            nn.NestedSegments(
                32, nn.FreeDurations(30), nn.Reporter(nn.NormalNoise(3.0), 0.8, max_offset=12.0)
            ),
            lambda head, own: head(own, times, {"event": times[:, ::10]}),
        ),
    }
    evaluate = Program.evaluate

    def counting(*arguments: Any) -> Any:
        start, out = time.perf_counter(), evaluate(*arguments)
        spent.append(time.perf_counter() - start)
        return out

    for name, (head, likelihood) in heads.items():
        optimiser = torch.optim.AdamW([*encoder.parameters(), *head.parameters()])
        with mock.patch.object(Program, "evaluate", counting):
            for step in range(35):
                if step == 5:
                    spent.clear()
                    start = time.perf_counter()
                optimiser.zero_grad()
                (-likelihood(head, encoder(x)).mean()).backward()
                optimiser.step()
        total = time.perf_counter() - start
        yield Row(f"training step, {name}, 8×300 frames", total / 30, 100 * sum(spent) / total, "% in the DP")
