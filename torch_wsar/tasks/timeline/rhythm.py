"""Where a log's counted entries may lie, whatever the encoder believes.

An entry with repetitions says that the signal repeats itself there. By its turn in the order alone, it
would be misplaced in the same way for everyone who follows one routine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_wsar.data import Label, Recording
from torch_wsar.data.signals.windows import RAW_RATE
from torch_wsar.fit.filters import moving_mean
from torch_wsar.fit.periods import scan_periods, thinned
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.schema import Schema

# With fewer repetitions than this, a set has no rhythm to speak of.
_FEWEST = 4
# A repetition lasts at least this many seconds, and at most the recording's time for each, within bounds.
_SHORTEST, _LONGEST = 0.6, (6.0, 20.0)
# Correlations are averaged over this many periods.
_PERIODS = 2
# A frame's log-odds for a set are nil at this correlation, and rise this steeply.
_EVEN, _SLOPE = 0.7, 24.0
# They stay within these bounds, since a set can be irregular, and a walk between two sets can be steady.
_LOG_ODDS = (-0.3, 1.5)


class Counted(NamedTuple):
    """What a log's counts say of the signal."""

    activities: Array  #: [activities] whether each is done in repetitions.
    longest: float  #: The seconds that a repetition may last.


def counted_in(recording: Recording, log: Sequence[Label], names: Sequence[str]) -> Counted | None:
    """None if no entry has enough repetitions, or the signal is too slow to show them."""
    sets = [label for label in log if (label.repetitions or 0) >= _FEWEST]
    if not sets or recording.rate < RAW_RATE:
        return None
    seconds = len(recording.times) / recording.rate
    longest = np.clip(seconds / sum(label.repetitions or 0 for label in sets), *_LONGEST)
    return Counted(np.isin(names, [label.names[0] for label in sets]), float(longest))


def rhythm_scores(recording: Recording, longest: float, schema: Schema, stride: int, frames: int) -> Array:
    """``[frames]`` log-odds of a set, from how well the signal repeats within ``longest`` seconds."""
    signal, thinning = thinned(schema.standardise(recording.values), schema.rate)
    rate = schema.rate / thinning
    likeness = np.zeros(len(signal), np.float32)
    for period in scan_periods(signal, _SHORTEST * rate, longest * rate):
        own = moving_mean(np.maximum(period.ahead, period.behind), _PERIODS * period.length, "edge")
        likeness = np.maximum(likeness, own)
    middles = np.interp((np.arange(frames) + 0.5) * stride / thinning, np.arange(len(signal)), likeness)
    return np.asarray(np.clip(_SLOPE * (middles - _EVEN), *_LOG_ODDS), np.float32)
