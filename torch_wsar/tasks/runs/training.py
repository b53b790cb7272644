"""Fit one model to one training corpus."""

import copy
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, EarlyStopping, ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger

from torch_wsar.data import Corpus, DataError
from torch_wsar.tasks.core.datamodule import WeakDataModule
from torch_wsar.tasks.core.schema import measure_schema
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config, build_task, options_of, resolve

_LOADING = ("validation", "batch_frames", "steps_per_epoch", "workers", "worker_start")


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


class _Resumable(ModelCheckpoint):
    """Saves after the task's own end of epoch. Lightning writes the file atomically."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)


def _trainer(settings: Config, task: Task, validating: bool, folder: Path | None) -> pl.Trainer:
    callbacks: list[Callback] = [TQDMProgressBar(refresh_rate=10)] if settings["progress"] else []
    if validating:
        callbacks += [
            KeepBest(),
            EarlyStopping("validation_loss", patience=settings["patience"], check_on_train_epoch_end=False),
        ]
    if folder:
        callbacks.append(_Resumable(folder))
    logger = (
        TensorBoardLogger(folder.parents[1] / "tensorboard", folder.name, "")
        if folder and settings["tensorboard"]
        else False
    )
    options = {
        "max_epochs": getattr(task, "iterations", settings["epochs"]),
        "gradient_clip_val": settings["clip"] if task.automatic_optimization else None,
        "limit_val_batches": None if validating else 0,
        "enable_progress_bar": settings["progress"],
        "enable_checkpointing": folder is not None,
    }
    return pl.Trainer(
        **options,
        **settings["lightning"],
        callbacks=callbacks,
        logger=logger,
        default_root_dir=folder,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        log_every_n_steps=1,
    )


def fit(config: Config, corpus: Corpus, labels: list[str], folder: Path | None = None) -> Task:
    """Train on a regularised corpus. State is kept in ``folder`` after each epoch, and resumed from it."""
    settings, kind = config["trainer"], resolve(config["model"]["_target_"], trust=True)
    if config["supervision"] != "full":
        corpus = replace(corpus, truth=None)
    elif not corpus.truth:
        raise DataError("supervision=full needs a truth.csv beside labels.csv.")
    schema = measure_schema(corpus, list(labels))
    schema.settings = kind.measure(corpus, schema, options_of(config["model"]))
    torch.manual_seed(config["seed"])
    task = build_task(config, schema, trust=True)
    if not task.stepwise:
        task.fit_directly(corpus, settings["progress"])
        return task.eval()
    data = WeakDataModule(task, corpus, **{key: settings[key] for key in _LOADING}, seed=config["seed"])
    task.example_count = len(data.training_examples)
    task.begin(data.training_examples)
    last = folder / "last.ckpt" if folder else None
    with warnings.catch_warnings():
        for advice in (
            "does not have many workers",
            "exists and is not empty",
            "returned `None`",
            "LeafSpec",
            "no `val_dataloader`",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        trainer = _trainer(settings, task, bool(data.validation_examples), folder)
        trainer.fit(
            task, datamodule=data, ckpt_path=last if last and last.exists() else None, weights_only=True
        )
    task.trainer = None
    return task.cpu().eval()
