"""Each module with a downsampling encoder, and ragged examples in which one activity is plain to see."""

import importlib

import torch
from torch.utils.data import DataLoader

from torch_wsar import nn
from torch_wsar.lightning import (
    BagsModule,
    CountingModule,
    ReportsModule,
    SetsModule,
    TimelineModule,
    collate,
)

RATE, STRIDE, WIDTH = 20, 4, 8


class Strided(torch.nn.Module):
    """It takes no lengths and states nothing about itself."""

    def __init__(self, dropout=0.0):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv1d(3, WIDTH, STRIDE, STRIDE),
            torch.nn.BatchNorm1d(WIDTH),
            torch.nn.ReLU(),
            torch.nn.Dropout(dropout),
        )

    def forward(self, x):
        return self.layers(x.mT).mT


def signal(i, channel):
    """From 2 s to 6 s, shifted a little, a channel rises and swings once a second."""
    time = torch.arange(160 + STRIDE * (i % 5)) / RATE
    start = 2 + 0.2 * (i % 4)
    inside = (time >= start) & (time < start + 4) & (channel is not None)
    x = 0.2 * torch.randn(len(time), 3, generator=torch.Generator().manual_seed(i))
    x[:, channel or 0] += 2 * inside
    x[:, 2] += inside * torch.sin(2 * torch.pi * (time - start))
    return x, inside[:, None], start


def bag(i):
    x, inside, _ = signal(i, 0 if i % 2 else None)
    return {"x": x, "labels": [i % 2], "frames": inside}


def diary(i):
    x, inside, start = signal(i, 0 if i % 4 else None)
    reports = (
        {"start": [start + 0.2 * (i % 3 - 1)], "end": [start + 4]} if i % 4 else {"start": [], "end": []}
    )
    return {"x": x, "reports": reports, "frames": inside}


def noted(i):
    """A log, a tap on every bout, or two prompts."""
    x, inside, start = signal(i, 0 if i % 4 else None)
    bouts, logged = [0] if i % 4 else [], i % 3 > 0
    return {
        "x": x,
        "log": bouts if logged else [],
        "log_times": [start + 1 if i % 3 == 1 else torch.nan] * (len(bouts) * logged),
        "logged": logged,
        "taps": [] if logged else [0.5, start + 2],
        "tap_labels": [] if logged else [-1, len(bouts) - 1],
        "frames": inside,
    }


def lift(i):
    x, inside, _ = signal(i, i % 2)
    return {"x": x, "labels": i % 2, "repetitions": 4, "frames": inside & (torch.arange(2) == i % 2)}


def reporters():
    return [nn.Reporter(nn.NormalNoise(0.4, 0.2, learn_bias=False), max_offset=2.0) for _ in range(2)]


def semi_crf():
    return nn.SemiCRF(WIDTH, nn.FreeDurations(30), *reporters())


def timeline():
    return nn.TimelineHead(WIDTH, 1, 3.0, *reporters())


#: The module's class, its head, its own options, and its examples.
CASES = {
    "bags": (BagsModule, lambda: nn.BagHead(WIDTH), {}, bag),
    "reports": (ReportsModule, semi_crf, {"rate": RATE}, diary),
    "timeline of bags": (TimelineModule, timeline, {"rate": RATE}, bag),
    "timeline of reports": (TimelineModule, timeline, {"rate": RATE}, diary),
    "timeline of logs": (TimelineModule, timeline, {"rate": RATE}, noted),
    "sets": (SetsModule, lambda: nn.CyclicMixture(WIDTH, 2, 3, 5), {}, lift),
    "counter": (CountingModule, lambda: nn.CycleCounter(WIDTH, 2, 4), {}, lift),
}


def build(name, encoder=None, **options):
    kind, head, own, _ = CASES[name]
    return kind(encoder or Strided(), head(), **own, **options)


def batch_of(name, size=4):
    return collate([CASES[name][3](i) for i in range(size)])


def loader(name, size=16, batch_size=4):
    return DataLoader([CASES[name][3](i) for i in range(size)], batch_size, collate_fn=collate)


def trainer(package="pytorch_lightning", **options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": "callbacks" in options,
    }
    return importlib.import_module(package).Trainer(**quiet | options)
