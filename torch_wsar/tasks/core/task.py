"""The base of every task."""

from typing import Any

from torch_wsar.lightning.learner import Batch, Learner
from torch_wsar.lightning.optimiser import Optimisation
from torch_wsar.tasks.core.roles import Judging, Predicting, Preparing, Sampling
from torch_wsar.tasks.core.schema import Schema


class Task(Preparing, Sampling, Predicting, Judging, Learner):
    """A model with its way of learning from a corpus, predicting, and being scored.

    A task that trains in steps supplies ``examples``, ``draw`` and ``log_likelihood``. One that
    does not sets ``stepwise`` off and supplies ``fit_directly``. Further keywords go to the
    Lightning module that the task is built on.
    """

    def __init__(
        self,
        schema: Schema,
        supervision: str = "weak",
        optimisation: Optimisation | None = None,
        **module: Any,
    ) -> None:
        if supervision not in self.supervisions:
            raise ValueError(
                f"supervision is {supervision!r}, but {type(self).__name__} takes "
                f"{' or '.join(self.supervisions)}."
            )
        super().__init__(optimisation=optimisation, **module)
        self.schema, self.supervision = schema, supervision
        #: Each epoch's losses.
        self.history: dict[str, list[float]] = {}

    def validation_step(self, batch: Batch, index: int) -> None:
        self._loss("validation", self.log_likelihood(batch), batch)

    def on_train_epoch_end(self) -> None:
        for name, value in self.trainer.callback_metrics.items():
            self.history.setdefault(name, []).append(float(value))

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "history": {name: list(values) for name, values in self.history.items()},
            "impossible": self.impossible,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.history, self.impossible = state["history"], state["impossible"]
