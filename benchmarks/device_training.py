"""How much of training a ``TimelineModule`` on a device is the dynamic programs, on Triton's kernels."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.harness import Row
from torch_wsar.functional.bouts import ListedBouts
from torch_wsar.functional.program import Program
from torch_wsar.lightning import TimelineModule
from torch_wsar.nn import TimelineHead

_RATE, _STRIDE, _CHANNELS, _ACTIVITIES, _BATCH = 32, 8, 6, 4, 16
_PROGRAMS = (
    (Program, "run_triton"),
    (Program, "evaluate"),
    (ListedBouts, "_run_triton"),
    (ListedBouts, "_run_on_host"),
)


class _ResNet(nn.Module):
    """It has 5.2 million parameters at a width of 256."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.stem = nn.Conv1d(_CHANNELS, width, _STRIDE, _STRIDE)
        self.blocks = nn.ModuleList(nn.Sequential(self._layer(width), self._layer(width)) for _ in range(8))

    @staticmethod
    def _layer(width: int) -> nn.Module:
        return nn.Sequential(nn.BatchNorm1d(width), nn.ReLU(), nn.Conv1d(width, width, 5, padding=2))

    def forward(self, x: Tensor) -> Tensor:
        x = self.stem(x.mT)
        for block in self.blocks:
            x = x + block(x)
        return x.mT


def _clock(device: torch.device) -> float:
    torch.zeros(1, device=device).item()  # A device works through its queue while Python goes on.
    return time.perf_counter()


def _fit(device: torch.device, frames: int, width: int, steps: int) -> tuple[float, float]:
    """The seconds in all, and in the programs."""
    module = TimelineModule(_ResNet(width), TimelineHead(width, _ACTIVITIES, 2.0), rate=_RATE)
    bags = min(_BATCH, frames // 4)
    named = torch.eye(_ACTIVITIES, dtype=torch.long)[torch.arange(bags) % _ACTIVITIES]
    batch = {"x": torch.randn(bags, frames * _STRIDE, _CHANNELS), "labels": named}
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer, spent = pl.Trainer(max_steps=steps, accelerator=device.type, devices=1, **quiet), []

    def counting(function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            start, answer = _clock(device), function(*arguments)
            spent.append(_clock(device) - start)
            return answer

        return counted

    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(os.environ, WSAR_BACKEND="triton"))
        for kind, name in _PROGRAMS:
            patches.enter_context(mock.patch.object(kind, name, counting(getattr(kind, name))))
        start = _clock(device)
        trainer.fit(module, DataLoader([batch], batch_size=None))
        return _clock(device) - start, sum(spent)


def rows(device: torch.device, frames: int = 1000, width: int = 256, steps: int = 500) -> Iterator[Row]:
    _fit(device, frames, width, min(steps, 20))  # Compiles the kernels.
    seconds, in_programs = _fit(device, frames, width, steps)
    name = f"training step, mean of {steps}, a ResNet on {_BATCH} bags of {frames} frames"
    yield Row(name, seconds / steps, 100 * in_programs / seconds, "% in the programs", at_most=15)
