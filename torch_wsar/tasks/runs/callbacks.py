"""The callbacks of a run."""

import copy
import io
import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, ModelCheckpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.tasks.runs.checkpoint import load_tensors


class CheckedFiles(TorchCheckpointIO):
    """A full disk is named, and a damaged file refused."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        write_atomically(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))


class KeepBest(Callback):
    """End training with the parameters that had the lowest validation loss."""

    def __init__(self) -> None:
        self.best: dict[str, Any] = {"loss": math.inf, "parameters": {}}

    def on_validation_end(self, trainer: pl.Trainer, task: pl.LightningModule) -> None:
        loss = float(trainer.callback_metrics["validation_loss"])
        if loss < self.best["loss"]:
            self.best = {
                "loss": loss,
                "parameters": {
                    name: copy.deepcopy(value)
                    for name, value in task.state_dict().items()
                    if isinstance(value, torch.Tensor)
                },
            }

    def on_train_end(self, trainer: pl.Trainer, task: pl.LightningModule) -> None:
        task.load_state_dict(self.best["parameters"], strict=False)

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict


class Resumable(ModelCheckpoint):
    """Saves after the task's own end of epoch."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)


class SeedEachStep(Callback):
    """Makes dropout depend on the step alone, so that a resumed run ends as an unbroken one does."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(
        self, trainer: pl.Trainer, task: pl.LightningModule, batch: Any, index: int
    ) -> None:
        seed = hash((self.seed, trainer.fit_loop.total_batch_idx, trainer.global_rank)) % 2**63
        if task.device.type == "cpu":
            torch.default_generator.manual_seed(seed)  # Far quicker than seeding every kind of device.
        else:
            torch.manual_seed(seed)
