"""The moments that labels state, and moving those onto the sensor's clock."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Recording
from torch_wsar.data.corpus import by_recording
from torch_wsar.fit.clocks.prior import HOUR, Offset
from torch_wsar.options.networks import ReporterOptions

#: For an activity, ``start``, ``end`` or ``event``, and whether they are exact: the sorted times.
Moments = dict[tuple[str, str, bool], Array]
#: With fewer moments than this, a clock that is off cannot be told from a careless reporter.
FEWEST_MOMENTS = 6
# The first guess at an offset, as a share of the usual time between events, and between starts and ends.
_OF_A_WAIT, _OF_A_STRETCH = 0.5, 0.15
_TIMED = ("reports", "exact")


def moments_of(labels: Iterable[Label]) -> Moments:
    found = defaultdict(list)
    for label in labels:
        for name in label.names:
            if label.layout == "reports":
                found[name, label.kind, False].append(label.start)
            elif label.layout == "exact":
                found[name, "start", True].append(label.start)
                found[name, "end", True].append(label.end)
    return {key: np.sort(times) for key, times in found.items()}


def all_times(moments: Moments) -> Array:
    return np.unique(np.concatenate([np.zeros(0), *moments.values()]))


def _usual_offset(labels: Sequence[Label]) -> float:
    """A first guess at the size of an offset; 0 if no recording has moments enough to show one."""
    guesses = []
    for own in by_recording(labels).values():
        moments = moments_of(own)
        if len(times := all_times(moments)) >= FEWEST_MOMENTS:
            has_events = any(kind == "event" for _, kind, _ in moments)
            guesses.append(np.median(np.diff(times)) * (_OF_A_WAIT if has_events else _OF_A_STRETCH))
    return float(np.median(guesses)) if guesses else 0.0


def measure_clock(
    options: ReporterOptions, labels: Sequence[Label], supervision: str
) -> dict[str, Any] | None:
    """None if the clocks are taken to be right."""
    usual, given = _usual_offset(labels), options.clock_offset
    guess = usual if given is None else given
    if not guess or supervision != "weak":
        return None
    fewest = FEWEST_MOMENTS if given is None else 1
    return {
        "first_guess": guess,
        "drift": options.clock_drift,
        "fewest_moments": fewest,
        "far_off": guess > usual,
    }


def ignored_of_clocks(options: ReporterOptions, labels: Sequence[Label], supervision: str) -> dict[str, str]:
    if supervision != "weak" or not moments_of(labels):
        return dict.fromkeys(("clock_offset", "clock_drift"), "without weak reports or exact stretches")
    return (
        {} if measure_clock(options, labels, supervision) else {"clock_drift": "without model.clock_offset"}
    )


def move_label(label: Label, recording: Recording, offset: Offset | None) -> Label:
    """A report or an exact stretch on the sensor's clock; any other label as it is."""
    if offset is None or label.layout not in _TIMED:
        return label
    middle = (float(recording.times[0]) + recording.end) / 2
    start, end = (
        time - (offset.seconds + offset.drift * (time - middle) / HOUR) for time in (label.start, label.end)
    )
    return label._replace(start=start, end=end)
