"""The default for bags of sensors: a linear discriminant that sums out the sensors it cannot use."""

from collections.abc import Mapping
from typing import Any

from torch_wsar.data import Corpus
from torch_wsar.estimators import SensorDiscriminant
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.sensors.classic import SensorTask

_DEFAULT = shipped_defaults("model/discriminant")


class SensorDiscriminantTask(SensorTask, EstimatorTask):
    """A :class:`SensorDiscriminant`, on features that also describe the seconds around each window."""

    def __init__(
        self,
        schema: Schema,
        shrinkage: float = _DEFAULT["shrinkage"],
        context: float = _DEFAULT["context"],
        **options: Any,
    ) -> None:
        super().__init__(schema, context=context, **options)
        self.shrinkage = shrinkage

    @classmethod
    def adapt(cls, corpus: Corpus, options: Mapping[str, Any]) -> Corpus:
        return super().adapt(corpus, {"context": _DEFAULT["context"], **options})

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        self.estimator = SensorDiscriminant(self.shrinkage).fit(*self.labelled(corpus))
