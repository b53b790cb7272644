"""Score a model of reported times. Without truth the reports stand in for it, under names that say so."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

import numpy as np
from torchmetrics.classification import BinaryF1Score

from torch_wsar.arrays import Array, bouts
from torch_wsar.data import Corpus, Label, Span
from torch_wsar.data.corpus import Yardstick
from torch_wsar.metrics import EventF1
from torch_wsar.tasks.core.marks import reported_spans
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.scoring.cases import event_cases, span_cases
from torch_wsar.tasks.scoring.frames import by_activity, compare, flags_at, frame_updates, known_times
from torch_wsar.tasks.scoring.pooling import MetricUpdate, cases_of, mean_of, score_recordings
from torch_wsar.tasks.scoring.yardstick import true_events, yardstick_of

#: Decodes a prediction's recording again, given its reports of these kinds.
Condition = Callable[[Prediction, Sequence[Label], Collection[str]], Prediction]
_CONDITIONS = {"_given_starts": {"start"}, "_given_ends": {"end"}, "_given_reports": {"start", "end"}}


def _event_updates(
    prediction: Prediction, activity: str, true: Array, yardstick: Yardstick, prefix: str
) -> Iterator[MetricUpdate]:
    """The baseline is a metronome that ticks at the usual wait through the whole recording."""
    found = np.array([span.start for span in prediction.repetitions if span.label == activity])
    ticks = np.arange(prediction.recording.times[0], prediction.recording.end, yardstick.waits[activity])
    make = partial(EventF1, yardstick.tolerances[activity])
    yield MetricUpdate(f"{prefix}event_f1/{activity}", make, (found, true))
    yield MetricUpdate(f"{prefix}event_f1_baseline/{activity}", make, (ticks, true))
    if len(true):
        yield mean_of(f"{prefix}event_count_ratio/{activity}", len(found) / len(true))
        yield mean_of(f"{prefix}event_count_error/{activity}", abs(len(found) / len(true) - 1))
        yield mean_of(f"{prefix}event_count_error_metronome/{activity}", abs(len(ticks) / len(true) - 1))


def _recording_updates(
    kinds: Collection[str], condition: Condition, corpus: Corpus, plain: Prediction
) -> Iterator[MetricUpdate]:
    yardstick = yardstick_of(corpus)
    name, step = plain.recording.name, yardstick.step
    labels, prefix = corpus.labels_of[name], "" if corpus.truth else "reported_"
    events = [activity for activity in plain.labels if activity in yardstick.waits]
    stretches = [activity for activity in plain.labels if activity not in events]
    reported = reported_spans(plain.recording, labels, stretches)
    truth = list(corpus.truth.get(name, []) if corpus.truth else reported)
    if stretches:
        yield cases_of(span_cases(plain, reported, stretches, complete=True))
    for activity in events:
        told = true_events(corpus.without_truth(), name, activity)
        yield cases_of(event_cases(plain, activity, told, yardstick.tolerances[activity]))
        true = true_events(corpus, name, activity)
        yield from _event_updates(plain, activity, true, yardstick, prefix)
        truth += [Span(bout[0], bout[-1], activity) for bout in bouts(true, yardstick.bout_gaps[activity])]
    predictions = {"": plain}
    for suffix, given in _CONDITIONS.items():
        if corpus.truth and given <= set(kinds):
            predictions[suffix] = condition(plain, labels, given)
    for suffix, prediction in predictions.items():
        if stretches and suffix:
            yield from by_activity(
                f"frame_f1{suffix}", BinaryF1Score, compare(prediction, truth, stretches, step)
            )
        elif stretches:
            yield from frame_updates(compare(prediction, truth, stretches, step), plain.labels, prefix)
        for activity in events:
            compared = compare(prediction, truth, [activity], step)
            yield mean_of(
                f"{prefix}bout_accuracy{suffix}/{activity}", (compared.chances > 0.5) == compared.true
            )
            if not suffix:
                yield mean_of(f"{prefix}bout_accuracy_baseline/{activity}", compared.true)
    if stretches and corpus.truth:
        at_their_word = flags_at(reported, stretches, known_times(plain, truth, step)).astype(float)
        compared = compare(plain, truth, stretches, step)._replace(chances=at_their_word, likeliest=False)
        yield from by_activity("frame_f1_reports_alone", BinaryF1Score, compared)


def report_updates(
    corpus: Corpus, predictions: Sequence[Prediction], kinds: Collection[str], condition: Condition
) -> Iterator[MetricUpdate]:
    """``kinds`` are the kinds of report that the model can be given."""
    return score_recordings(partial(_recording_updates, kinds, condition), corpus, predictions)
