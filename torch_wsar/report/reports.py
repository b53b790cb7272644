"""Put together the report of a prediction, a training run, a study or a sweep."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
import torch

from torch_wsar.report.days import SEVERAL_DAYS, days_plot
from torch_wsar.report.outline import Outline
from torch_wsar.report.page import Page
from torch_wsar.report.plots import budget_plot, confusion_plot, curves_plot
from torch_wsar.report.viewer import MOST_RECORDINGS, REPORT_BYTES, signal_outline, viewer_data
from torch_wsar.tasks.core.curves import Curves
from torch_wsar.tasks.core.predictions import Offset, Prediction, Tables, offset_table
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.summary import summary_table
from torch_wsar.tasks.runs.cross_validation import Outcome
from torch_wsar.tasks.runs.recipes import recipe_of
from torch_wsar.tasks.runs.record import methods
from torch_wsar.tasks.scoring.diagnosis import unclear_sets
from torch_wsar.tasks.scoring.verdict import Verdict

_MOST_BY_DAYS, _MOST_LABELS = 14, 60
_ACTIVITY_KEY = (
    "Of the held-out labels that name each activity, how many the model found, and how often it found it "
    "where they do not. F1 joins the two; its 90% interval allows for how groups differ. The trivial guess "
    "says that the activity is always going on. Rough labels keep even a perfect model below 1."
)
_GROUP_KEY = (
    "The labels that the model got wholly right, with a 90% interval, beside always giving the commonest "
    "answer. A novelty over 1 is unlike the training data. held_out_labels.csv lists each label."
)
_CANDIDATE_KEY = (
    "The networks that were tried. A score is the frame F1 with which one finds the aligned weak labels of "
    "training groups that it has not seen; it ranks them, and is no estimate of accuracy. The model is their "
    "weighted mean."
)
_BUDGET_KEY = (
    "Shares of the recorded time, in which each time of day counts alike. low and high are a 90% interval "
    "for these recordings, and group_mean_low and group_mean_high one for the mean of further groups like "
    "these."
)
_OFFSET_KEY = (
    "An offset is a label's time minus the sensor's, in seconds, and a drift is in seconds an hour. "
    "The plots show the labels as they were written."
)


def _add_table(page: Page, title: str, table: pl.DataFrame, key: str = "") -> None:
    if table.height:
        page.heading(title)
        if key:
            page.text(key)
        page.frame(table)


def add_verdict(page: Page, verdict: Verdict, warnings: Sequence[str] = ()) -> None:
    for place, sentence in enumerate(verdict.words):
        page.text(sentence, strong=not place)
    for warning in warnings:
        page.text(f"Warning: {warning}")
    _add_table(page, "Each activity", verdict.activities, _ACTIVITY_KEY)
    _add_table(page, "Each held-out group", verdict.groups, _GROUP_KEY)


def add_candidates(page: Page, predictor: Predictor) -> None:
    _add_table(
        page, "Candidates", pl.DataFrame(getattr(predictor.settings, "candidates", [])), _CANDIDATE_KEY
    )


def add_budget(page: Page, table: pl.DataFrame) -> None:
    if study := table.filter(pl.col("group").is_null()).head(_MOST_LABELS).to_dicts():
        page.heading("Time budget")
        page.figure(partial(budget_plot, study))
        page.text(_BUDGET_KEY)
        page.frame(table.with_columns(pl.col("group").fill_null("(whole study)")))


def _add_methods(page: Page, methods: str) -> None:
    page.heading("Methods, and the papers to cite")
    for paragraph in methods.split("\n\n"):
        page.text(paragraph)


def _add_offsets(page: Page, offsets: Mapping[str, Offset | None]) -> None:
    table = offset_table(offsets)
    if not table.height:
        return
    moved = table.filter((pl.col("offset") != 0) | (pl.col("drift") != 0))
    page.heading("Clock offsets")
    page.text(f"The labels' clock is off the sensor's in {moved.height} of {table.height} recordings.")
    if moved.height:
        page.text(_OFFSET_KEY)
        largest_first = moved.sort(pl.col("offset").abs(), descending=True)
        page.table(table.columns, largest_first.iter_rows(), moved.height)


def _add_predictions(
    page: Page, predictions: Sequence[Prediction], tables: Tables, signals: Sequence[Outline] | None = None
) -> None:
    page.heading("Recordings")
    page.viewer(viewer_data(predictions, signals))
    if len(predictions) > MOST_RECORDINGS:
        page.text(f"These are {MOST_RECORDINGS:,} of {len(predictions):,} recordings.")
    long = (
        (place, one)
        for place, one in enumerate(predictions)
        if one.recording.end - one.recording.times[0] > SEVERAL_DAYS
    )
    for place, prediction in islice(long, _MOST_BY_DAYS):
        page.heading(prediction.recording.name, 3)
        signal = (
            signals[place]
            if signals
            else signal_outline(prediction.recording, REPORT_BYTES / len(predictions))
        )
        page.figure(partial(days_plot, prediction, signal))
    _add_table(page, "By day", summary_table(predictions))
    _add_table(page, "Segments", tables.segments)
    _add_table(page, "Corrected boundaries", tables.boundaries)


def write_prediction_report(
    path: Path,
    predictions: Sequence[Prediction],
    tables: Tables,
    budget: pl.DataFrame | None = None,
    words: Sequence[str] = (),
    methods: str = "",
    signals: Sequence[Outline] | None = None,
) -> None:
    """``signals`` are the outlines of the recordings, if those have not kept their samples."""
    page = Page("Predictions")
    for sentence in (*words, *(f"Warning: {warning}" for warning in unclear_sets(predictions))):
        page.text(sentence)
    if budget is not None:
        add_budget(page, budget)
    _add_offsets(page, {prediction.recording.name: prediction.offset for prediction in predictions})
    _add_predictions(page, predictions, tables, signals)
    _add_methods(page, methods)
    page.write(path)


def _add_results(page: Page, metrics: Mapping[str, float], curves: Sequence[Curves]) -> None:
    page.heading("Metrics")
    page.table(("metric", "value"), metrics.items(), len(metrics))
    for own in curves[:24]:
        page.figure(partial(curves_plot, own), own.title)


def model_curves(predictor: Predictor) -> list[Curves]:
    """Its losses in training, and what it has learned."""
    losses: Any = {
        name: (range(1, len(own) + 1), own)
        for name, own in predictor.history.items()
        if name.endswith(("loss", "posterior"))
    }
    with torch.no_grad():
        return [Curves("Training", "epoch", losses)] * bool(losses) + recipe_of(predictor.config).curves(
            predictor
        )


def write_training_report(path: Path, outcome: Outcome, tables: Tables) -> None:
    page = Page(f"Training: {outcome.predictor.config['name']}")
    add_verdict(page, outcome.verdict, outcome.warnings)
    if not outcome.tested:
        page.text("The recordings shown were trained on.")
    add_candidates(page, outcome.predictor)
    curves = model_curves(outcome.predictor)
    if outcome.scores.reliability:
        reliability = Curves("Reliability", "probability of each frame's likeliest answer", {})
        reliability.lines["share of those frames that were right"] = outcome.scores.reliability
        reliability.lines["if calibrated"] = ([0, 1], [0, 1])
        curves.insert(1, reliability)
    _add_results(page, outcome.scores.metrics, curves)
    if outcome.scores.confusion:
        page.figure(partial(confusion_plot, outcome.scores.confusion), "confusion")
    _add_offsets(page, outcome.offsets)
    _add_predictions(page, outcome.predictions, tables)
    _add_methods(page, methods(outcome.predictor))
    page.write(path)


def write_study_report(path: Path, name: str, metrics: Mapping[str, float], curves: Sequence[Curves]) -> None:
    page = Page(f"Study: {name}")
    _add_results(page, metrics, curves)
    page.write(path)


def write_sweep_report(
    path: Path, table: pl.DataFrame, varied: Sequence[str], metrics: Sequence[str]
) -> None:
    """The last setting that varied runs along the x axis, and each mix of the others is a line."""
    page = Page("Sweep")
    page.table(table.columns, table.iter_rows(), table.height)
    for metric in metrics[:10] if varied else ():
        rows = table.drop_nulls(metric).to_dicts()
        lines: dict[str, dict[str, float]] = {}
        for row in rows:
            lines.setdefault(", ".join(f"{key}={row[key]}" for key in varied[:-1]) or metric, {})[
                row[varied[-1]]
            ] = row[metric]
        ticks = list(dict.fromkeys(row[varied[-1]] for row in rows))
        curves = Curves(
            metric,
            varied[-1],
            {name: ([ticks.index(tick) for tick in own], list(own.values())) for name, own in lines.items()},
        )
        page.figure(partial(curves_plot, curves, ticks), metric)
    page.write(path)
