"""The jobs of a task besides optimising, each with the switches that concern it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torch_wsar.data import Corpus, Label, Problem, Recording
from torch_wsar.tasks.core.predictions import Offset, Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate


class Example(NamedTuple):
    """Rows ``first`` to ``last`` of a recording, and what is known about them."""

    recording: Recording
    first: int
    last: int
    target: Any


class Curves(NamedTuple):
    """A small plot for the report."""

    title: str
    x_label: str
    lines: dict[str, tuple[Sequence[float], Sequence[float]]]


class Preparing:
    """What is asked of a task's class before there is a model."""

    #: The layouts of labels that it learns from, and the values of ``supervision`` that it knows.
    kinds: ClassVar[tuple[str, ...]]
    supervisions: ClassVar[tuple[str, ...]] = ("weak",)
    #: Whether recordings with no labels can take part, beside those that have some.
    uses_unlabelled: ClassVar[bool] = False

    @classmethod
    def adapt(cls, corpus: Corpus, options: Mapping[str, Any]) -> Corpus:
        """The whole corpus in the form that this task splits and learns from."""
        return corpus

    @classmethod
    def problems(cls, corpus: Corpus, options: Mapping[str, Any]) -> list[Problem]:
        """What is wrong with the labels under these options."""
        return []

    @classmethod
    def ignored(cls, corpus: Corpus, options: Mapping[str, Any], supervision: str) -> dict[str, str]:
        """The options that have no effect here, each with words that say when: "without events"."""
        return {}

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        """``schema.settings``, from the training data's weak labels."""
        return {}

    @classmethod
    def carry_over(cls, earlier: Mapping[str, Any], measured: dict[str, Any], same: bool) -> dict[str, Any]:
        """The settings of a model that starts from an earlier one, whose activities may be the ``same``."""
        return dict(earlier) if same else measured


class Sampling:
    """How a task gets its training data: as examples to draw from, or as a whole corpus."""

    #: Whether it trains in steps on drawn examples. If not, it has ``fit_directly``.
    stepwise: ClassVar[bool] = True
    #: Whether an epoch is one pass over every example, as EM needs, and not a number of random steps.
    whole_passes: ClassVar[bool] = False
    #: Whether it is given ``epoch_batches`` once an epoch, and draws its own crops from them.
    remembers = False
    #: Whether ``draw`` can run in other processes, which do not see what training changes.
    draws_in_workers = True
    #: The samples in one frame.
    stride = 1

    def examples(self, corpus: Corpus) -> list[Example]:
        raise NotImplementedError

    def frames_in(self, example: Example) -> float:
        """How many frames a draw of this example has, which sets the size of a batch."""
        return (example.last - example.first) / self.stride

    def usual_steps(self, examples: Sequence[Example]) -> int:
        """The steps in an epoch, where the config leaves them open."""
        raise NotImplementedError

    def begin(self, examples: Sequence[Example]) -> None:
        """Set starting values from the training examples."""

    def end(self) -> None:
        """Finish, on the CPU, and let go of the training data: the task is sent to other processes."""

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        """Arrays to batch, padded on their first axis; ``rng`` is None unless training."""
        raise NotImplementedError

    def plan(self, epochs: int | None, batch_frames: int) -> None:
        """Tell a task that remembers how it is to be trained."""

    def epoch_batches(self, epoch: int) -> list[dict[str, Any]]:
        raise NotImplementedError

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        raise NotImplementedError


class Predicting:
    """What a trained task says about a recording."""

    #: Whether ``predict`` makes use of weak labels.
    conditions: ClassVar[bool] = True

    def label_problems(self, labels: Sequence[Label], recordings: Mapping[str, Recording]) -> list[Problem]:
        """What is wrong with labels that are given at prediction."""
        return []

    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        """For a recording with the schema's channels and rate, given any weak labels."""
        raise NotImplementedError

    def clock_offset(
        self, recording: Recording, labels: Sequence[Label], scores: Tensor | None = None
    ) -> Offset | None:
        """How far the labels' clock is off, if the task can tell. ``scores`` are a prediction's."""
        return None


class Judging:
    """How a trained task is scored and shown."""

    #: Whether it learns without labels, and so can be scored on the recordings that it saw.
    unsupervised: ClassVar[bool] = False
    #: Whether each label is one window, classified alone. Only then can labels be shuffled into folds.
    independent_labels: ClassVar[bool] = False

    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        """Compare predictions, made without labels, with a test corpus."""
        raise NotImplementedError

    def figures(self) -> dict[str, float]:
        """What it has learned about the labels, to stand among the metrics."""
        return {}

    def learned(self) -> list[Curves]:
        return []
