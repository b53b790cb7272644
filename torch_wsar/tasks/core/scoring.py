"""Evidence from test recordings, pooled over folds into metrics."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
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

from torch_wsar.data import Span
from torch_wsar.data.corpus import covered
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.predictions import Prediction


class Evidence(NamedTuple):
    """One update of one metric. Those named ``metric/activity`` are also averaged into ``metric``."""

    name: str
    make: Callable[..., Metric]
    values: tuple[Any, ...]


class Confusion(NamedTuple):
    labels: list[str]
    counts: Array  #: [true, predicted]


def mean_of(name: str, values: Any) -> Evidence:
    return Evidence(name, MeanMetric, (np.asarray(values, float),))


def confusion_of(predicted: Any, true: Any, classes: int) -> Evidence:
    return Evidence("confusion", partial(MulticlassConfusionMatrix, max(2, classes)), (predicted, true))


def frame_truth(prediction: Prediction, truth: Sequence[Span]) -> tuple[Array, Array]:
    """Which frames are scored, and ``[frames, labels]`` whether each is truly in each activity."""
    middles = prediction.times + prediction.step / 2
    scored = np.isfinite(prediction.probabilities).all(1) & ~covered(truth, "", middles)
    return scored, np.stack([covered(truth, label, middles) for label in prediction.labels], 1)


def frame_evidence(
    prediction: Prediction, truth: Sequence[Span], columns: Sequence[int], suffix: str = ""
) -> Iterator[Evidence]:
    """F1 for these activities; and without a suffix, AUC, average precision and confusion too."""
    scored, true = frame_truth(prediction, truth)
    if not scored.any() or not columns:
        return
    chances = prediction.probabilities[scored][:, columns].astype(np.float64).clip(0, 1)
    true = true[scored][:, columns]
    metrics = {"frame_f1": BinaryF1Score} | (
        {} if suffix else {"frame_auc": BinaryAUROC, "frame_ap": BinaryAveragePrecision}
    )
    for name, make in metrics.items():
        for c, column in enumerate(columns):
            yield Evidence(
                f"{name}{suffix}/{prediction.labels[column]}", make, (chances[:, c], true[:, c].astype(int))
            )
    if not suffix:
        index, other = np.array(columns), len(prediction.labels)
        found, real = (np.where(own.max(1) > 0.5, index[own.argmax(1)], other) for own in (chances, true))
        yield confusion_of(found, real, other + 1)


def pool(evidence: Iterable[Evidence], labels: list[str]) -> tuple[dict[str, float], Confusion | None]:
    """An activity that the test data never, or always, shows has no AUC, and is left out of the mean."""
    metrics: dict[str, Metric] = {}
    seen: dict[str, set[int]] = defaultdict(set)
    for name, make, values in evidence:
        if name not in metrics:
            metrics[name] = make(sync_on_compute=False)
        metrics[name].update(*(torch.as_tensor(value) for value in values))
        if isinstance(metrics[name], BinaryAUROC | BinaryAveragePrecision | BinaryF1Score):
            seen[name] |= set(np.unique(values[1]).tolist())
    counts = metrics.pop("confusion").compute().numpy() if "confusion" in metrics else None
    results = {
        name: float(metric.compute())
        for name, metric in metrics.items()
        if name not in seen or seen[name] == {0, 1}
    }
    results = {name: value for name, value in results.items() if math.isfinite(value)}
    parts = defaultdict(list)
    for name in results:
        parts[name.partition("/")[0]].append(name)
    means = {name: float(np.mean([results[own] for own in names])) for name, names in parts.items()}
    details = {own: results[own] for names in parts.values() if len(names) > 1 for own in names}
    return means | details, None if counts is None else Confusion([*labels, "(none)"][: len(counts)], counts)
