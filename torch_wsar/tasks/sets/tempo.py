"""The counter's frame rate, from how fast the training sets repeat."""

import numpy as np

from torch_wsar.data import Corpus, Recording
from torch_wsar.fit.periods import scan_periods, thinned
from torch_wsar.tasks.core.schema import Schema

# A frame rate that suits a limb. It gives way so that the usual repetition has this many frames, and that
# of the fastest exercise at least this many.
_FRAME_RATE, _USUAL_FRAMES, _FEWEST_FRAMES = 8.0, (14, 24), 7
# The seconds that a repetition is looked for in.
_PERIODS = (0.4, 60.0)
# So many sets are looked at, and this many seconds from the middle of each.
_SETS, _SECONDS = 60, 600.0


def _period(recording: Recording, schema: Schema) -> float | None:
    """In seconds, or None if nothing repeats."""
    spare = max(0, len(recording.times) - round(_SECONDS * schema.rate)) // 2
    middle = recording.values[spare : len(recording.times) - spare]
    signal, thinning = thinned(schema.standardise(middle), schema.rate)
    rate = schema.rate / thinning
    periods = scan_periods(signal, *np.multiply(_PERIODS, rate))
    best = max(periods, key=lambda period: period.score, default=None)
    return None if best is None or best.score <= 0 else best.length / rate


def usual_frame_rate(corpus: Corpus, schema: Schema) -> float:
    by_exercise = []
    for name in corpus.names:
        sets = [label.recording for label in corpus.labels if label.names[0] == name]
        step = max(1, len(sets) // max(5, _SETS // len(corpus.names)))
        found = [_period(corpus.recordings[one], schema) for one in sets[::step]]
        if seconds := [one for one in found if one is not None]:
            by_exercise.append(float(np.median(seconds)))
    if not by_exercise:
        return _FRAME_RATE
    rate = np.clip(_FRAME_RATE, *np.divide(_USUAL_FRAMES, np.median(by_exercise)))
    return float(max(rate, _FEWEST_FRAMES / min(by_exercise)))
