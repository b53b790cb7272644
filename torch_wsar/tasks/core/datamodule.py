"""Batches for a task, with splits that never cut a group."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
from torch.utils.data import DataLoader, Dataset

from torch_wsar.data import Corpus, DataError
from torch_wsar.lightning.batches import join_examples
from torch_wsar.lightning.flavours import LightningDataModule
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.task import Task

_DEFAULT = shipped_defaults("trainer/default")
#: An example's index, the seed of its augmentation (or None), and its weight.
Key = tuple[int, int | None, float]
_MOST_VALIDATED = 2000


class Place(NamedTuple):
    """Where training begins, or goes on."""

    epoch: int = 0
    step: int = 0


class _Draws(Dataset[dict[str, Any]]):
    def __init__(self, task: Task, examples: Sequence[Example], seed: int) -> None:
        self.task, self.examples, self.seed = task, examples, seed

    def __getitem__(self, key: Key) -> dict[str, Any]:
        index, draw, weight = key
        rng = None if draw is None else np.random.default_rng([self.seed, draw])
        return {**self.task.draw(self.examples[index], rng), "weight": np.array(weight, np.float32)}


class _Batches:
    """The keys of each batch for one rank. They depend on the seed and epoch alone, as resuming needs.

    With ``steps``, batches come from an endless series of shuffles. Without, an epoch is every
    example once, and ranks that run short are filled up with weightless copies.
    """

    def __init__(
        self, count: int, size: int, steps: int | None, seed: int, start: Place, trainer: pl.Trainer | None
    ) -> None:
        self.rank, self.ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        self.count = count
        self.size = math.ceil(size / self.ranks) * self.ranks
        self.steps = steps
        self.seed = seed
        self.start, self.epoch = start, start.epoch
        self.sampler = self  # Lightning sets the epoch on ``sampler``.

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps or math.ceil(self.count / self.size)

    def __iter__(self) -> Iterator[list[Key]]:
        lap, order = -1, np.zeros(0, int)
        for step in range(self.start.step if self.epoch == self.start.epoch else 0, len(self)):
            first, keys = (step + (self.epoch * self.steps if self.steps else 0)) * self.size, list[Key]()
            for n in range(first + self.rank, first + self.size, self.ranks):
                if self.steps:
                    if n // self.count != lap:
                        lap = n // self.count
                        order = np.random.default_rng([self.seed, lap]).permutation(self.count)
                    keys.append((int(order[n % self.count]), n, 1.0))
                elif n < self.count or not keys:
                    keys.append((n % self.count, None, float(n < self.count)))
            yield keys


class _OnceAnEpoch:
    """For a task that remembers: a list of batches at each epoch's first step, and none at the rest."""

    def __init__(self, task: Task, steps: int, start: Place) -> None:
        self.task, self.steps, self.start, self.epoch = task, steps, start, start.epoch
        self.sampler = self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[list[dict[str, Any]]]:
        first = self.start.step if self.epoch == self.start.epoch else 0
        for step in range(first, self.steps):
            yield self.task.epoch_batches(self.epoch) if step == first else []


class WeakDataModule(LightningDataModule):
    """Draws a task's examples from a training corpus.

    Args:
        validation: The share of the corpus's groups kept back for early stopping.
        batch_frames: A batch has as many examples as make about this many frames, over all ranks.
        steps_per_epoch: Batches between validations and checkpoints.
    """

    def __init__(
        self,
        task: Task,
        corpus: Corpus,
        validation: float = _DEFAULT["validation"],
        batch_frames: int = _DEFAULT["batch_frames"],
        steps_per_epoch: int = _DEFAULT["steps_per_epoch"],
        workers: int = 0,
        worker_start: str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 <= validation <= 0.5:
            raise ValueError(f"trainer.validation must be between 0 and 0.5, not {validation}.")
        self.task = task
        self.steps, self.batch_frames = steps_per_epoch, batch_frames
        self.workers = workers if task.draws_in_workers else 0
        self.worker_start = worker_start
        self.seed = seed
        #: Where a resumed run goes on. Workers begin to draw before the Trainer has restored its own.
        self.start = Place()
        held = None
        if validation and len(corpus.sorted_groups) > 1:
            every = min(round(1 / validation), len(corpus.sorted_groups))
            corpus, held = corpus.split(every // 2, every)
        self.training_examples = task.examples(corpus)
        if not self.training_examples:
            raise DataError("There is nothing to train on: no labelled stretch is long enough for one frame.")
        checks = task.examples(held) if held else []
        self.validation_examples = checks[:: 1 + len(checks) // _MOST_VALIDATED]
        frames = np.mean([task.frames_in(example) for example in self.training_examples])
        self.batch_size = int(np.clip(round(batch_frames / frames), 2, 1024))

    def _loader(self, examples: Sequence[Example], steps: int | None, start: Place) -> DataLoader[Any]:
        return DataLoader(
            _Draws(self.task, examples, self.seed),
            batch_sampler=_Batches(len(examples), self.batch_size, steps, self.seed, start, self.trainer),
            collate_fn=join_examples,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            multiprocessing_context=self.worker_start if self.workers else None,
        )

    def state_dict(self) -> dict[str, Any]:
        trainer: Any = self.trainer
        batches = trainer.fit_loop.epoch_loop.batch_progress
        step = 0 if batches.is_last_batch else batches.current.processed
        return {"epoch": trainer.fit_loop.epoch_progress.current.processed, "step": step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.start = Place(**state_dict)

    def train_dataloader(self) -> Any:
        if self.task.remembers:
            epochs = self.trainer.max_epochs if self.trainer else None
            self.task.plan(max(epochs or 0, 0), self.batch_frames)
            return _OnceAnEpoch(self.task, self.steps, self.start)
        return self._loader(
            self.training_examples, None if self.task.whole_passes else self.steps, self.start
        )

    def val_dataloader(self) -> Any:
        return self._loader(self.validation_examples, None, Place()) if self.validation_examples else []
