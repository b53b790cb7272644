"""Stop on SIGTERM, as a cluster sends at a time limit, in a way that can be resumed."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Callback
from torch.multiprocessing import ProcessExitedException

#: What a shell reports for a process that SIGTERM ended.
EXIT_CODE = 128 + signal.SIGTERM


class Stopped(SystemExit):
    def __init__(self, code: int = EXIT_CODE) -> None:
        super().__init__(code)


def _stop_now(number: int, frame: Any) -> None:
    raise Stopped


def _handle_sigterm(handler: Any) -> Any:
    """Return the handler before. Only the main thread has any."""
    if threading.current_thread() is not threading.main_thread():
        return None
    return signal.signal(signal.SIGTERM, handler)


@contextmanager
def on_sigterm(handler: Callable[[int, Any], None] = _stop_now) -> Iterator[None]:
    before = _handle_sigterm(handler)
    try:
        yield
    finally:
        if before is not None:
            _handle_sigterm(before)


class StopOnSigterm(Callback):
    """Finishes the step, in every process, and saves to ``last``. Lightning itself would exit with 0."""

    def __init__(self, last: Path | None) -> None:
        self.last, self.asked = last, False

    def _ask(self, number: int, frame: Any) -> None:
        self.asked = True

    def _agreed(self, trainer: pl.Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(self.asked or trainer.received_sigterm, all=False)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        _handle_sigterm(self._ask)  # Lightning puts the earlier one back when it ends.

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._agreed(trainer):
            raise Stopped

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if not trainer.is_last_batch and self._agreed(trainer):  # The end of an epoch saves by itself.
            if self.last:
                trainer.save_checkpoint(self.last)
            raise Stopped

    on_train_end = on_train_epoch_start

    def _pass_on(self, number: int, frame: Any) -> None:
        self.asked = True
        for child in multiprocessing.active_children():
            child.terminate()

    @contextmanager
    def watching(self, trainer: pl.Trainer) -> Iterator[None]:
        """Around ``fit``. A process that spawns the ones that train tells them, and waits."""
        environment = getattr(trainer.strategy, "cluster_environment", None)
        spawns = environment is not None and not environment.creates_processes_externally
        try:
            with on_sigterm(self._pass_on if spawns else _stop_now):
                yield
        except Exception as error:  # A cluster signals every process, and a loader's workers just die.
            if self.asked or (isinstance(error, ProcessExitedException) and error.exit_code == EXIT_CODE):
                raise Stopped from None
            raise
        if self.asked:
            raise Stopped
