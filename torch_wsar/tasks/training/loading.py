"""A data set's batches for one process. They depend on the seed and the step alone, as resuming needs."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from torch_wsar.arrays import Array
from torch_wsar.lightning import collate
from torch_wsar.lightning.flavours import LightningDataModule
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.core.examples import Draw, Examples

_MOST_VALIDATED = 2000


@lru_cache(1)
def _shuffle(seed: int, lap: int, count: int) -> Array:
    return np.random.default_rng([seed, lap]).permutation(count)


class _Epochs:
    """Training batches come from an endless series of shuffles. Validation has each example once."""

    def __init__(self, owner: "Batches", data: Examples, training: bool) -> None:
        trainer: Any = owner.trainer
        self.data, self.training, self.seed = data, training, owner.seed
        self.rank, self.ranks = trainer.global_rank, trainer.world_size
        self.size = math.ceil(owner.data.batch_size / self.ranks) * self.ranks
        self.start, self.trainer = owner.start, trainer
        self.keys: list[list[Draw]] = []
        workers = owner.options.workers
        self.loader = DataLoader(
            data,
            batch_sampler=self.keys,
            collate_fn=collate,
            num_workers=workers,
            persistent_workers=workers > 0 and not owner.changing,
            multiprocessing_context=owner.options.worker_start if workers else None,
        )

    @property
    def _validated(self) -> range:
        return range(0, len(self.data), 1 + len(self.data) // _MOST_VALIDATED)

    def __len__(self) -> int:
        return self.data.steps if self.training else math.ceil(len(self._validated) / self.size)

    def _keys(self, step: int) -> list[Draw]:
        count, first = (
            len(self.data),
            (step + self.training * self.trainer.current_epoch * len(self)) * self.size,
        )
        numbers = range(first + self.rank, first + self.size, self.ranks)
        if self.training:
            return [
                Draw(int(_shuffle(self.seed, n // count, count)[n % count]), (self.seed, n)) for n in numbers
            ]
        places = self._validated[numbers.start : numbers.stop : self.ranks]
        return [Draw(place, None) for place in places] or [Draw(0, None, weight=0.0)]

    def __iter__(self) -> Iterator[Any]:
        epoch = self.trainer.current_epoch
        steps = range(self.start["step"] if self.training and epoch == self.start["epoch"] else 0, len(self))
        remembered = self.data.epoch_batches(self.seed, epoch) if self.training else None
        if remembered is None:
            self.keys[:] = map(self._keys, steps)
            yield from self.loader
        else:
            self.keys[:] = [[Draw(place, None) for place in places] for places in remembered]
            yield from ([] if step > steps.start else list(self.loader) for step in steps)


class Batches(LightningDataModule):
    """If the data sets are ``changing`` in training, workers get a new copy for each epoch."""

    def __init__(
        self, data: Examples, held: Examples | None, options: TrainerOptions, seed: int, changing: bool
    ) -> None:
        super().__init__()
        self.data, self.held, self.options, self.seed, self.changing = data, held, options, seed, changing
        self.start = {"epoch": 0, "step": 0}  #: Where a resumed run goes on.
        self.served: list[_Epochs] = []

    def state_dict(self) -> dict[str, Any]:
        trainer: Any = self.trainer
        batches = trainer.fit_loop.epoch_loop.batch_progress
        step = 0 if batches.is_last_batch else batches.current.processed
        return {"epoch": trainer.fit_loop.epoch_progress.current.processed, "step": step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.start = state_dict

    def train_dataloader(self) -> Any:
        self.served.append(_Epochs(self, self.data, training=True))
        return self.served[-1]

    def val_dataloader(self) -> Any:
        if not self.held:
            return []
        self.served.append(_Epochs(self, self.held, training=False))
        return self.served[-1]

    def teardown(self, stage: str) -> None:
        """Workers that are left to the garbage collector lose their queues first, and each hangs for 5 s."""
        while self.served:
            del self.served.pop().loader
