"""Labels that lie outside their recording, as when a diary outlasts the battery."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import Label
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording

_ZONES = " Are the two files in different time zones? If so, set data.timezone."


class _Outside(NamedTuple):
    message: str
    usable: bool


def _slack(recording: Recording) -> float:
    return max(1 / recording.rate, 0.5)


def _outside(label: Label, recording: Recording) -> _Outside | None:
    """A bag is of use if half of it is inside, and an exact stretch if any is."""
    start, end, show = float(recording.times[0]), recording.end, recording.clock.show
    inside, moment = min(label.end, end) - max(label.start, start), label.layout in ("reports", "taps")
    within = start - _slack(recording) <= label.start and label.end <= end + _slack(recording)
    if np.isnan(label.start) or (within and (moment or inside > 0)):
        return None
    if not moment and label.start == label.end:
        return _Outside("its start and end are the same moment.", False)
    what = f"time {show(label.start)}" if moment else f"the stretch {show(label.start)} to {show(label.end)}"
    partly = not moment and inside > 0
    message = (
        f"{what} is {'partly ' * partly}outside recording {label.recording!r} ({show(start)} to {show(end)})."
    )
    return _Outside(
        message, partly and (label.layout == "exact" or inside >= 0.5 * (label.end - label.start))
    )


def lies_inside(label: Label, recording: Recording) -> bool:
    found = _outside(label, recording)
    return found is None or found.usable


def outside(labels: Iterable[Label], recordings: Mapping[str, Recording]) -> Iterator[Problem]:
    """Fatal for a label that is of no use."""
    for label in labels:
        recording = recordings[label.recording]
        if found := _outside(label, recording):
            advice = _ZONES if recording.clock.kind != "seconds" and not found.usable else ""
            yield Problem(label.where or label.recording, found.message + advice, fatal=not found.usable)


def keep_inside(
    labels: list[Label], recordings: Mapping[str, Recording], problems: list[Problem]
) -> list[bool]:
    """Which labels to keep. If most recordings have none inside, no single row is at fault, and all stay."""
    kept = [lies_inside(label, recordings[label.recording]) for label in labels]
    timed = {label.recording for label in labels if not np.isnan(label.start)}
    met = {
        label.recording for label, own in zip(labels, kept, strict=True) if own and not np.isnan(label.start)
    }
    if 2 * len(met) < len(timed):
        return [True] * len(labels)
    for label in (label for label, own in zip(labels, kept, strict=True) if not own):
        recording = recordings[label.recording]
        found = _outside(label, recording)
        suspect = recording.clock.kind != "seconds" and (
            label.recording not in met or label.end < recording.times[0]
        )
        message = f"{found.message if found else ''} It is left out.{_ZONES if suspect else ''}"
        problems.append(Problem(label.where or label.recording, message))
    return kept
