"""Score predictions against taps, logs and exact stretches, which needs no truth."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from torch_wsar.data import Corpus, Label, Span
from torch_wsar.data.corpus import covered
from torch_wsar.metrics.segments import likeness
from torch_wsar.tasks.core.predictions import Case, Prediction, decide
from torch_wsar.tasks.scoring.cases import log_cases, span_cases
from torch_wsar.tasks.scoring.frames import Compared, compare, f1_updates, known_times
from torch_wsar.tasks.scoring.pooling import MetricUpdate, cases_of, mean_of
from torch_wsar.tasks.scoring.yardstick import yardstick_of


def _commonest(labels: Sequence[Label], layout: str) -> str:
    counts = Counter("".join(label.names) for label in labels if label.layout == layout)
    return counts.most_common(1)[0][0] if counts else ""


def _tap_updates(prediction: Prediction, taps: Sequence[Label], commonest: str) -> Iterator[MetricUpdate]:
    frames = (np.searchsorted(prediction.times, [tap.start for tap in taps], "right") - 1).clip(0)
    chances = np.nan_to_num(prediction.probabilities[frames])
    found = np.where(
        decide(chances, prediction.likeliest).any(1), np.array(prediction.labels)[chances.argmax(1)], ""
    )
    tapped = np.array(["".join(tap.names) for tap in taps])
    yield mean_of("tap_accuracy", found == tapped)
    yield mean_of("tap_accuracy_baseline", tapped == commonest)
    yield cases_of(
        Case(tap.recording, "tap", tap.start, tap.end, tap.names, (own,) * bool(own))
        for tap, own in zip(taps, found.tolist(), strict=True)
    )


def _exact_updates(prediction: Prediction, stretches: Sequence[Label], step: float) -> Iterator[MetricUpdate]:
    spans = [Span(label.start, label.end, name) for label in stretches for name in label.names]
    names, chances, true, likeliest = compare(prediction, spans, prediction.labels, step)
    told = np.ones(len(true), bool)
    if not any(label.kind == "exact" for label in stretches):
        inside = [Span(label.start, label.end, "") for label in stretches]
        told = covered(inside, "", known_times(prediction, spans, step))
    yield from f1_updates("exact_f1", Compared(names, chances[told], true[told], likeliest))
    spans += [Span(label.start, label.end, "") for label in stretches if not label.names]
    yield cases_of(span_cases(prediction, spans, names, any(label.kind == "exact" for label in stretches)))


def label_updates(corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    """The trivial guess at a tap is the commonest answer, and at a log the commonest entry throughout."""
    usual_tap, usual_entry = (_commonest(corpus.labels, layout) for layout in ("taps", "log"))
    step = yardstick_of(corpus).step
    for prediction in predictions:
        labels = corpus.labels_of[prediction.recording.name]
        if taps := [label for label in labels if label.layout == "taps"]:
            yield from _tap_updates(prediction, taps, usual_tap)
        if stretches := [label for label in labels if label.layout == "exact"]:
            yield from _exact_updates(prediction, stretches, step)
        if log := [label.names[0] for label in labels if label.layout == "log" and label.names]:
            yield mean_of("log_accuracy", likeness([one.label for one in sorted(prediction.segments)], log))
            yield mean_of("log_accuracy_baseline", likeness([usual_entry] * len(log), log))
        if any(label.layout == "log" for label in labels):
            yield cases_of(log_cases(prediction, log))
