"""What a model says of some recordings: tables that can draw themselves."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import polars as pl
from matplotlib.figure import Figure

from torch_wsar.api.findings import Findings
from torch_wsar.report.page import Page, for_notebooks, notebook_viewer
from torch_wsar.report.reports import add_budget
from torch_wsar.report.timeline import timeline_plot
from torch_wsar.report.viewer import viewer_data
from torch_wsar.tasks.budgets.budget import Accuracy
from torch_wsar.tasks.core.predictions import Prediction, Tables, tabulate

_ROWS_SHOWN, _NOTEBOOK_BYTES = 10, 1_500_000


class Results(Tables):
    """Polars tables: ``segments``, ``frames``, ``repetitions``, ``counts`` and ``boundaries``.

    It also has what docs/budgets.md describes.
    """

    predictions: dict[str, Prediction]  #: By recording.
    budget: pl.DataFrame  #: As in budget.csv.
    recordings: pl.DataFrame  #: recording, group, novelty, unlike_training
    spot_checks: pl.DataFrame  #: Moments for you to label, if any were asked for.
    accuracy: Accuracy | None  #: By the checks that were answered.
    words: list[str]  #: Which model this is from, and how far to trust it.
    methods: str  #: A paragraph for a paper, and the papers to cite.

    @classmethod
    def of(cls, predictions: Sequence[Prediction], findings: Findings) -> Self:
        if recalibration := findings.budget.recalibration:
            predictions = [recalibration(one) for one in predictions]
        results = cls(*tabulate(predictions))
        results.predictions = {prediction.recording.name: prediction for prediction in predictions}
        results.budget, results.accuracy = findings.budget.table, findings.budget.accuracy
        results.recordings, results.spot_checks = findings.recordings, findings.spot_checks
        results.words, results.methods = findings.words, findings.methods
        return results

    def plot(self, recording: str | None = None, start: float = 0.0, end: float | None = None) -> Figure:
        """One recording, by default the first, from ``start`` to ``end`` seconds after its first sample.

        Under its signal, each activity has any weak labels in grey, its probability shaded, and its segments.
        """
        name = next(iter(self.predictions)) if recording is None else str(recording)
        if name not in self.predictions:
            raise ValueError(
                f"There is no recording {name!r}. There are: {', '.join(list(self.predictions)[:20])}."
            )
        prediction = self.predictions[name]
        first, last = float(prediction.recording.times[0]), prediction.recording.end
        span = first + start, last if end is None else min(last, first + end)
        if not first <= span[0] < span[1]:
            raise ValueError(f"start and end must rise, within the {last - first:.6g} s of {name!r}.")
        return for_notebooks(partial(timeline_plot, prediction, *span))

    def _summary(self) -> str:
        return f"{self.segments.height:,} segment(s) in {len(self.predictions):,} recording(s)"

    def __repr__(self) -> str:
        return f"{self._summary()}\n{self.segments}"

    def _repr_html_(self) -> str:
        page = Page("")
        page.text(f"{self._summary()}. These are the first.")
        page.table(self.segments.columns, self.segments.head(_ROWS_SHOWN).iter_rows())
        page.parts.append(notebook_viewer(viewer_data([*self.predictions.values()], size=_NOTEBOOK_BYTES)))
        for sentence in self.words:
            page.text(sentence)
        add_budget(page, self.budget)
        return page.fragment()
