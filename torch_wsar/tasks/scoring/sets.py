"""Score sets, one to a recording and joined into workouts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.fit import count_by_similarity
from torch_wsar.metrics import RepetitionError, SegmentIoU
from torch_wsar.tasks.core.predictions import Case, Prediction, Segment
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.scoring.pooling import MetricUpdate, cases_of, confusion_of, mean_of, score_each

Decode = Callable[[Recording], Prediction]
_NOTHING = Segment(0.0, 0.0, "", 0.0, 0)
# The frames that a repetition may last for the counter with no learning: 0.6 to 6 s at 8 frames a second.
_BASELINE_FRAMES = 4.8, 48.0
# Where every set has one count, each is also cut to one of these shares of its length, in turn.
_CUTS = (0.25, 0.4, 0.55, 0.7, 0.85)


def _compare(
    prefix: str, found: Segment, label: str, repetitions: int | None, span: Sequence[float] | None
) -> Iterator[MetricUpdate]:
    yield mean_of(f"{prefix}accuracy", found.label == label)
    if repetitions is not None and found.repetitions is not None:
        yield MetricUpdate(
            f"{prefix}reps_within_1", partial(RepetitionError, 1), (found.repetitions, repetitions)
        )
        yield mean_of(
            f"{prefix}named_within_1", found.label == label and abs(found.repetitions - repetitions) <= 1
        )
        yield MetricUpdate(f"{prefix}reps_mae", RepetitionError, (found.repetitions, repetitions))
    if span is not None:
        yield MetricUpdate(f"{prefix}segment_iou", SegmentIoU, (np.array(found[:2]), np.array(span)))


def _true_set(corpus: Corpus, name: str) -> Span | None:
    """A truth that lists single events does not say where the set lies."""
    spans = (corpus.truth or {}).get(name)
    return spans[0] if spans and spans[0].end > spans[0].start else None


def _near(counts: Array) -> Array:
    """``[guesses, sets]`` whether each possible guess is within one of each count."""
    return np.asarray(np.abs(counts - np.arange(counts.min(), counts.max() + 1)[:, None]) <= 1)


def _best_guess(right: Array) -> Array:
    return np.asarray(right[right.sum(1).argmax()])


def _baselines(corpus: Corpus) -> Iterator[MetricUpdate]:
    """The scores of the one answer that suits most of these sets."""
    names = np.array([label.names[0] for label in corpus.labels])
    yield mean_of("accuracy_baseline", names == Counter(names.tolist()).most_common(1)[0][0])
    counted = np.array([label.repetitions is not None for label in corpus.labels])
    if counted.any():
        counts = np.array([label.repetitions for label in corpus.labels if label.repetitions is not None])
        near = _near(counts)
        named = np.concatenate([near & (names[counted] == name) for name in np.unique(names)])
        yield mean_of("reps_within_1_baseline", _best_guess(near))
        yield mean_of("named_within_1_baseline", _best_guess(named))


def set_updates(corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    yield from _baselines(corpus)
    for prediction in predictions:
        name = prediction.recording.name
        (label,), truth = corpus.labels_of[name], _true_set(corpus, name)
        found = max(prediction.segments, key=lambda segment: segment.end - segment.start, default=_NOTHING)
        yield from _compare("", found, label.names[0], label.repetitions, truth[:2] if truth else None)
        whole = float(prediction.recording.times[0]), prediction.recording.end
        yield cases_of([Case(name, "set", *whole, label.names, (found.label,) * bool(found.label))])
        if found.counts and label.repetitions is not None:
            yield mean_of("reps_exact", found.repetitions == label.repetitions)
            yield mean_of("reps_exact_expected", max(found.counts.values()))
        if found.clear_cycle is not None:
            yield mean_of("clear_cycle", found.clear_cycle)
        if found.label:
            yield confusion_of(
                [prediction.labels.index(found.label)],
                [prediction.labels.index(label.names[0])],
                len(prediction.labels),
            )


def boundary_updates(corpus: Corpus, told: Iterable[Prediction]) -> Iterator[MetricUpdate]:
    """Of predictions that were told the exercise. The baseline calls the whole recording the set."""
    for prediction in told if corpus.truth else ():
        recording = prediction.recording
        if truth := _true_set(corpus, recording.name):
            found, true = next(iter(prediction.segments), _NOTHING), np.array(truth[:2])
            yield MetricUpdate("segment_iou_given_label", SegmentIoU, (np.array(found[:2]), true))
            yield MetricUpdate(
                "segment_iou_baseline", SegmentIoU, (np.array([recording.times[0], recording.end]), true)
            )


def _unlearned_count(
    schema: Schema, frame_seconds: float, recording: Recording, repetitions: int
) -> Iterator[MetricUpdate]:
    shortest, longest = (frames * frame_seconds for frames in _BASELINE_FRAMES)
    x = torch.from_numpy(schema.standardise(recording.values))
    count = count_by_similarity(x, schema.rate, shortest, longest)
    yield mean_of("reps_within_1_no_learning", abs(count - repetitions) <= 1)


def no_learning_updates(corpus: Corpus, schema: Schema, frame_seconds: float) -> Iterator[MetricUpdate]:
    counted = [label for label in corpus.labels if label.repetitions is not None]
    calls = [(corpus.recordings[label.recording], label.repetitions) for label in counted]
    return score_each(partial(_unlearned_count, schema, frame_seconds), calls)


def _cut_count(decode: Decode, recording: Recording, end: float, wanted: int) -> Iterator[MetricUpdate]:
    found = decode(recording.between(recording.times[0], end)).segments[0]
    yield MetricUpdate("cut_reps_within_1", partial(RepetitionError, 1), (found.repetitions, wanted))


def cut_updates(corpus: Corpus, decode: Decode) -> Iterator[MetricUpdate]:
    """If every set has the same count, answering that scores 100%. So sets are also cut short.

    A cut set should have its share of the count, if the tempo is even. A recording with no true
    boundaries is taken to be all set.
    """
    counts = {label.repetitions for label in corpus.labels}
    count = counts.pop()
    if counts or count is None:
        return
    cuts = []
    for i, (name, recording) in enumerate(corpus.recordings.items()):
        spans = (corpus.truth or {}).get(name)
        start, end = (spans[0].start, spans[-1].end) if spans else (recording.times[0], recording.end)
        share = _CUTS[i % len(_CUTS)]
        cuts.append((recording, start + share * (end - start), round(share * count)))
    yield from score_each(partial(_cut_count, decode), cuts)
    yield mean_of("cut_reps_within_1_baseline", _best_guess(_near(np.array([cut[2] for cut in cuts]))))


def _joined_sets(
    decode: Decode, group: str, sets: Sequence[tuple[Recording, Label, Span]]
) -> Iterator[MetricUpdate]:
    first = sets[0][0]
    values = np.concatenate([recording.values for recording, _, _ in sets])
    found = decode(Recording(np.arange(len(values)) / first.rate, values, first.channels, group)).segments
    rows, used = 0, set()
    for recording, label, truth in sets:
        start, end = (time - recording.times[0] + rows / first.rate for time in truth[:2])
        rows += len(recording.times)
        overlaps = [min(end, own.end) - max(start, own.start) for own in found]
        best = int(np.argmax(overlaps)) if max(overlaps, default=0) > 0 else None
        used.add(best)
        nearest = _NOTHING if best is None else found[best]
        yield from _compare("workout_", nearest, label.names[0], label.repetitions, (start, end))
    if found:
        yield mean_of("workout_precision", [i in used for i in range(len(found))])


def workout_updates(corpus: Corpus, decode: Decode) -> Iterator[MetricUpdate]:
    """Join each group's recordings end to end, and compare each true set with the one that overlaps it
    most.
    """
    workouts = defaultdict(list)
    for name, recording in corpus.recordings.items():
        if truth := _true_set(corpus, name):
            (label,) = corpus.labels_of[name]
            workouts[corpus.groups[name]].append((recording, label, truth))
    return score_each(partial(_joined_sets, decode), workouts.items())
