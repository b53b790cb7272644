"""HAR-MIL with a network: attention over sensors, trained to do without any of them."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from sklearn.ensemble import ExtraTreesClassifier
from torch import Tensor

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.signals.features import CONTEXT_FEATURES, SIGNALS, STATISTICS
from torch_wsar.estimators import MIWrapper
from torch_wsar.lightning.learner import Batch
from torch_wsar.nn import SensorBagClassifier
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.augment import Augment
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.sensors.classic import SensorTask

_DEFAULT = shipped_defaults("model/sensor_attention")
# Altered recordings are kept between folds, and with them their features.
_COPIES: "WeakKeyDictionary[Recording, dict[Any, Recording]]" = WeakKeyDictionary()


class SensorNetworkTask(SensorTask, EstimatorTask):
    """A :class:`SensorBagClassifier`, whose options these are.

    Args:
        copies: How many times each training recording is also used with the device turned and
            the movement scaled, by ``augment``.
        trees: The size of an :class:`MIWrapper` forest whose probabilities multiply the network's.
            It learns the recordings as they are, so it is sure of known wearers and defers on new ones.
    """

    stepwise = True
    scaling: Tensor

    def __init__(
        self,
        schema: Schema,
        width: int = _DEFAULT["width"],
        pooling: str = _DEFAULT["pooling"],
        sensor_dropout: float = _DEFAULT["sensor_dropout"],
        dropout: float = _DEFAULT["dropout"],
        copies: int = _DEFAULT["copies"],
        trees: int = _DEFAULT["trees"],
        augment: Mapping[str, Any] | None = _DEFAULT["augment"],
        **options: Any,
    ) -> None:
        super().__init__(schema, **options)
        features = len(SIGNALS) * len(STATISTICS) + CONTEXT_FEATURES * (self.windowing[2] > 0)
        self.copies, self.augment = copies, Augment(**augment or {})
        self.trees = trees
        self.network = SensorBagClassifier(
            len(self.sensors), features, len(schema.labels), width, pooling, sensor_dropout, dropout
        )
        self.register_buffer("scaling", torch.ones(3, len(self.sensors), features))

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        return {"augment": "without model.copies"} if options.get("copies") == 0 else {}

    def output_layers(self) -> list[torch.nn.Module]:
        return [self.network.classify]

    def _altered(self, recording: Recording, copy: int) -> Recording:
        kept = _COPIES.setdefault(recording, {})
        key = copy, repr(self.augment), self.optimisation.seed
        if key not in kept:
            rng = np.random.default_rng([self.optimisation.seed, copy, zlib.crc32(recording.name.encode())])
            kept[key] = replace(
                recording, values=self.augment.alter(recording.values, recording.channels, rng)
            )
        return kept[key]

    def examples(self, corpus: Corpus) -> list[Example]:
        copies = [
            replace(
                corpus, recordings={name: self._altered(own, copy) for name, own in corpus.recordings.items()}
            )
            for copy in range(self.copies)
        ]
        parts, classes = zip(*(self.labelled(own) for own in (corpus, *copies)), strict=True)
        owners = [corpus.recordings[name] for name, labels in corpus.labels_of.items() for _ in labels]
        return [
            Example(owner, 0, 1, (bags, label))
            for owner, bags, label in zip(owners, np.stack(parts, 1), classes[0], strict=True)
        ]

    def begin(self, examples: Sequence[Example]) -> None:
        """Sizes span orders of magnitude, so each feature is put through an arcsinh and then standardised."""
        bags = torch.from_numpy(np.stack([example.target[0][0] for example in examples]))
        if self.trees:
            forest = ExtraTreesClassifier(self.trees, random_state=self.optimisation.seed)
            self.estimator = MIWrapper(forest, "geometric").fit(
                bags.numpy(), [example.target[1] for example in examples]
            )
        self.scaling[0] = (0.1 * bags.abs().nanmedian(0).values).nan_to_num(1.0).clamp_min(1e-6)
        squashed = (bags / self.scaling[0]).asinh()
        self.scaling[1] = squashed.nanmean(0).nan_to_num()
        self.scaling[2] = (squashed - self.scaling[1]).square().nanmean(0).sqrt().nan_to_num().clamp_min(1e-2)

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        bags, label = example.target
        return {
            "bag": bags[0 if rng is None else rng.integers(len(bags))],
            "label": np.array(label),
            "length": np.array(1),
        }

    def forward(self, bags: Tensor) -> Tensor:
        scaled = ((bags / self.scaling[0]).asinh() - self.scaling[1]) / self.scaling[2]
        return self.network(scaled.nan_to_num().clamp(-6, 6), bags[..., 0].isfinite())

    def log_likelihood(self, batch: Batch) -> Tensor:
        return -torch.nn.functional.cross_entropy(self(batch["bag"]), batch["label"], reduction="none")

    @torch.no_grad()
    def classify(self, bags: Array) -> Array:
        logits = self(torch.from_numpy(bags).float())
        if self.trees:
            logits[:, self.estimator.classes_] += torch.from_numpy(
                np.log(self.estimator.predict_proba(bags))
            ).float()
        return np.asarray(logits.softmax(1).numpy())
