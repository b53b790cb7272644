"""Your own LightningModule: learn where an activity lies from reports that are a few frames off."""

import pytorch_lightning as pl
import torch
from torch import Tensor

from torch_wsar import nn


class Diary(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        start, end = (nn.Reporter(nn.NormalNoise(3.0, learn_bias=False)) for _ in range(2))
        self.encoder = nn.ConvEncoder(1, width=8, levels=1)
        self.head = nn.SemiCRF(self.encoder.out_channels, nn.QuadraticDurations(40), start, end)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        x, starts, ends = batch
        times = torch.arange(x.shape[1]).expand(x.shape[:2])
        return -self.head(self.encoder(x), times, {"start": starts, "end": ends}).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.03)


starts = torch.randint(10, 40, (64, 1))
truth = (torch.arange(80) >= starts) & (torch.arange(80) < starts + 25)
x = 2.0 * truth[..., None] + torch.randn(64, 80, 1)
data = torch.utils.data.TensorDataset(
    x, starts + 3 * torch.randn(64, 1), starts + 24 + 3 * torch.randn(64, 1)
)

model = Diary()
trainer = pl.Trainer(max_epochs=15, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(model, torch.utils.data.DataLoader(data, batch_size=16))

path = model.head.structure(model.head.scores(model.eval().encoder(x))).best_path()
accuracy = (path == truth).float().mean().item()
print(f"Frame accuracy: {accuracy:.3f}")
