"""Segments and events from roughly reported times: the semi-CRF of Adams and Marlin."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_wsar.data import Corpus, Problem
from torch_wsar.data.checks import unpaired
from torch_wsar.lightning import ReportsModule
from torch_wsar.nn import FreeDurations, NestedSegments, QuadraticDurations, SemiCRF
from torch_wsar.options.networks import ReportsOptions
from torch_wsar.tasks.clocks.labels import ignored_of_clocks
from torch_wsar.tasks.clocks.watching import train_on_clocks
from torch_wsar.tasks.core.calibration import MOST_FRAMES, Check, fit_slopes
from torch_wsar.tasks.core.curves import Curves, duration_curves, noise_curves
from torch_wsar.tasks.core.framing import Filtered, MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.reporters import make_reporter, reporter_figures
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.reports.dataset import Crops
from torch_wsar.tasks.reports.measuring import Settings, measure
from torch_wsar.tasks.reports.predictor import ReportsPredictor
from torch_wsar.tasks.scoring.pooling import MetricUpdate
from torch_wsar.tasks.scoring.reports import report_updates
from torch_wsar.tasks.training.trainer import Training

log = logging.getLogger(__name__)
# A filter is fitted on at most this many crops.
_MOST_CROPS = 200


def _head(
    settings: Settings, activity: dict[str, Any], features: int, step: float
) -> SemiCRF | NestedSegments:
    reporter = settings.reporter | {key: activity[key] for key in ("scale", "max_offset")}
    reporters: Any = {kind: make_reporter(kind, step, **reporter) for kind in activity["kinds"]}
    table = (FreeDurations if settings.durations == "free" else QuadraticDurations)(activity["longest"])
    if "event" in reporters:
        return NestedSegments(features, table, **reporters, cap=settings.cap)
    return SemiCRF(features, table, **reporters, open_ends=settings.open_ends, boundaries=settings.boundaries)


def _build(settings: Settings, schema: Schema, make_network: MakeNetwork, **options: Any) -> ReportsPredictor:
    encoder, features, _ = make_encoder(settings.framing, len(schema.channels), make_network)
    heads = [
        _head(settings, activity, features, encoder.stride / schema.rate) for activity in settings.activities
    ]
    gated = isinstance(encoder, Filtered) and encoder.gated
    module = ReportsModule(encoder, heads, gated=gated, **settings.module, **options)
    module.why_impossible = (
        "no segmentation explains their reports (raise model.max_offset, or set model.miss or model.spurious)"
    )
    return ReportsPredictor(settings, schema, module)


def _fit_filter(encoder: Filtered, data: Crops, recall: float, seed: int) -> None:
    """It sees crops as the encoder will, turned and stretched, so that its recall holds."""
    rng, inputs, reported = np.random.default_rng(seed), [], []
    for i in rng.permutation(len(data))[:_MOST_CROPS]:
        drawn = data.draw(data.examples[i], rng)
        frames, margin = (
            encoder.front_end(torch.from_numpy(drawn["x"])[None])[0],
            drawn.get("margin", 0) // encoder.grouped,
        )
        inputs.append(frames[margin : len(frames) - margin])
        seconds = np.concatenate([reports.get("event", []) for reports in drawn["reports"]])
        reported.append(np.isin(np.arange(len(inputs[-1])), seconds * data.schema.rate // encoder.grouped))
    encoder.filter.fit(torch.cat(inputs), torch.from_numpy(np.concatenate(reported)), recall)


def _train(predictor: ReportsPredictor, corpus: Corpus, training: Training) -> None:
    settings, supervision = predictor.settings, predictor.module.supervision
    data, held = training.datasets(
        partial(Crops, settings, predictor.schema, supervision=supervision), corpus
    )
    if settings.framing.filter:
        _fit_filter(predictor.module.encoder, data, settings.framing.filter["recall"] or 1.0, training.seed)
    train_on_clocks(predictor, data, held, training)
    reporters = [head.reporters["event"] for head in predictor.heads if "event" in head.reporters]
    if settings.fine and reporters and supervision == "weak":
        predictor.figures |= reporter_figures("event", reporters)


def _held_out_checks(corpus: Corpus, training: Training) -> Iterator[Check]:
    """Train on each half of the groups, and compare that model with the other half's labels.

    Much of a model's error is in how one person differs from the next, which its own training data hides.
    The reports are rough, so a frame's target is its posterior given them.
    """
    rng = np.random.default_rng(training.seed)
    for half in range(2):
        log.info("Training on half %d of the groups, to calibrate.", half + 1)
        (seen, unseen), other, frames = corpus.split(half, 2), training.new_predictor(), 0
        _train(other, seen, replace(training, folder=None, make_trainer=None))
        labelled = unseen.with_labels()
        for recording, labels in (labelled[i] for i in rng.permutation(len(labelled))):
            plain = other.predict(recording)
            moved = other.moved(recording, labels, other.clock_offset(recording, labels, plain.scores))
            yield Check(
                plain.probabilities,
                other.given_reports(plain, moved, ("start", "end", "event")).probabilities,
            )
            if (frames := frames + len(plain.times)) >= MOST_FRAMES // 2:
                break


def _fit(predictor: ReportsPredictor, corpus: Corpus, training: Training) -> None:
    _train(predictor, corpus, training)
    if predictor.settings.calibrate and len(corpus.sorted_groups) < 2:
        log.warning("Warning: model.calibrate needs two training groups, so this model is not calibrated.")
    elif predictor.settings.calibrate:
        predictor.slopes = fit_slopes(_held_out_checks(corpus, training))


def _score(
    predictor: ReportsPredictor, corpus: Corpus, predictions: Sequence[Prediction]
) -> Iterator[MetricUpdate]:
    corpus = predictor.on_sensor_clocks(corpus, {one.recording.name: one.offset for one in predictions})
    kinds = {kind for activity in predictor.settings.activities for kind in activity["kinds"]}
    return report_updates(corpus, predictions, kinds, predictor.given_reports)


def _curves(predictor: ReportsPredictor) -> list[Curves]:
    curves = []
    for name, head in zip(predictor.schema.labels, predictor.heads, strict=True):
        curves.append(duration_curves(name, head, predictor.step))
        if predictor.module.supervision == "weak":
            curves.append(noise_curves(name, head.reporters))
    return curves


def _problems(options: ReportsOptions, corpus: Corpus) -> list[Problem]:
    if getattr(options, "filter_channels", None) and not any(
        label.kind == "event" for label in corpus.labels
    ):
        return [Problem("labels", "model=filtered_events needs reports with kind=event.", fatal=True)]
    return [] if options.miss else list(unpaired(corpus.labels, corpus.recordings, certain=True))


def _ignored(options: ReportsOptions, corpus: Corpus, supervision: str) -> dict[str, str]:
    with_events = len({label.names for label in corpus.labels if label.kind == "event"})
    cases = {
        "without reports of events": ("cap picking tolerance", not with_events),
        "unless model.picking=matches (score.tolerance is what scores events)": (
            "tolerance",
            options.picking != "matches",
        ),
        "when every activity has events": ("open_ends boundaries", with_events == len(corpus.names)),
        "with model.frame_weight": ("boundaries", options.frame_weight is not None),
        "under model.decoding=joint": ("picking tolerance calibrate", options.decoding == "joint"),
        "under one-sided noise": ("learn_bias", options.noise not in ("normal", "student")),
        "without model.filter_channels": (
            "filter_augmentation filter_recall",
            not getattr(options, "filter_channels", None),
        ),
        f"under supervision={supervision}": (
            "noise learn_bias spurious calibrate filter_recall",
            supervision != "weak",
        ),
    }
    ignored = {key: when for when, (keys, applies) in cases.items() if applies for key in keys.split()}
    return ignored | ignored_of_clocks(options, corpus.labels, supervision)


REPORTS = Recipe(
    ("reports",),
    Settings,
    _build,
    _fit,
    _score,
    measure,
    Crops,
    _curves,
    problems=_problems,
    ignored=_ignored,
)
# Events' reports are few and wrong enough to be overfitted.
EVENTS = replace(REPORTS, usual=lambda _: {"dropout": 0.3, "epochs": 24})
