"""First guesses at how long each activity's bouts last, from whatever labels there are."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.nn.timeline_entries import paired

# Until it is learned, a bout fills this share of the usual bag, or of the time for each entry of a log.
_OF_A_BAG, _OF_AN_ENTRY = 0.25, 0.4
# Taps on only some bouts say nothing of how long one lasts. It is taken to be this many seconds or samples.
_UNTOLD_SECONDS, _UNTOLD_SAMPLES = 30.0, 150


def _told(example: Mapping[str, Any], activity: int, rate: float) -> Array:
    """The seconds in the activity's known stretches, or between its reports."""
    if "known" in example and (on := np.asarray(example["known"])[:, activity] == 1).any():
        edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
        return np.asarray((edges[1::2] - edges[::2]) * len(example["x"]) / len(on) / rate)
    reports = example.get("reports", ())
    if not len(reports):
        return np.zeros(0)
    kinds = reports if isinstance(reports, Mapping) else reports[activity]
    starts, ends = (np.asarray(kinds.get(kind, ()), float).ravel() for kind in ("start", "end"))
    if not {"start", "end"} <= set(kinds):
        return np.asarray(_OF_AN_ENTRY * np.diff(np.sort(np.append(starts, ends))))
    scale = len(example["x"]) / rate / (1 + len(starts))
    return np.asarray(np.diff(paired(starts, ends, scale))[:, 0])


def first_durations(examples: Iterable[Mapping[str, Any]], activities: int, rate: float) -> list[float]:
    """Each activity's seconds, for a ``TimelineHead``, from a data set's examples as ``collate`` takes them.

    It is the median of its known stretches or reports. Without any, it is that of the other activities,
    or two fifths of the time for each entry of a log, or a quarter of the usual bag.
    """
    told, guesses = [list[float]() for _ in range(activities)], dict[str, list[float]](log=[], bags=[])
    for example in examples:
        seconds, entries = len(example["x"]) / rate, int((np.asarray(example.get("log", ())) >= 0).sum())
        for activity, lengths in enumerate(told):
            lengths += [one for one in _told(example, activity, rate).tolist() if one > 0]
        guesses["log"] += [_OF_AN_ENTRY * seconds / max(entries, 1)] * entries
        if (np.asarray(example.get("labels", -1)) >= 0).any():
            guesses["bags"].append(_OF_A_BAG * seconds)
    untold = max(_UNTOLD_SECONDS, _UNTOLD_SAMPLES / rate)
    guess = min((float(np.median(own)) for own in guesses.values() if own), default=untold)
    medians = [float(np.median(own)) if own else np.nan for own in told]
    return np.nan_to_num(medians, nan=np.nanmedian(medians) if any(told) else guess).tolist()
