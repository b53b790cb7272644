"""A trained model."""

import logging
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import torch
from matplotlib.figure import Figure

from torch_wsar.api.findings import Wishes, describe_model, find_out
from torch_wsar.api.results import Results
from torch_wsar.api.run import record_of
from torch_wsar.data import ReadOptions
from torch_wsar.data.memory import Recordings, Tabular
from torch_wsar.deploy.export import export
from torch_wsar.deploy.stream import Stream
from torch_wsar.report.page import Page, for_notebooks
from torch_wsar.report.plots import curves_plot
from torch_wsar.report.reports import add_candidates, add_verdict, model_curves
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor
from torch_wsar.tasks.runs.building import Encoder
from torch_wsar.tasks.runs.checkpoint import checkpoint_file, load_task, save_predictor
from torch_wsar.tasks.runs.cross_validation import Outcome
from torch_wsar.tasks.runs.inference import predictions_for, read_labelled
from torch_wsar.tasks.runs.inputs import InputReader
from torch_wsar.tasks.runs.record import methods, values_used
from torch_wsar.tasks.scoring.diagnosis import unlike_training
from torch_wsar.tasks.scoring.verdict import Verdict
from torch_wsar.tasks.timeline.adapting import adapt
from torch_wsar.tasks.timeline.predictor import TimelinePredictor

log = logging.getLogger(__name__)
_CURVES_SHOWN = 2


def headlines(metrics: Mapping[str, float]) -> list[tuple[str, float, float | None]]:
    """Each metric that is not of one activity or fold, with the score of a trivial guess if there is one."""
    names = [name for name in metrics if "/" not in name and not name.endswith("_baseline")]
    return [(name, metrics[name], metrics.get(f"{name}_baseline")) for name in names]


class Model:
    """Get one from :func:`torch_wsar.train` or :func:`torch_wsar.load`."""

    def __init__(self, predictor: Predictor, outcome: Outcome | None = None) -> None:
        self.predictor, self._outcome = predictor, outcome
        self._held_out = outcome.predictions if outcome and outcome.tested else []

    @property
    def labels(self) -> list[str]:
        """The activities, in the order of the probabilities."""
        return self.predictor.schema.labels

    @property
    def channels(self) -> list[str]:
        return self.predictor.schema.channels

    @property
    def rate(self) -> float:
        """The samples a second to which recordings are brought."""
        return self.predictor.schema.rate

    @property
    def metrics(self) -> dict[str, float]:
        """The scores on groups that were held out of training, and what it found out about the labels."""
        return self.predictor.figures

    @property
    def held_out(self) -> Results | None:
        """The predictions that were scored. They are not saved."""
        if self._outcome is None or not self._held_out:
            return None
        groups = {one.recording.name: self._outcome.groups[one.recording.name] for one in self._held_out}
        return Results.of(
            self._held_out, find_out(self.predictor, self._held_out, Wishes(groups), None, ReadOptions())
        )

    @property
    def verdict(self) -> Verdict | None:
        """Whether it worked: ``words``, and the tables ``activities``, ``groups``, ``labels``. Not saved."""
        return self._outcome.verdict if self._outcome else None

    @property
    def record(self) -> dict[str, Any]:
        """As in record.json, with the values used as ``config``. A loaded model names no group."""
        record = record_of(self._outcome) if self._outcome else self.predictor.record
        return record | {"config": values_used(self.predictor)}

    @property
    def methods(self) -> str:
        """A paragraph for a paper, and the papers to cite."""
        return methods(self.predictor)

    @property
    def module(self) -> Any:
        """Its Lightning module, which takes standardised samples."""
        if not isinstance(self.predictor, NeuralPredictor):
            raise AttributeError(f"model={self.predictor.config['model']['kind']} has no network.")
        return self.predictor.module

    @property
    def encoder(self) -> torch.nn.Module:
        """The trained network, without the front end. Of several that are averaged, it is the first."""
        return self.module.encoder.network

    def to(self, device: torch.device | str) -> Self:
        """Where the encoder runs. Decoding stays on the CPU."""
        self.predictor.to(device)
        return self

    def predict(
        self, recordings: Recordings, labels: Tabular | Sequence[Tabular] | None = None, **options: Any
    ) -> Results:
        """Do what ``wsar-predict`` does. But a file that cannot be read raises.

        Args:
            recordings: As for :func:`torch_wsar.train`, or a single file. Channels are matched by name,
                and an array's are taken to be in the order of training.
            labels: Weak labels to condition on: a path or a DataFrame, or a list of them.
            **options: The fields of :class:`torch_wsar.data.ReadOptions`, such as ``rate``, an array's
                samples a second if not as in training; ``channels``, the names of its columns; ``workout``,
                whether a recording of sets can hold several; and ``cache``. For the budget, ``groups``,
                a table or a mapping; ``spot_checks``, ``seed``, ``checked`` and ``width``.
        """
        (wishes := Wishes(**{key: options.pop(key) for key in Wishes._fields if key in options})).check()
        predictions = predictions_for(self.predictor, recordings, labels, **options)
        reading = {
            key: value for key, value in options.items() if key not in ("workout", "cache", "channels")
        }
        findings = find_out(
            self.predictor, predictions, wishes, labels, InputReader(self.predictor.schema, reading).options
        )
        for warning in unlike_training(predictions):
            log.warning("Warning: %s", warning)
        return Results.of(predictions, findings)

    def adapt(self, recordings: Recordings, labels: Tabular | Sequence[Tabular], **options: Any) -> Self:
        """A copy of a timeline whose last layer is tuned, in seconds, on a few labels of one person.

        The arguments are as for :meth:`predict`. The copy is on the CPU, and has no scores.
        """
        if not isinstance(self.predictor, TimelinePredictor):
            raise ValueError(
                f"Only a timeline can be adapted, and this is a {describe_model(self.predictor)}."
            )
        predictor = deepcopy(self.predictor).cpu().eval()
        adapt(predictor, read_labelled(predictor, recordings, labels, **options))
        return type(self)(predictor)

    def plot(
        self, recordings: Recordings = None, labels: Tabular | Sequence[Tabular] | None = None, **options: Any
    ) -> Figure:
        """Predict and draw the first recording. With none, draw a held-out one, or else the losses."""
        if recordings is not None:
            return self.predict(recordings, labels, **options).plot()
        if held_out := self.held_out:
            return held_out.plot()
        if not (curves := model_curves(self.predictor)):
            raise ValueError("This model has nothing of its own to draw. Give it a recording.")
        return for_notebooks(partial(curves_plot, curves[0]))

    def stream(self, lag: float) -> Stream:
        """Follow a live sensor. Each frame is given ``lag`` seconds after it has ended."""
        return Stream(self.predictor, lag)

    def export(self, path: str | PathLike[str], lag: float = 30.0) -> tuple[Path, Path]:
        """Write a timeline as ONNX; and beside it, with ``.stream`` in its name, a graph for streams."""
        return export(self.predictor, Path(path).expanduser(), lag)

    def save(self, path: str | PathLike[str]) -> Path:
        """To this file, or to ``model.ckpt`` in this folder."""
        save_predictor(self.predictor, file := checkpoint_file(path))
        return file

    @classmethod
    def load(cls, path: str | PathLike[str], *, trust: bool = False, encoder: Encoder | None = None) -> Self:
        """From a ``model.ckpt``, or a run's folder. No code in the file is run.

        Args:
            trust: Allow its config to import an encoder from outside this library.
            encoder: If training was given one of your own, one like it. The weights are in the file.
        """
        return cls(load_task(path, trust, encoder))

    def __repr__(self) -> str:
        scores = (
            f"{name} {value:.3g} (a trivial guess: {trivial:.3g})"
            for name, value, trivial in headlines(self.metrics)
            if trivial is not None
        )
        return "\n  ".join(
            [f"A {describe_model(self.predictor)}", *(self.verdict.words if self.verdict else ()), *scores]
        )

    def _repr_html_(self) -> str:
        page = Page("")
        page.text(f"A {describe_model(self.predictor)}.")
        if self._outcome:
            add_verdict(page, self._outcome.verdict, self._outcome.warnings)
        if rows := headlines(self.metrics):
            page.table(("metric", "value", "a trivial guess"), rows)
        add_candidates(page, self.predictor)
        for curves in model_curves(self.predictor)[:_CURVES_SHOWN]:
            page.figure(partial(curves_plot, curves))
        return page.fragment()


load = Model.load
