"""HAR-MIL (Bagci Das and Birant 2023): classify each window from a bag of its sensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError, Label, Recording, SensorBags, bags_of_sensors
from torch_wsar.data.signals.windows import find_sensors
from torch_wsar.estimators import ConcatenatedBags, MIWrapper, SimpleMI, make_learner
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.estimator_task import EstimatorTask
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate, confusion_of, mean_of
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.sensors.faults import FAULTS, with_fault

_DEFAULT = shipped_defaults("model/mi_wrapper")
Sensors = Mapping[str, Sequence[str]]
# Features do not depend on the fold, so they are kept for as long as their recording is.
_KEPT: "WeakKeyDictionary[Recording, dict[str, SensorBags]]" = WeakKeyDictionary()


def _sensors(channels: Sequence[str], chosen: Sensors | Sequence[str] | str | None) -> Sensors:
    if isinstance(chosen, Mapping):
        return chosen
    found = find_sensors(channels)
    names = list(found) if chosen is None else chosen.split("+") if isinstance(chosen, str) else chosen
    if not names or not set(names) <= set(found):
        raise DataError(
            f"The sensors found are {list(found)}, not {list(names)}. "
            f"Name each one's channels, as in +model.sensors='{{acc:[ax,ay,az]}}'."
        )
    return {name: found[name] for name in names}


def _bags(
    recording: Recording, sensors: Sensors, seconds: float, overlap: float, context: float
) -> SensorBags:
    kept, key = _KEPT.setdefault(recording, {}), repr((sensors, seconds, overlap, context))
    if key not in kept:
        kept[key] = bags_of_sensors(recording, sensors, seconds, overlap, context)
    return kept[key]


class SensorTask(Task):
    """Learns from recordings of one activity each, or from stretches labelled with one.

    Args:
        sensors: Each sensor's three channels by name; or some of the sensors that are found from
            names such as ``acc_x``, as a list or joined by ``+``. All that are found by default.
        window, overlap: In seconds, and as a share of that.
        ignore_stuck: Treat a sensor that holds one value through a window as missing.
        context: The seconds around a window that further features describe; 0 for the paper's alone.
    """

    kinds = ("sets", "bags")
    independent_labels = True
    conditions = False
    estimator: Any

    def __init__(
        self,
        schema: Schema,
        sensors: Any = None,
        window: float = _DEFAULT["window"],
        overlap: float = _DEFAULT["overlap"],
        ignore_stuck: bool = _DEFAULT["ignore_stuck"],
        context: float = _DEFAULT["context"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        self.sensors = _sensors(schema.channels, sensors)
        self.windowing = (window, overlap, context)
        self.ignore_stuck = ignore_stuck

    @classmethod
    def adapt(cls, corpus: Corpus, options: Mapping[str, Any]) -> Corpus:
        """One label for each window that lies wholly inside a stretch of one activity."""
        labels = []
        for label in (label for label in corpus.labels if len(label.names) == 1):
            recording = corpus.recordings[label.recording]
            found = _bags(
                recording,
                _sensors(recording.channels, options.get("sensors")),
                options.get("window", _DEFAULT["window"]),
                options.get("overlap", _DEFAULT["overlap"]),
                options.get("context", _DEFAULT["context"]),
            )
            first, last = (
                (0, len(recording.times))
                if np.isnan(label.start)
                else (recording.index(label.start), recording.index(label.end))
            )
            inside = (
                (found.starts >= first)
                & (found.starts + found.size <= last)
                & np.isfinite(found.bags).any((1, 2))
            )
            labels += [
                label._replace(start=time, end=time + found.size / recording.rate)
                for time in recording.times[found.starts[inside]].tolist()
            ]
        if not labels:
            raise DataError(
                "No window lies wholly inside a stretch with exactly one label. Shorten model.window."
            )
        return replace(corpus, labels=labels)

    def instances(self, found: SensorBags) -> Array:
        dead = found.stuck & ~(found.stuck | np.isnan(found.bags[..., 0])).all(1, keepdims=True)
        return np.where(dead[..., None], np.nan, found.bags) if self.ignore_stuck else found.bags

    def _bags_with_fault(self, recording: Recording, sensor: str, fault: str) -> SensorBags:
        found, channels = _bags(recording, self.sensors, *self.windowing), self.sensors[sensor]
        found = found._replace(bags=found.bags.copy(), stuck=found.stuck.copy())
        s = list(self.sensors).index(sensor)
        if fault == "without":
            found.bags[:, s], found.stuck[:, s] = np.nan, False
        else:
            broken = bags_of_sensors(
                with_fault(recording, channels, fault), {sensor: channels}, *self.windowing
            )
            found.bags[:, s], found.stuck[:, s] = broken.bags[:, 0], broken.stuck[:, 0]
        return found

    def labelled(self, corpus: Corpus, dead: tuple[str, str | bool] | None = None) -> tuple[Array, Array]:
        """Every labelled window's bag and class. ``dead`` is a sensor, and its fault or whether it sticks."""
        bags, classes = [], []
        for name, labels in corpus.labels_of.items():
            recording = corpus.recordings[name]
            found = _bags(recording, self.sensors, *self.windowing)
            if dead:
                sensor, fault = dead
                if not isinstance(fault, str):
                    fault = "stuck" if fault else "without"
                found = self._bags_with_fault(recording, sensor, fault)
            bags.append(
                self.instances(found)[
                    np.searchsorted(recording.times[found.starts], [label.start for label in labels])
                ]
            )
            classes += [self.schema.labels.index(label.names[0]) for label in labels]
        return np.concatenate(bags), np.array(classes, int)

    def classify(self, bags: Array) -> Array:
        """``[bags, labels]`` probabilities, for bags that are not empty; by default, the estimator's."""
        chances = np.zeros((len(bags), len(self.schema.labels)))
        chances[:, self.estimator.classes_] = self.estimator.predict_proba(bags)
        return chances

    def _chances(self, bags: Array) -> Array:
        chances = np.full((len(bags), len(self.schema.labels)), np.nan, np.float32)
        usable = np.flatnonzero(np.isfinite(bags[..., 0]).any(1))
        for first in range(0, len(usable), 20_000):
            chances[usable[first : first + 20_000]] = self.classify(bags[usable[first : first + 20_000]])
        return chances

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        found = _bags(recording, self.sensors, *self.windowing)
        if not len(found.starts):
            raise DataError(f"{recording.name}: it has no unbroken stretch of {self.windowing[0]:g} s.")
        step = max(1, int(found.size * (1 - self.windowing[1])))
        chances = self._chances(self.instances(found))
        # Each window speaks for the step at its middle. A gap gets a frame of NaN, which ends a segment.
        times = recording.times[found.starts] + (found.size - step) / 2 / self.schema.rate
        breaks = np.flatnonzero(np.diff(times) > 1.5 * step / self.schema.rate) + 1
        times = np.insert(times, breaks, times[breaks - 1] + step / self.schema.rate)
        chances = np.insert(chances, breaks, np.nan, 0)
        prediction = Prediction(recording, self.schema.labels, times, step / self.schema.rate, chances)
        best = np.nan_to_num(chances).argmax(1)
        for column in range(len(self.schema.labels)):
            prediction.add_runs(column, best == column)
        return prediction

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        """The shuffled folds, which bring no predictions, are not scored with dead sensors."""
        failures = [
            (sensor, fault)
            for sensor in self.sensors
            for fault in ("without", *FAULTS)
            if predictions and len(self.sensors) > 1
        ]
        if not corpus.labels:
            return
        for dead in (None, *failures):
            bags, true = self.labelled(corpus, dead)
            found = np.nan_to_num(self._chances(bags)).argmax(1)
            yield mean_of(
                f"accuracy_{dead[1]}_{dead[0]}" if dead else "accuracy",
                found == true,
            )
            if not dead:
                yield confusion_of(found, true, len(self.schema.labels))


class SensorEstimatorTask(SensorTask, EstimatorTask):
    """``method`` is simple_mi, mi_wrapper or concatenate, over the ``learner`` that
    :func:`make_learner` names.
    """

    def __init__(
        self,
        schema: Schema,
        method: str = _DEFAULT["method"],
        pooling: str = _DEFAULT["pooling"],
        learner: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(schema, **options)
        if method not in ("simple_mi", "mi_wrapper", "concatenate"):
            raise ValueError(f"model.method must be simple_mi, mi_wrapper or concatenate, not {method!r}.")
        self.method, self.pooling, self.learner = method, pooling, dict(learner or {"name": "forest"})

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        return {"pooling": "under model.method=concatenate"} if options.get("method") == "concatenate" else {}

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        (bags, classes), seed = self.labelled(corpus), self.optimisation.seed
        learner = make_learner(bags=len(bags), seed=seed, **self.learner)
        methods = {
            "simple_mi": SimpleMI(learner, self.pooling),
            "mi_wrapper": MIWrapper(learner, self.pooling, seed),
            "concatenate": ConcatenatedBags(learner),
        }
        self.estimator = methods[self.method].fit(bags, classes)
