"""Compare predicted frames with true stretches, on the yardstick's grid."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torchmetrics import Metric
from torchmetrics.classification import BinaryAUROC, BinaryAveragePrecision, BinaryF1Score

from torch_wsar.arrays import Array, runs
from torch_wsar.data import Span
from torch_wsar.data.corpus import covered
from torch_wsar.metrics import EditScore, SegmentalF1, SegmentMAP
from torch_wsar.metrics.frames import Reliability
from torch_wsar.tasks.core.predictions import Prediction, decide
from torch_wsar.tasks.scoring.pooling import MetricUpdate, confusion_of
from torch_wsar.tasks.scoring.yardstick import scoring_times


class Compared(NamedTuple):
    """Both arrays are ``[points, activities]``."""

    names: Sequence[str]
    chances: Array
    true: Array
    likeliest: bool = False  #: As for a :class:`Prediction`.

    @property
    def found(self) -> Array:
        return decide(self.chances, self.likeliest)


def known_times(prediction: Prediction, truth: Sequence[Span], step: float) -> Array:
    times = scoring_times(prediction.recording, step)
    return np.asarray(times[~covered(truth, "", times)])


def flags_at(spans: Sequence[Span], names: Sequence[str], times: Array) -> Array:
    return np.stack([covered(spans, name, times) for name in names], 1)


def compare(prediction: Prediction, truth: Sequence[Span], names: Sequence[str], step: float) -> Compared:
    """Where there is data and a model has no frame, it is taken to have found nothing."""
    times = known_times(prediction, truth, step)
    chances = np.zeros((len(times), len(names)))
    if len(prediction.times):
        frames = (np.searchsorted(prediction.times, times, "right") - 1).clip(0)
        columns = [prediction.labels.index(name) for name in names]
        chances[:] = np.nan_to_num(prediction.probabilities[frames][:, columns]).clip(0, 1)
    return Compared(names, chances, flags_at(truth, names, times), prediction.likeliest)


def by_activity(name: str, make: type[Metric], compared: Compared) -> Iterator[MetricUpdate]:
    if len(compared.true):
        unchecked = partial(make, validate_args=False)
        said = compared.found.astype(np.int8) if make is BinaryF1Score else compared.chances
        for activity, chances, true in zip(compared.names, said.T, compared.true.T, strict=True):
            yield MetricUpdate(f"{name}/{activity}", unchecked, (chances, true.astype(np.int8)))


def f1_updates(name: str, compared: Compared) -> Iterator[MetricUpdate]:
    """F1, and beside it that of saying yes to everything."""
    yield from by_activity(name, BinaryF1Score, compared)
    always = compared._replace(chances=np.ones_like(compared.chances), likeliest=False)
    yield from by_activity(f"{name}_baseline", BinaryF1Score, always)


def _calibration(compared: Compared) -> MetricUpdate:
    """Of each frame's likeliest answer, which is an activity or none."""
    nothing = (1 - compared.chances.sum(1, keepdims=True)).clip(0)
    chances = np.concatenate([compared.chances, nothing], 1)
    true = np.concatenate([compared.true, ~compared.true.any(1, keepdims=True)], 1)
    return MetricUpdate(
        "frame_ece", Reliability, (chances.max(1), true[np.arange(len(true)), chances.argmax(1)])
    )


def _segments(flags: Array) -> Array:
    return np.concatenate([np.insert(runs(own), 2, column, 1) for column, own in enumerate(flags.T)])


def _segment_updates(compared: Compared) -> Iterator[MetricUpdate]:
    """The trivial guess is one segment of each activity, as long as the recording."""
    true = _segments(compared.true)
    for suffix, flags in (("", compared.found), ("_baseline", np.ones_like(compared.true))):
        found = _segments(flags)
        for percent in (10, 25, 50):
            yield MetricUpdate(
                f"segment_f1_{percent}{suffix}", partial(SegmentalF1, percent / 100), (found, true)
            )
        yield MetricUpdate(f"edit_score{suffix}", EditScore, (found, true))
        sure = [1.0 if suffix else compared.chances[first:last, own].mean() for first, last, own in found]
        yield MetricUpdate(f"segment_map{suffix}", SegmentMAP, (found, np.array(sure), true))


def frame_updates(compared: Compared, labels: Sequence[str], prefix: str = "") -> Iterator[MetricUpdate]:
    """``prefix`` marks scores against something other than truth. Calibration needs truth."""
    if not len(compared.true):
        return
    yield from f1_updates(f"{prefix}frame_f1", compared)
    yield from by_activity(f"{prefix}frame_auc", BinaryAUROC, compared)
    yield from by_activity(f"{prefix}frame_ap", BinaryAveragePrecision, compared)
    if not prefix:
        yield from _segment_updates(compared)
        yield _calibration(compared)
        for name, chances, true in zip(compared.names, compared.chances.T, compared.true.T, strict=True):
            yield MetricUpdate(f"activity_ece/{name}", Reliability, (chances, true))
    index, nothing = np.array([labels.index(name) for name in compared.names]), len(labels)
    found = np.where(compared.found.any(1), index[compared.chances.argmax(1)], nothing)
    real = np.where(compared.true.any(1), index[compared.true.argmax(1)], nothing)
    yield confusion_of(found, real, nothing + 1)
