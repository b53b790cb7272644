"""Updates of metrics from test recordings, pooled over folds."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torchmetrics import MeanMetric, Metric
from torchmetrics.classification import (
    BinaryAUROC,
    BinaryAveragePrecision,
    BinaryF1Score,
    MulticlassConfusionMatrix,
)

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus
from torch_wsar.data.parallel import each
from torch_wsar.metrics.frames import Reliability
from torch_wsar.tasks.core.predictions import Case, Prediction
from torch_wsar.tasks.scoring.yardstick import yardstick_of


class MetricUpdate(NamedTuple):
    """One update of one metric. Those named ``metric/activity`` are also averaged into ``metric``."""

    name: str
    make: Callable[..., Metric]
    values: tuple[Any, ...]


class Confusion(NamedTuple):
    labels: list[str]
    counts: Array  #: [true, predicted]


class Pooled(NamedTuple):
    metrics: dict[str, float]
    confusion: Confusion | None
    #: For bins of confidence, its mean and the share of those frames that were right.
    reliability: tuple[list[float], list[float]] | None
    cases: list[Case]


def mean_of(name: str, values: Any) -> MetricUpdate:
    return MetricUpdate(name, MeanMetric, (np.asarray(values, float),))


def cases_of(cases: Iterable[Case]) -> MetricUpdate:
    """They are only collected."""
    return MetricUpdate("cases", MeanMetric, tuple(cases))


def confusion_of(predicted: Any, true: Any, classes: int) -> MetricUpdate:
    return MetricUpdate("confusion", partial(MulticlassConfusionMatrix, max(2, classes)), (predicted, true))


@torch.no_grad()
def _listed(score: Callable[..., Iterable[MetricUpdate]], arguments: tuple[Any, ...]) -> list[MetricUpdate]:
    return list(score(*arguments))


def score_each(
    score: Callable[..., Iterable[MetricUpdate]], calls: Collection[tuple[Any, ...]]
) -> Iterator[MetricUpdate]:
    """The updates of ``score(*arguments)`` for all these calls, which may run in parallel."""
    for updates in each(partial(_listed, score), calls, "Scoring"):
        yield from updates


def score_recordings(
    score: Callable[[Corpus, Prediction], Iterable[MetricUpdate]],
    corpus: Corpus,
    predictions: Iterable[Prediction],
) -> Iterator[MetricUpdate]:
    """``score`` is given a corpus of the prediction's recording alone, with the whole one's yardstick."""
    corpus = replace(corpus, yardstick=yardstick_of(corpus))
    return score_each(score, [(corpus.alone(one.recording.name), one) for one in predictions])


def _with_means(results: dict[str, float]) -> dict[str, float]:
    """The mean of each metric over activities, and each activity's part where there are several."""
    parts = defaultdict(list)
    for name in results:
        parts[name.partition("/")[0]].append(name)
    means = {name: float(np.mean([results[part] for part in names])) for name, names in parts.items()}
    return means | {part: results[part] for names in parts.values() if len(names) > 1 for part in names}


def pool(updates: Iterable[MetricUpdate], labels: list[str]) -> Pooled:
    """An activity that the test data never, or always, shows has no AUC, and is left out of the mean."""
    metrics: dict[str, Metric] = {}
    seen: dict[str, set[int]] = defaultdict(set)
    cases = list[Case]()
    for name, make, values in updates:
        if name == "cases":
            cases += values
            continue
        if name not in metrics:
            metrics[name] = make(sync_on_compute=False)
        metrics[name].update(*(torch.as_tensor(value) for value in values))
        if isinstance(metrics[name], BinaryAUROC | BinaryAveragePrecision | BinaryF1Score):
            seen[name] |= set(np.unique(values[1]).tolist())
    confusion = None
    if "confusion" in metrics:
        counts = metrics.pop("confusion").compute().numpy()
        confusion = Confusion([*labels, "(none)"][: len(counts)], counts)
    results = {}
    for name, metric in metrics.items():
        if name not in seen or seen[name] == {0, 1}:
            results[name] = float(metric.compute())
    calibration = metrics.get("frame_ece")
    return Pooled(
        _with_means({name: value for name, value in results.items() if math.isfinite(value)}),
        confusion,
        calibration.curve() if isinstance(calibration, Reliability) else None,
        cases,
    )
