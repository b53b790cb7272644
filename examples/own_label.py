"""A kind of label that the library lacks: "ten to fifteen minutes of this in all, sometime in the hour"."""

from collections.abc import Callable

import pytorch_lightning as pl
import torch
from torch import Tensor

from torch_wsar.lightning import TimelineModule, collate
from torch_wsar.nn import TimelineHead


def total_time(batch: dict, posterior: Callable[[Tensor], Tensor], step: float) -> Tensor:
    """The least log-weight on every frame that brings the expected minutes into range, by bisection."""
    fewest, most = batch["minutes"][:, :1, None], batch["minutes"][:, 1:, None]
    low, high = torch.full_like(fewest, -16.0), torch.full_like(fewest, 16.0)

    def minutes(weights: Tensor) -> Tensor:
        return posterior(weights).sum(1, keepdim=True) * step / 60

    wanted = minutes(torch.zeros_like(low)).clamp(fewest, most)
    for _ in range(14):
        middle = (low + high) / 2
        too_few = minutes(middle) < wanted
        low, high = torch.where(too_few, middle, low), torch.where(too_few, high, middle)
    return (low + high) / 2


def hour(minutes: int) -> dict:
    """A row every ten seconds. The activity comes in two bouts, and raises the first channel."""
    truth = torch.zeros(360, 1, dtype=torch.bool)
    for first in torch.randint(60, (2,)) + torch.tensor([10, 190]):
        truth[first : first + 3 * minutes] = True
    x = torch.randn(360, 2) + 2 * truth * torch.tensor([1.0, 0.0])
    return {"x": x, "minutes": [5.0 * (minutes // 5), 5.0 * (minutes // 5 + 1)], "frames": truth}


loader = torch.utils.data.DataLoader([hour(minutes) for minutes in range(0, 32, 2)], 16, collate_fn=collate)
module = TimelineModule(
    torch.nn.Linear(2, 8), TimelineHead(8, 1, durations=400.0), rate=0.1, constraints=[total_time]
)
trainer = pl.Trainer(max_steps=120, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(module, loader)
frame_f1 = trainer.test(module, loader)[0]["test_frame_f1"]  # Only this reads the truth.
