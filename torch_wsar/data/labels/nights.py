"""Times of day with a date or a night's number beside them, as diaries have."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording

DAY, HOUR = 86400.0, 3600.0
#: A longer night has a time on the 12-hour clock, or a wrong date.
LONGEST_NIGHT = 16 * HOUR
# A recording that begins before this hour begins in its first night.
_STILL_NIGHT = 4
_TITLES = {"morning": "morning|wak|today|morgen|matin", "evening": "evening|night|bed|start|abend|soir"}


def first_evening(recording: Recording) -> float:
    """The midnight that begins its day, on the wall clock."""
    start = recording.times[:1]
    return float(DAY * ((start + recording.clock.offset_at(start) - _STILL_NIGHT * HOUR) // DAY)[0])


def on_days(days: Array, seconds: Array, before: Array, dated_apart: Array, morning: bool) -> Array:
    """``[columns, rows]`` on the wall clock, of one time or of a start and an end.

    Args:
        before: The hour before which a start belongs to the day after its date.
        dated_apart: Whether the end has a date of its own.
        morning: Whether a lone date is that of the end.
    """
    days = days - DAY * (morning & ~dated_apart)
    wall = days + seconds
    late = seconds[0] < HOUR * before
    if len(wall) == 1:
        return np.asarray(wall + DAY * late)
    wall[0] += DAY * (late & ~(dated_apart & ~(wall[1] - wall[0] > DAY)))
    starts = np.where(np.isnan(wall[0]), days[0] + HOUR * before, wall[0])  # With none, from noon.
    wall[1] = np.where(dated_apart, wall[1], starts + (wall[1] - starts) % DAY)
    if morning:
        wall += np.nan_to_num(days[1] + DAY + seconds[1] - wall[1]) * ~dated_apart
    return np.asarray(wall)


def dated_by_morning(
    table: LabelTable, stamped: bool, readings: Sequence[tuple[Recording, Array, Array]]
) -> bool:
    """From the column's title, or else from recordings whose nights fit one way only.

    Args:
        stamped: Whether the dates have times, and so say when the diary was filled in.
        readings: For each recording, its nights' starts and ends if dated by the evening and by the morning.
    """
    title = table.titles["date"].casefold()
    said = [when for when, words in _TITLES.items() if re.search(words, title)]
    if len(said) == 1 and not stamped:
        return said == ["morning"]
    early, late = np.zeros((2, 2))
    for recording, *both in readings:
        first, last = (
            time + recording.clock.offset_at(np.array([time]))[0]
            for time in (recording.times[0], recording.end)
        )
        early += [(np.fmax(*nights) < first).any() for nights in both]
        late += [(np.fmin(*nights) > last).any() for nights in both]
    most = len(readings) / 2
    if early[0] == 0 and early[1] > most:  # By the morning, the diaries would begin before their recordings.
        return False
    if early[1] == late[1] == 0 and late[0] > most:
        return True
    raise DataError(
        f"{table.name}: is {table.titles['date']!r} the date of the evening, or of the morning after? "
        "Diaries differ, "
        "and the recordings do not settle it. Set data.diary_date to evening or morning."
    )


def doubtful_nights(name: str, times: Array) -> dict[int, str]:
    """By their place among one recording's ``[2, nights]`` starts and ends, what is wrong with each."""
    starts, ends = times
    faults = {
        int(i): f"its night lasts {(ends[i] - starts[i]) / HOUR:.3g} h. Write its times on the 24-hour clock."
        for i in np.flatnonzero(ends - starts > LONGEST_NIGHT)
    }
    order = [i for i in np.argsort(starts).tolist() if i not in faults]
    for one, after in pairwise(order):
        if starts[after] < ends[one]:
            faults |= dict.fromkeys(
                (one, after), f"{name!r} has two versions of this night. Keep one of them."
            )
    return faults
