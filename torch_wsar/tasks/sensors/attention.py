"""Predictions of stored networks with attention over sensors, which are no longer trained."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data.signals.features import CONTEXT_FEATURES, SIGNALS, STATISTICS
from torch_wsar.nn import SensorBagClassifier
from torch_wsar.options.classical import SensorOptions
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.sensors.recipe import SensorClassifier
from torch_wsar.tasks.sensors.windows import sensors_among


@dataclass
class Settings(SensorOptions):
    width: int = 0
    pooling: str = ""


class SensorAttention(SensorClassifier):
    """If it has an estimator, that one's probabilities multiply the network's."""

    scaling: Tensor

    def __init__(self, settings: Settings, schema: Schema) -> None:
        super().__init__(settings, schema)
        sensors = len(sensors_among(schema.channels, settings.sensors))
        features = len(SIGNALS) * len(STATISTICS) + CONTEXT_FEATURES * (settings.context > 0)
        self.network = SensorBagClassifier(
            sensors, features, len(schema.labels), settings.width, settings.pooling
        )
        self.register_buffer("scaling", torch.ones(3, sensors, features))

    @torch.no_grad()
    def classify(self, bags: Array) -> Array:
        x = torch.from_numpy(bags).float()
        scaled = ((x / self.scaling[0]).asinh() - self.scaling[1]) / self.scaling[2]
        logits = self.network(scaled.nan_to_num().clamp(-6, 6), x[..., 0].isfinite())
        if self.estimator is not None:
            logits[:, self.estimator.classes_] += torch.from_numpy(
                np.log(self.estimator.predict_proba(bags))
            ).float()
        return np.asarray(logits.softmax(1).numpy())


ATTENTION = Recipe(("sets", "bags"), Settings, SensorAttention)
