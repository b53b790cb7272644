"""The counter's settings. Its frame rate follows from how fast the training sets repeat."""

from dataclasses import dataclass

import numpy as np

from torch_wsar.data import Corpus, Recording
from torch_wsar.fit.periods import scan_periods, thinned
from torch_wsar.options.networks import CounterOptions
from torch_wsar.tasks.core.channels import measure_magnitudes
from torch_wsar.tasks.core.framing import Framing
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Setup

# A frame rate that suits a limb. It gives way so that the usual repetition has this many frames, and that
# of the fastest exercise at least this many.
_FRAME_RATE, _USUAL_FRAMES, _FEWEST_FRAMES = 8.0, (14, 24), 7
# The seconds that a repetition is looked for in.
_PERIODS = (0.4, 60.0)
# So many sets are looked at, and this many seconds from the middle of each.
_SETS, _SECONDS = 60, 600.0
_OTHER_SPEEDS = [0.87, 1.15]


@dataclass(frozen=True)
class Settings:
    framing: Framing
    states: int
    workout: bool | None  #: Whether a recording can hold several sets. If None, it can
    workout_from: float  #: if it lasts more than these seconds.
    use_repetitions: bool
    crop: int | None
    #: A set is also counted at these. A count that changes with so small a thing is an unsure one.
    speeds: list[float]


def _period(recording: Recording, schema: Schema) -> float | None:
    """In seconds, or None if nothing repeats."""
    spare = max(0, len(recording.times) - round(_SECONDS * schema.rate)) // 2
    middle = recording.values[spare : len(recording.times) - spare]
    signal, thinning = thinned(schema.standardise(middle), schema.rate)
    rate = schema.rate / thinning
    periods = scan_periods(signal, *np.multiply(_PERIODS, rate))
    best = max(periods, key=lambda period: period.score, default=None)
    return None if best is None or best.score <= 0 else best.length / rate


def _usual_frame_rate(corpus: Corpus, schema: Schema) -> float:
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


def measure(options: CounterOptions, setup: Setup) -> Settings:
    corpus, schema = setup.corpus, setup.schema
    frame_rate = options.frame_rate or _usual_frame_rate(corpus, schema)
    framing = setup.framing(options, frame_rate, magnitudes=measure_magnitudes(corpus, schema))
    longest = max(len(recording.times) for recording in corpus.recordings.values()) / schema.rate
    workout_from = max(2 * longest, setup.earlier.workout_from if setup.earlier else 0.0)
    return Settings(
        framing,
        options.states,
        options.workout,
        workout_from,
        options.use_repetitions,
        options.crop,
        _OTHER_SPEEDS,
    )
