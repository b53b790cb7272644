"""A task whose model is a scikit-learn estimator."""

from typing import Any

import torch

from torch_wsar.estimators.storage import from_bytes, to_bytes
from torch_wsar.tasks.core.task import Task


class EstimatorTask(Task):
    """Keeps ``estimator`` in the state dict, as a tensor of skops's bytes."""

    stepwise = False
    conditions = False
    estimator: Any = None
    _stored: tuple[Any, Any] | None = None

    def get_extra_state(self) -> dict[str, Any]:
        # A forest takes seconds to write, and a state dict is taken every epoch.
        if self._stored is None or self._stored[0] is not self.estimator:
            self._stored = (
                self.estimator,
                torch.frombuffer(bytearray(to_bytes(self.estimator)), dtype=torch.uint8),
            )
        return {**super().get_extra_state(), "estimator": self._stored[1]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.estimator = from_bytes(state["estimator"].numpy().tobytes())
