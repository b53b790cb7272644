"""One model's training: its Trainer, from the config or from the user."""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import pytorch_lightning as pl
from hydra.utils import instantiate
from pytorch_lightning.callbacks import Checkpoint, EarlyStopping, ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import CheckpointIO, ClusterEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torch_wsar.data import Corpus, DataError
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.core.examples import Examples
from torch_wsar.tasks.core.files import load_tensors
from torch_wsar.tasks.core.predictor import NeuralPredictor
from torch_wsar.tasks.training.callbacks import CheckedFiles, OwnCheckpoint, Record, SeedEachStep
from torch_wsar.tasks.training.launch import from_first_rank, process_options
from torch_wsar.tasks.training.loading import Batches
from torch_wsar.tasks.training.stopping import StopOnSigterm

Data = TypeVar("Data", bound=Examples)
# What Lightning advises of things that a run does on purpose.
_ADVICE = (
    "does not have many workers|exists and is not empty|returned `None`|LeafSpec|no `val_dataloader`|"
    "module.s. in eval mode|ended before the epoch ended|ended mid-epoch|logging interval"
)


def check_lightning_options(options: Mapping[str, Any]) -> None:
    known = inspect.signature(pl.Trainer).parameters
    for key in options.keys() - known:
        hint = "".join(f" Did you mean {one}?" for one in difflib.get_close_matches(key, known, 1))
        raise ValueError(f"trainer.lightning.{key} is not an argument of Lightning's Trainer.{hint}")


def _one_package(node: Any) -> Any:
    """The two Lightning packages have the same classes, and each Trainer refuses the other's."""
    if isinstance(node, Mapping):
        return {key: _one_package(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_one_package, node))
    return re.sub(r"^lightning\.pytorch\.", "pytorch_lightning.", node) if isinstance(node, str) else node


def _listed(given: Any) -> list[Any]:
    """Of one, a list, or a mapping by name."""
    found = given.values() if isinstance(given, Mapping) else given if isinstance(given, list) else [given]
    return [one for one in found if one]


@dataclass
class Training:
    config: dict[str, Any]
    options: TrainerOptions
    new_predictor: Callable[[], Any]  #: Gives another as this one was before training.
    folder: Path | None = None  #: Where the state is kept after each epoch, and resumed from.
    make_trainer: Callable[[], Any] | None = None  #: The user's.
    loggers: list[Any] = field(default_factory=list)  #: Those that it has used.

    @property
    def seed(self) -> int:
        return int(self.config["seed"])

    def datasets(self, make: Callable[[Corpus], Data], corpus: Corpus) -> tuple[Data, Data | None]:
        """To train on, and to validate on. No group is in both."""
        held, groups = None, len(corpus.sorted_groups)
        if self.options.validation and groups > 1:
            every = min(round(1 / self.options.validation), groups)
            corpus, held = corpus.split(every // 2, every)
        return self.sized(make(corpus)), make(held) if held else None

    def sized(self, data: Data) -> Data:
        if not data:
            raise DataError("There is nothing to train on: no labelled stretch is long enough for one frame.")
        data.steps, data.epochs = self.options.steps_per_epoch or data.steps, self.options.epochs or 1
        data.batch_frames = self.options.batch_frames or data.batch_frames
        return data

    def _own_trainer(self, callbacks: list[Any], best: Path | None) -> pl.Trainer:
        options, root = self.options, self.folder.parents[2] if self.folder else None
        processes = process_options(options.lightning)
        ours = [CheckedFiles(), *processes.pop("plugins")]
        given = instantiate(_one_package(options.lightning | processes), _convert_="all")
        theirs, plugins, loggers = (
            _listed(given.pop(key, None)) for key in ("callbacks", "plugins", "logger")
        )
        callbacks += [one for one in theirs if isinstance(one, pl.Callback)]
        if options.progress and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(TQDMProgressBar(refresh_rate=10))
        if best:
            stopping = EarlyStopping(
                "validation_loss", patience=options.patience, check_on_train_epoch_end=False
            )
            callbacks += [OwnCheckpoint(best, "validation_loss"), stopping]
        if self.folder:
            callbacks.append(OwnCheckpoint(self.folder / "last.ckpt"))
        if options.tensorboard or True in loggers:
            name = self.folder.name if self.folder else self.config["name"]
            loggers = [
                *(one for one in loggers if one is not True),
                TensorBoardLogger((root or Path()) / "tensorboard", name, ""),
            ]
        for plugin, kind in zip(ours, (CheckpointIO, ClusterEnvironment), strict=True):
            plugins += [] if any(isinstance(one, kind) for one in plugins) else [plugin]
        usual = {
            "max_epochs": options.epochs,
            "gradient_clip_val": options.clip,
            "limit_val_batches": None if best else 0,
            "enable_progress_bar": any(isinstance(one, ProgressBar) for one in callbacks),
            "enable_checkpointing": any(isinstance(one, Checkpoint) for one in callbacks),
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 1,
            "default_root_dir": root,
        }
        try:
            trainer = pl.Trainer(
                **usual | given, callbacks=callbacks, plugins=plugins, logger=loggers or False
            )
        except (MisconfigurationException, TypeError) as error:
            raise ValueError(f"trainer.lightning is {options.lightning}, which is refused: {error}") from None
        trainer.callbacks += [one for one in theirs if not isinstance(one, pl.Callback)]  # type: ignore[attr-defined]
        return trainer

    def _users_trainer(self, trainer: Any, callbacks: list[Any]) -> Any:
        """What it leaves open is set as on the command line."""
        if trainer.max_epochs is None and trainer.max_steps == -1:
            trainer.fit_loop.max_epochs = self.options.epochs
        if trainer.gradient_clip_val is None:
            trainer.gradient_clip_val = self.options.clip
        trainer.callbacks[:0] = callbacks
        return trainer

    def run(
        self, predictor: NeuralPredictor, data: Examples, held: Examples | None, callbacks: Sequence[Any] = ()
    ) -> None:
        """Train its module, and leave it as it will be loaded. The ``callbacks`` may change the data sets."""
        module, last = predictor.module, self.folder / "last.ckpt" if self.folder else None
        module.example_count = len(data)
        lengths = {"epochs": data.epochs, "steps_per_epoch": data.steps, "batch_frames": data.batch_frames}
        predictor.config = predictor.config | {"trainer": predictor.config["trainer"] | lengths}
        batches = Batches(data, held, self.options, self.seed, changing=bool(callbacks))
        with TemporaryDirectory() as spare, warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*({_ADVICE})")
            record, best = (
                Record(self.config, Path(spare, "record.json")),
                Path(self.folder or spare, "best.ckpt"),
            )
            callbacks = [SeedEachStep(self.seed), *callbacks, record]
            if self.make_trainer:
                trainer = self._users_trainer(self.make_trainer(), callbacks)
                trainer.fit(module, datamodule=batches)
            else:
                stop = StopOnSigterm(last)
                trainer = self._own_trainer([stop, *callbacks], best if held else None)
                with stop.watching(trainer):
                    trainer.fit(
                        module,
                        datamodule=batches,
                        ckpt_path=last if last and from_first_rank(last.exists) else None,
                    )
                if state := from_first_rank(lambda: best.exists() and load_tensors(best)["state_dict"]):
                    module.load_state_dict(state)
            predictor.history, predictor.figures = record.result().values()
        module.trainer, self.loggers = None, trainer.loggers
        predictor.cpu().float().eval()
