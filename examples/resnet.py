"""A strided ResNet on raw samples learns where a tremor lies from "it is somewhere in here"."""

import pytorch_lightning as pl
import torch
from torch import nn

from torch_wsar.lightning import TimelineModule, collate
from torch_wsar.nn import TimelineHead


class Tremors(torch.utils.data.Dataset):
    def __len__(self) -> int:
        return 128

    def __getitem__(self, i: int) -> dict[str, torch.Tensor]:
        time = torch.arange(400 + i)[:, None]
        truth = (time > 2 * i) & (time < 2 * i + 160) & (i % 2 == 1)  # Only the metrics read it.
        x = torch.randn(len(time), 3) + 2 * truth * time.sin()
        return {"x": x, "labels": truth.any(0), "frames": truth}


class ResNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv1d(3, 16, 9, stride=4, padding=4)
        self.block = nn.Sequential(nn.BatchNorm1d(16), nn.ReLU(), nn.Conv1d(16, 16, 5, stride=2, padding=2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.stem(x.mT)
        return (x[..., ::2] + self.block(x)).relu().mT


module = TimelineModule(ResNet(), TimelineHead(16, activities=1, durations=3.0), rate=40)
loader = torch.utils.data.DataLoader(Tremors(), batch_size=16, collate_fn=collate)
trainer = pl.Trainer(max_steps=120, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(module, loader)
frame_f1 = trainer.test(module, loader)[0]["test_frame_f1"]
