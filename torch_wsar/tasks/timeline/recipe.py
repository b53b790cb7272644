"""One timeline for all activities, from any labels that describe stretches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torchmetrics.classification import BinaryF1Score

from torch_wsar.data import Corpus, Problem
from torch_wsar.data.checks import unpaired
from torch_wsar.lightning import Method, TimelineModule
from torch_wsar.lightning.timeline.base import tracks_of
from torch_wsar.nn import TimelineHead
from torch_wsar.options.networks import TimelineOptions
from torch_wsar.tasks.clocks.labels import ignored_of_clocks
from torch_wsar.tasks.clocks.watching import train_on_clocks
from torch_wsar.tasks.core.curves import Curves, bout_curves, noise_curves
from torch_wsar.tasks.core.examples import bags_with_data
from torch_wsar.tasks.core.framing import MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.reporters import make_reporter, reporter_figures
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.scoring.bags import bag_updates
from torch_wsar.tasks.scoring.frames import by_activity, compare, frame_updates
from torch_wsar.tasks.scoring.labels import label_updates
from torch_wsar.tasks.scoring.pooling import MetricUpdate, score_recordings
from torch_wsar.tasks.scoring.reports import report_updates
from torch_wsar.tasks.scoring.yardstick import yardstick_of
from torch_wsar.tasks.timeline.dataset import Windows, augmentation_of
from torch_wsar.tasks.timeline.measuring import Settings, measure
from torch_wsar.tasks.timeline.predictor import TimelinePredictor, no_events
from torch_wsar.tasks.training.trainer import Training

# If a look finds under this share of the clocks off, there is no other until training ends.
_TRUSTED_CLOCKS = 0.25


def _build(
    settings: Settings, schema: Schema, make_network: MakeNetwork, **options: Any
) -> TimelinePredictor:
    encoder, features, _ = make_encoder(settings.framing, len(schema.channels), make_network)
    heads = []
    for durations in [settings.durations] if settings.exclusive else [[one] for one in settings.durations]:
        reporters: Any = {
            kind: make_reporter(kind, encoder.stride / schema.rate, **settings.reporter)
            for kind in settings.kinds
        }
        heads.append(TimelineHead(features, len(durations), durations, **reporters | settings.head))
    options |= {"method": settings.method, "end_to_end": settings.end_to_end, "tap_error": settings.tap_error}
    module = TimelineModule(encoder, heads, augmentation=augmentation_of(settings.framing, schema), **options)
    module.why_impossible = "no timeline explains their labels (check for repeated rows, or set model.miss)"
    return TimelinePredictor(settings, schema, module)


def _fit(predictor: TimelinePredictor, corpus: Corpus, training: Training) -> None:
    supervision = predictor.module.supervision
    data, held = training.datasets(
        partial(Windows, predictor.settings, predictor.schema, supervision=supervision), corpus
    )
    train_on_clocks(predictor, data, held, training, Method.warm_up, _TRUSTED_CLOCKS)
    for kind in predictor.settings.kinds if supervision == "weak" else ():
        predictor.figures |= reporter_figures(kind, [head.reporters[kind] for head in predictor.heads])


def _true_updates(predictor: TimelinePredictor, corpus: Corpus, plain: Prediction) -> Iterator[MetricUpdate]:
    """From the signal alone, and then with the recording's own labels."""
    names, step, truth = (
        plain.labels,
        yardstick_of(corpus).step,
        (corpus.truth or {}).get(plain.recording.name, []),
    )
    yield from frame_updates(compare(plain, truth, names, step), names)
    assert plain.scores is not None
    aligned = predictor.decode(plain.recording, plain.scores, corpus.labels, kinds=())
    yield from by_activity("frame_f1_given_labels", BinaryF1Score, compare(aligned, truth, names, step))


def _score(
    predictor: TimelinePredictor, corpus: Corpus, predictions: Sequence[Prediction]
) -> Iterator[MetricUpdate]:
    corpus = predictor.on_sensor_clocks(corpus, {one.recording.name: one.offset for one in predictions})
    reported = {label.recording for label in corpus.labels if label.layout == "reports"}
    if corpus.kind not in ("bags", "reports"):  # Those two are scored against the truth in their own ways.
        yield from score_recordings(
            partial(_true_updates, predictor), corpus, predictions if corpus.truth else ()
        )
        corpus = replace(corpus, truth=None)
        yield from label_updates(corpus, predictions)
    if corpus.kind != "reports":
        yield from bag_updates(corpus, predictions, bags_with_data, predictor.bag_logits)
        predictions = [one for one in predictions if one.recording.name in reported]
    yield from report_updates(corpus, predictions, predictor.settings.kinds, predictor.given_reports)


def _curves(predictor: TimelinePredictor) -> list[Curves]:
    curves = []
    for head, activities, _ in tracks_of(predictor.heads):
        names = predictor.schema.labels[activities]
        curves.append(bout_curves(names, head.rules().durations[1:].tolist(), head.stages))
        if head.reporters and predictor.module.supervision == "weak":
            curves.append(noise_curves(names[0] if len(names) == 1 else "All", head.rules().reporters))
    return curves


def _problems(options: TimelineOptions, corpus: Corpus) -> list[Problem]:
    return no_events(corpus.labels) or (
        [] if options.miss else list(unpaired(corpus.labels, corpus.recordings, certain=True))
    )


def _ignored(options: TimelineOptions, corpus: Corpus, supervision: str) -> dict[str, str]:
    ignored, layouts = (
        ignored_of_clocks(options, corpus.labels, supervision),
        {one.layout for one in corpus.labels},
    )
    if options.front_end == "samples":
        ignored["logarithms"] = "under model.front_end=samples"
    if "taps" not in layouts:
        ignored["tap_error"] = "in training without taps"
    if not layouts & {"bags", "reports", "taps"}:
        ignored["miss"] = "without bags, reports or taps"
    if "reports" not in layouts:
        ignored |= dict.fromkeys(("noise", "noise_scale", "learn_bias", "max_offset"), "without reports")
    elif options.noise not in ("normal", "student"):
        ignored["learn_bias"] = "under one-sided noise"
    return ignored


TIMELINE = Recipe(
    ("bags", "reports", "taps", "log", "sets", "exact", "mixed"),
    Settings,
    _build,
    _fit,
    _score,
    measure,
    Windows,
    _curves,
    usual=lambda _: {
        "width": 48,
        "levels": None,
        "epochs": Method.rounds,
        "batch_frames": Method.batch_frames,
    },
    problems=_problems,
    ignored=_ignored,
    uses_unlabelled=True,
)
