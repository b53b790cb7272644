"""What a column's title and first values say of it: whether it is time, a count, a name or a channel."""

import re
from functools import lru_cache

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.devices.time_columns import CALENDAR, WITHIN_A_DAY
from torch_wsar.data.tables.cells import SUBJECT, name_key
from torch_wsar.data.time.stamps import declared_unit, epoch_unit, words

#: By ``name_key``: whose row it is; which sensor's; and its label, as text and as a number.
WHOSE = re.compile(rf"{SUBJECT.pattern}|recording(?:id|no|nr|number|name|code)?|id|uid|track(?:id)?")
SENSOR = re.compile(r"(?:sensor|stream|signal|bodypart|keypoint|joint)(?:id|name|type)?")
LABEL = re.compile(r"labels?|class|annotation|activity|behaviou?r|(?:activity|label|class)(?:name|label)")
LABEL_CODE = re.compile(r"labels?|class|annotation|target|(?:activity|label|class)(?:id|code|label)")
#: No sensor rises in even steps for this many rows.
LONG_RISE = 20
_SURELY_TIME = re.compile(
    r"time|timestamp|datetime|date|epoch|elapsed|secondselapsed|elapsedtime|zeit|temps|tiempo"
)
_TIME_WORD = re.compile(
    r"\w*(?:time|stamp|zeit)\w*|t|ts|date|epoch|unix|utc|elapsed|clock|ticks?|temps|tiempo|tempo|tijd|hora|heure|时间|時間|время"
)
# An empty column is a dead channel, such as time_entropy, unless its name ends so.
_ENDS_IN_TIME = re.compile(r"(?:time|stamp|date|zeit)(?:fine|coarse)?$")
# The first make a counter of any whole numbers. The others do if they keep rising, as a finger's index does
# not.
_SURELY_COUNTER = re.compile(r"seq|sequence|frames?|frame(?:idx|index|num|number|no|id)|packet\w*|unnamed")
_COUNTER_WORD = re.compile(
    rf"{_SURELY_COUNTER.pattern}|index|idx|i|n|no|nr|num|number|row|id|counter|count|cnt|samples?|logging|sub"
    r"|sample(?:idx|index|num|number|no|id|count|counter)|line|record|epoch|zeile|ligne|l[ií]nea|linha|riga|regel"
)
_DAY_WORD = re.compile(r"days?|week|weekday|dayofweek|daybymidnight|daybynoon|tag|jour|d[ií]a")
# A flag or a sparse feature can go one way by chance. A clock shows more values than this.
_BY_CHANCE = 4


def _trend(values: Array) -> tuple[bool, bool, float]:
    """Whether the values keep going one way, whether they do so evenly, and their usual step."""
    steps = np.diff(values[np.isfinite(values)])
    moving = steps[steps != 0]
    if not len(moving):
        return False, False, 0.0
    step = float(np.median(moving))
    even = len(steps) >= 2 and np.mean(np.abs(steps - step) <= 0.5 * abs(step)) >= 0.8
    return bool(np.mean(moving * step > 0) >= 0.8), bool(even), step


def _is_timely(title: str) -> bool:
    parts = words(title)
    return any(_TIME_WORD.fullmatch(word) for word in parts) or (
        len(parts) == 1 and bool(declared_unit(title))
    )


def _ticks(values: Array) -> bool:
    """Whether they change as a clock does, as far as so many rows can show."""
    distinct = len(np.unique(values[np.isfinite(values)]))
    return distinct > min(_BY_CHANCE, len(values) // LONG_RISE)


def is_counter(title: str, values: Array) -> bool:
    """Whether it numbers the rows, perhaps with some lost."""
    parts, known = words(title), values[np.isfinite(values)]
    if not all(_COUNTER_WORD.fullmatch(word) for word in parts) or (known % 1).any():
        return False
    if any(_SURELY_COUNTER.fullmatch(word) for word in parts):
        return True
    steps = np.diff(known)
    if parts and "epoch" not in parts and len(known) >= LONG_RISE:
        return bool(np.mean(steps > 0) >= 0.9)
    return len(steps) >= 2 and bool(np.mean(steps == 1) >= 0.8)


@lru_cache(maxsize=16384)
def may_be_no_channel(title: str) -> bool:
    """Whether anything in the title calls for a look at the values. Wide tables are spared the rest."""
    key, parts = name_key(title), words(title)
    return (
        any(pattern.fullmatch(key) for pattern in (WHOSE, SENSOR, LABEL_CODE, _SURELY_TIME, _DAY_WORD))
        or all(_COUNTER_WORD.fullmatch(word) for word in parts)
        or bool(_ENDS_IN_TIME.search(key) or declared_unit(title))
        or key in (*CALENDAR, *WITHIN_A_DAY)
        or _is_timely(title)
    )


def numeric_role(title: str, values: Array, named: bool, first: bool, rate: float | None) -> str:
    """time, guessed (to be time), counter, channel, or none."""
    if not np.isfinite(values).any():
        of_time = _ENDS_IN_TIME.search(name_key(title)) or name_key(title) in (*CALENDAR, *WITHIN_A_DAY)
        return "none" if of_time or not title else "channel"
    (steady, even, step), epoch = _trend(values), epoch_unit(float(np.nanmedian(values))) is not None
    if (named or first) and not epoch and is_counter(title, values):
        return "guessed" if words(title) == ["epoch"] and not rate else "counter"
    if _SURELY_TIME.fullmatch(name_key(title)):
        return "time"
    if _DAY_WORD.fullmatch(name_key(title)) and (step == 1 or step == 0) and not (values % 1 > 0).any():
        return "none"
    if _is_timely(title):
        mostly_filled = np.isfinite(values).mean() > 0.5
        if first and mostly_filled and (steady or step == 0):
            return "time"
        if steady and (declared_unit(title) or _ticks(values)):
            return "time"
    if epoch and (steady or step == 0 or first):
        return "time"
    if step > 0 and steady and re.search(r"[(\[]\s*(s|ms|sec)\s*[)\]]", title):
        return "time"
    if first and values[0] in (0, 1) and len(values) >= LONG_RISE and is_counter("", values):
        return "counter"  # A table's index stands under whatever names its rows of titles.
    # Without a telling name, only even steps show time: in a first column, or in any where none has a name.
    rises = not named and len(values) >= LONG_RISE and step > 1
    return "guessed" if step > 0 and even and (rises or (first and not (named and rate))) else "channel"
