"""Fit one model to one training corpus."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, EarlyStopping, TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torch_wsar.data import Corpus, DataError
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.calibration import MOST_FRAMES, Check
from torch_wsar.tasks.core.datamodule import WeakDataModule
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.schema import Schema, measure_schema, reading_of
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.reports.task import ReportsTask
from torch_wsar.tasks.runs.building import Config, build_task, options_of, task_class
from torch_wsar.tasks.runs.callbacks import CheckedFiles, KeepBest, Resumable, SeedEachStep
from torch_wsar.tasks.runs.launch import from_first_rank, process_options
from torch_wsar.tasks.runs.pretrained import Earlier, load_encoder_weights, seen_before, suited_to_weights
from torch_wsar.tasks.runs.stopping import StopOnSigterm

_LOADING = ("validation", "batch_frames", "steps_per_epoch", "workers", "worker_start")
# The Trainer's arguments that a run must set itself, and what to use in their place.
_RESERVED = {
    "callbacks": "Train the task under a Trainer of your own",
    "plugins": "Train the task under a Trainer of your own",
    "logger": "Use trainer.tensorboard",
    "default_root_dir": "Use output",
    "enable_checkpointing": "A run always saves its place",
    "use_distributed_sampler": "A run shares out its batches itself",
    "enable_progress_bar": "Use trainer.progress",
}


def check_lightning_options(options: Config) -> None:
    known = inspect.signature(pl.Trainer).parameters
    for key in options:
        if key in _RESERVED:
            raise ValueError(f"trainer.lightning.{key} cannot be set. {_RESERVED[key]}.")
        if key not in known:
            hint = "".join(f" Did you mean {one}?" for one in difflib.get_close_matches(key, known, 1))
            raise ValueError(f"trainer.lightning.{key} is not an argument of Lightning's Trainer.{hint}")


def _trainer(
    settings: Config, task: Task, validating: bool, folder: Path | None, stop: Callback
) -> pl.Trainer:
    callbacks: list[Callback] = [SeedEachStep(task.optimisation.seed), stop]
    if settings["progress"]:
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    if validating:
        callbacks += [
            KeepBest(),
            EarlyStopping("validation_loss", patience=settings["patience"], check_on_train_epoch_end=False),
        ]
    if folder:
        callbacks.append(Resumable(folder))
    logger = (
        TensorBoardLogger(folder.parents[2] / "tensorboard", folder.name, "")
        if folder and settings["tensorboard"]
        else False
    )
    options = {
        "max_epochs": getattr(task, "iterations", settings["epochs"]),
        "gradient_clip_val": settings["clip"] if task.automatic_optimization else None,
        "limit_val_batches": None if validating else 0,
        "enable_progress_bar": settings["progress"],
        "enable_checkpointing": folder is not None,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "log_every_n_steps": 1,
    }
    options |= {**settings["lightning"], **process_options(settings["lightning"])}
    options["plugins"] = [CheckedFiles(), *options.get("plugins", [])]
    try:
        return pl.Trainer(**options, callbacks=callbacks, logger=logger, default_root_dir=folder)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer.lightning is {settings['lightning']}, which is refused: {error}") from None


def _new_task(config: Config, schema: Schema, earlier: Earlier | None) -> Task:
    torch.manual_seed(config["seed"])
    task = build_task(config, schema, trust=True)
    if earlier:
        earlier.load_into(task)
    if config["trainer"].get("encoder_weights") and isinstance(task, NeuralTask):
        load_encoder_weights(task.encoder, config["trainer"]["encoder_weights"])
    return task


def _train_in_steps(task: Task, config: Config, corpus: Corpus, folder: Path | None) -> None:
    settings = config["trainer"]
    data = WeakDataModule(task, corpus, **{key: settings[key] for key in _LOADING}, seed=config["seed"])
    if settings["steps_per_epoch"] is None:
        data.steps = task.usual_steps(data.training_examples)
    task.example_count = len(data.training_examples)
    task.begin(data.training_examples)
    last = folder / "last.ckpt" if folder else None
    resuming = last is not None and from_first_rank(last.exists)
    with warnings.catch_warnings():
        for advice in (
            "does not have many workers",
            "exists and is not empty",
            "returned `None`",
            "LeafSpec",
            "no `val_dataloader`",
            "module.s. in eval mode",
            "ended before the epoch ended",
            "ended mid-epoch",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        stop = StopOnSigterm(last)
        trainer = _trainer(settings, task, bool(data.validation_examples), folder, stop)
        with stop.watching(trainer):
            trainer.fit(task, datamodule=data, ckpt_path=last if resuming else None)
    task.trainer = None
    task.cpu().float().eval()  # As it will be loaded, whatever the precision of training.
    task.end()


def _held_out_checks(config: Config, corpus: Corpus, new_task: Callable[[], Any]) -> Iterator[Check]:
    """Train on each half of the groups, and compare that model with the other half's labels.

    Much of a model's error is in how one person differs from the next, which its own training data hides.
    """
    if len(corpus.sorted_groups) < 2:
        log.warning("Warning: model.calibrate needs two training groups, so this model is not calibrated.")
        return
    rng = np.random.default_rng(config["seed"])
    for half in range(2):
        log.info("Training on half %d of the groups, to calibrate.", half + 1)
        seen, unseen = corpus.split(half, 2)
        task, labelled, frames = new_task(), unseen.with_labels(), 0
        _train_in_steps(task, config, seen, None)
        for index in rng.permutation(len(labelled)):
            check = task.check(*labelled[index])
            yield check
            frames += len(check.chances)
            if frames >= MOST_FRAMES // 2:
                break


def fit(config: Config, corpus: Corpus, labels: list[str], folder: Path | None = None) -> Task:
    """Train on a regularised corpus. State is kept in ``folder`` after each epoch, and resumed from it."""
    if config["supervision"] != "full":
        corpus = corpus.without_truth()
    elif not corpus.truth:
        raise DataError("supervision=full needs a truth.csv beside labels.csv.")
    schema = measure_schema(corpus, list(labels))
    schema.settings = task_class(config, trust=True).measure(corpus, schema, options_of(config["model"]))
    before = seen_before(config)
    schema.seen = None if before is None else sorted(before.union(schema.seen or ()))
    schema.reading = reading_of(config.get("data", {}))
    earlier = Earlier(config) if config.get("start_from") else None
    new_task = partial(_new_task, config, suited_to_weights(config, schema, earlier), earlier)
    task = new_task()
    if not task.stepwise:
        task.fit_directly(corpus, config["trainer"]["progress"])
        return task.eval()
    _train_in_steps(task, config, corpus, folder)
    if isinstance(task, ReportsTask) and task.slopes is not None:
        task.calibrate(_held_out_checks(config, corpus, new_task))
    return task
