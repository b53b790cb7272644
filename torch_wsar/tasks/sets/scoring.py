"""Score sets, one to a recording and joined into workouts."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from torch_wsar.data import Corpus, Recording
from torch_wsar.metrics import RepetitionError, SegmentIoU
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.scoring import MetricUpdate, confusion_of, mean_of

_NOTHING = Segment(0.0, 0.0, "", 0.0, 0)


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


def _baselines(corpus: Corpus) -> Iterator[MetricUpdate]:
    """The scores of the one answer that suits most of these sets."""
    names = np.array([label.names[0] for label in corpus.labels])
    yield mean_of("accuracy_baseline", names == Counter(names.tolist()).most_common(1)[0][0])
    counted = np.array([label.repetitions is not None for label in corpus.labels])
    if counted.any():
        counts = np.array([label.repetitions for label in corpus.labels if label.repetitions is not None])
        near = np.abs(counts - np.arange(counts.min(), counts.max() + 1)[:, None]) <= 1
        named = np.concatenate([near & (names[counted] == name) for name in np.unique(names)])
        yield mean_of("reps_within_1_baseline", near[near.sum(1).argmax()])
        yield mean_of("named_within_1_baseline", named[named.sum(1).argmax()])


def set_evidence(corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    yield from _baselines(corpus)
    for prediction in predictions:
        name = prediction.recording.name
        (label,), truth = corpus.labels_of[name], (corpus.truth or {}).get(name)
        found = max(prediction.segments, key=lambda segment: segment.end - segment.start, default=_NOTHING)
        yield from _compare("", found, label.names[0], label.repetitions, truth[0][:2] if truth else None)
        if found.label:
            yield confusion_of(
                [prediction.labels.index(found.label)],
                [prediction.labels.index(label.names[0])],
                len(prediction.labels),
            )


def workout_evidence(corpus: Corpus, decode: Callable[[Recording], Prediction]) -> Iterator[MetricUpdate]:
    """Join each group's recordings end to end, and compare each true set with the one that overlaps it
    most.
    """
    truth = corpus.truth or {}
    for group in corpus.sorted_groups:
        parts = [
            recording
            for name, recording in corpus.recordings.items()
            if corpus.groups[name] == group and truth.get(name)
        ]
        if not parts:
            continue
        values, rate = np.concatenate([part.values for part in parts]), parts[0].rate
        found = decode(Recording(np.arange(len(values)) / rate, values, parts[0].channels, group)).segments
        rows = 0
        used = set()
        for part in parts:
            start, end = (time - part.times[0] + rows / rate for time in truth[part.name][0][:2])
            rows += len(part.times)
            overlaps = [min(end, own.end) - max(start, own.start) for own in found]
            best = int(np.argmax(overlaps)) if max(overlaps, default=0) > 0 else None
            used.add(best)
            (label,) = corpus.labels_of[part.name]
            yield from _compare(
                "workout_",
                _NOTHING if best is None else found[best],
                label.names[0],
                label.repetitions,
                (start, end),
            )
        if found:
            yield mean_of("workout_precision", [i in used for i in range(len(found))])
