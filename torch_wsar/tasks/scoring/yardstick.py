"""The time grid and tolerances of scoring. They come from the data alone, so that models can be compared."""

from collections.abc import Sequence

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.corpus import Yardstick

# The grid has the first of these steps, in seconds, that gives the corpus at most so many points.
_STEPS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0)
_MOST_POINTS = 500_000
# Shares of the usual wait between events: within which one counts as found, and after which a bout has ended.
TOLERANCE, BOUT_GAP = 0.4, 3.5


def event_activities(corpus: Corpus) -> list[str]:
    return sorted({label.names[0] for label in corpus.labels if label.kind == "event"})


def true_events(corpus: Corpus, recording: str, activity: str) -> Array:
    """Sorted times. Without truth, the reports stand in for it."""
    if corpus.truth:
        return np.sort([span.start for span in corpus.truth.get(recording, []) if span.label == activity])
    labels = corpus.labels_of[recording]
    return np.sort([label.start for label in labels if label.names == (activity,) and label.kind == "event"])


def _usual_wait(corpus: Corpus, activity: str) -> float:
    waits = np.concatenate([np.diff(true_events(corpus, name, activity)) for name in corpus.recordings])
    if not (waits > 0).any():
        waits = np.array(
            [(recording.end - recording.times[0]) / 4 for recording in corpus.recordings.values()]
        )
    return float(np.median(waits[waits > 0]))


def measure_yardstick(
    corpus: Corpus, tolerance: float | None = None, bout_gap: float | None = None
) -> Yardstick:
    seconds = sum(len(recording.times) / recording.rate for recording in corpus.recordings.values())
    step = next((step for step in _STEPS if seconds / step <= _MOST_POINTS), _STEPS[-1])
    waits = {name: _usual_wait(corpus, name) for name in event_activities(corpus)}
    return Yardstick(
        step,
        waits,
        {name: tolerance or TOLERANCE * wait for name, wait in waits.items()},
        {name: bout_gap or BOUT_GAP * wait for name, wait in waits.items()},
    )


def yardstick_of(corpus: Corpus) -> Yardstick:
    return corpus.yardstick or measure_yardstick(corpus)


def scoring_times(recording: Recording, step: float) -> Array:
    """The middles of steps from the recording's start, wherever it has data."""
    origin, gaps = recording.times[0], recording.gaps()
    stretches: Sequence[tuple[float, float]] = list(
        zip([origin, *gaps[:, 1]], [*gaps[:, 0], recording.end], strict=True)
    )
    ticks = [
        np.arange(np.ceil((start - origin) / step - 0.5), (end - origin) / step - 0.5)
        for start, end in stretches
    ]
    times = origin + (np.concatenate(ticks) + 0.5) * step
    rows = np.searchsorted(recording.times, times, "right") - 1
    return np.asarray(times[np.isfinite(recording.values[rows]).any(1)])
