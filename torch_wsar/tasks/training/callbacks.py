"""The callbacks of a run."""

import json
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.lightning.flavours import Callback
from torch_wsar.tasks.core.files import load_tensors, save_tensors


class CheckedFiles(TorchCheckpointIO):
    """A full disk is named, and a damaged file refused."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tensors(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(load_tensors(Path(path)))


class OwnCheckpoint(ModelCheckpoint):
    """A class apart, as Lightning refuses two of one class that watch the same, and the user may have one."""

    def __init__(self, file: Path, monitor: str | None = None) -> None:
        super().__init__(
            file.parent, file.stem, monitor, save_on_train_epoch_end=True, enable_version_counter=False
        )


class Record(Callback):
    """Each epoch's metrics and the module's figures. Spawned processes hand them back in ``file``."""

    def __init__(self, config: dict[str, Any], file: Path) -> None:
        self.config, self.file = config, file
        self.state: dict[str, Any] = {"history": {}, "figures": {}}

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        module.impossible = self.state["figures"].get("impossible_examples", 0)
        for logger in trainer.loggers:
            logger.log_hyperparams(self.config)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        for name, value in trainer.callback_metrics.items():
            if name.startswith(("training_", "validation_")):
                self.state["history"].setdefault(name, []).append(float(value))
        self.state["figures"] = module.figures()

    def on_fit_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            write_atomically(self.file, json.dumps(self.state))

    def result(self) -> dict[str, Any]:
        return json.loads(self.file.read_text()) if self.file.exists() else self.state

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict


class SeedEachStep(Callback):
    """Makes dropout depend on the step alone, so that a resumed run ends as an unbroken one does."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        seed = hash((self.seed, trainer.fit_loop.total_batch_idx, trainer.global_rank)) % 2**63
        if module.device.type == "cpu":
            torch.default_generator.manual_seed(seed)  # Far quicker than seeding every kind of device.
        else:
            torch.manual_seed(seed)
