"""Decide from a table's first rows what each column is: time, a channel, or who it is about."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data.devices.time_columns import (
    CALENDAR,
    WITHIN_A_DAY,
    TimeColumn,
    choose_time,
    numeric_column,
    with_dates,
    written_column,
)
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import decimal_mark, is_missing, is_moment, is_number, name_key, to_numbers
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.time.preamble import stated_rate
from torch_wsar.data.time.stamps import declared_unit, epoch_unit, words
from torch_wsar.kernels.jit import Array

_SURELY_TIME = re.compile(
    r"time|timestamp|datetime|date|epoch|elapsed|secondselapsed|elapsedtime|zeit|temps|tiempo"
)
_TIME_WORD = re.compile(
    r"\w*(?:time|stamp|zeit)\w*|t|ts|date|epoch|unix|utc|elapsed|clock|ticks?|temps|tiempo|tempo|tijd|hora|heure|时间|時間|время"
)
# An empty column is a dead channel, such as time_entropy, unless its name ends so.
_ENDS_IN_TIME = re.compile(r"(?:time|stamp|date|zeit)(?:fine|coarse)?$")
_COUNTER_WORD = re.compile(
    r"index|idx|i|n|no|nr|num|number|row|id|seq|sequence|counter|count|samples?|frames?|packet\w*|unnamed|logging"
    r"|line|record|epoch|zeile|ligne|l[ií]nea|linha|riga|regel"
)
_DAY_WORD = re.compile(r"days?|week|weekday|dayofweek|daybymidnight|daybynoon|tag|jour|d[ií]a")
_SUBJECT = re.compile(
    r"(?:subject|subj|participant|user|person|patient|animal|individual|recording|proband|teilnehmer|sujet|sujeto)"
    r"(?:id|no|nr|number|name|code)?|id|pid|uid|eid|mesaid|seqn"
)
_ANSWER = re.compile(r"labels?|class|annotation|target|(?:activity|label|class)(?:id|code|label)")
_PARTS = {"min": "minute", "sec": "second", "ms": "millisecond", "msec": "millisecond"}
_SAMPLE = 20_000
# No sensor rises in even steps for this many rows.
_LONG_RISE = 20
# A flag or a sparse feature can go one way by chance. A clock shows more values than this.
_BY_CHANCE = 4


class Columns(NamedTuple):
    time: TimeColumn | None
    channels: dict[int, str]
    decimal: str
    origin: TimeColumn | None  #: A second, numeric time column that counts from the start.
    anchor: TimeColumn | None  #: Dates beside a time column that has none.
    subject: int | None  #: The column that says whose row it is.


def _kind(cells: pl.Series) -> str:
    if cells.dtype != pl.String:
        if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null, pl.Duration):
            return "number"
        return "moment" if cells.dtype.is_temporal() else "text"
    if cells.cast(pl.Float64, strict=False).null_count() == cells.null_count():
        return "number"
    cells = cells.drop_nulls()
    present = [
        cell
        for cell in cells.str.strip_chars(' \t"').gather_every(1 + len(cells) // 40)
        if not is_missing(cell)
    ]
    # Numbers in a form that cannot be read, such as (1.5), must be an error and not a dropped column.
    if sum(map(is_number, present)) >= 0.5 * len(present) or all(
        re.fullmatch(r"[-+()\d., ]+", cell) and not is_moment(cell) for cell in present
    ):
        return "number"
    return "moment" if 2 * sum(map(is_moment, present)) > len(present) else "text"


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
    return distinct > min(_BY_CHANCE, len(values) // _LONG_RISE)


def _numeric_role(title: str, values: Array, named: bool, first: bool, rate: float | None) -> str:
    """time, guessed (to be time), channel, or none."""
    if not np.isfinite(values).any():
        of_time = _ENDS_IN_TIME.search(name_key(title)) or name_key(title) in (*CALENDAR, *WITHIN_A_DAY)
        return "none" if of_time or not title else "channel"
    (steady, even, step), parts = _trend(values), words(title)
    counts = even and step == 1
    if counts and (all(_COUNTER_WORD.fullmatch(word) for word in parts) if named else first and bool(rate)):
        return "guessed" if parts == ["epoch"] and not rate else "none"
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
    epoch = epoch_unit(float(np.nanmedian(values))) is not None
    if epoch and (steady or step == 0 or first):
        return "time"
    if step > 0 and steady and re.search(r"[(\[]\s*(s|ms|sec)\s*[)\]]", title):
        return "time"
    # Without a telling name, only even steps show time: in a first column, or in any where none has a name.
    rises = not named and len(values) >= _LONG_RISE and step > 1
    return "guessed" if step > 0 and even and (rises or (first and not (named and rate))) else "channel"


def _channel_names(titles: list[str], chosen: list[int]) -> dict[int, str]:
    seen: Counter[str] = Counter()
    names = {}
    for place, i in enumerate(chosen):
        title = titles[i] or f"channel_{place + 1}"
        seen[title] += 1
        names[i] = title if seen[title] == 1 else f"{title}_{seen[title]}"
    return names


def _seldom_changes(cells: pl.Series) -> bool:
    return 2 * cells.n_unique() <= len(cells)


def _given_roles(name: str, titles: list[str], options: ReadOptions) -> dict[int, str]:
    """From the options. A column with no title goes by its number."""
    keys = [name_key(title) if title else str(i + 1) for i, title in enumerate(titles)]
    roles = {i: role for i, key in enumerate(keys) if (role := options.role_of(key))}
    if options.time_column not in (None, "none"):
        wanted = name_key(str(options.time_column))
        if wanted not in keys:
            listed = [title or i + 1 for i, title in enumerate(titles)]
            raise DataError(
                f"{name}: data.time_column is {options.time_column!r}, but the columns are {listed}."
            )
        roles[keys.index(wanted)] = "time"
    return roles


def _calendar_parts(titles: list[str], sample: pl.DataFrame, decimal: str) -> dict[str, int]:
    keys = [_PARTS.get(name_key(title), name_key(title).removesuffix("s")) for title in titles]
    parts = {part: keys.index(part) for part in (*CALENDAR, *WITHIN_A_DAY) if part in keys}
    filled = {part: i for part, i in parts.items() if to_numbers(sample[:, i], decimal).is_finite().any()}
    return filled if {*CALENDAR, "hour"} <= set(filled) else {}


def _decimal(name: str, sample: pl.DataFrame, kinds: list[str], layout: Layout, options: ReadOptions) -> str:
    texts = [
        sample[:2000, i].alias("")
        for i, kind in enumerate(kinds)
        if kind == "number" and sample.dtypes[i] == pl.String
    ]
    if not texts:
        return "."
    return decimal_mark(name, pl.concat(texts).str.strip_chars(' "'), options.decimal, layout.separator)


class _Sorted(NamedTuple):
    times: list[TimeColumn]
    channels: list[int]
    subjects: list[int]
    texts: list[int]


def _sort_columns(
    layout: Layout,
    sample: pl.DataFrame,
    kinds: list[str],
    roles: dict[int, str],
    decimal: str,
    options: ReadOptions,
) -> _Sorted:
    titles, found = layout.names or [""] * layout.width, _Sorted([], [], [], [])
    rate, parts = options.rate or stated_rate(layout.preamble), _calendar_parts(titles, sample, decimal)
    if parts:
        found.times.append(written_column(titles[parts["hour"]], sample, parts, decimal))
    for i, kind in enumerate(kinds):
        role, cells = roles.get(i), sample[:, i]
        title = f"{titles[i]} ({layout.units[i]})" if layout.units[i] else titles[i]
        if role in ("subject", "recording"):
            found.subjects.insert(0, i)
        elif role == "channel":
            found.channels.append(i)
        elif role == "ignore" or i in parts.values():
            continue
        elif role is None and _SUBJECT.fullmatch(name_key(titles[i])) and _seldom_changes(cells):
            found.subjects.append(i)
        elif kind == "moment":
            found.times.append(written_column(title or f"column {i + 1}", sample, {"moment": i}, decimal))
        elif kind == "number":
            values = to_numbers(cells, decimal).to_numpy()
            first = not found.channels and not found.times and options.time_column != "none"
            if role != "time" or not np.isfinite(values).any():
                role = _numeric_role(title, values, bool(layout.names), first, rate)
            if role == "channel" or (role == "guessed" and options.time_column == "none"):
                found.channels.append(i)
            elif role != "none":
                found.times.append(numeric_column(title or f"column {i + 1}", i, values, role == "guessed"))
        else:
            found.texts.append(i)
    return found


def _unnamed_subject(found: _Sorted, sample: pl.DataFrame, time: TimeColumn | None) -> None:
    """With no header, a whole number in front of the time that seldom changes says who it is."""
    if time is None or found.subjects or not found.channels or found.channels[0] > min(time.parts.values()):
        return
    cells = sample[:, found.channels[0]].cast(pl.String).str.strip_chars()
    if cells.str.contains(r"^\d+$").all() and _LONG_RISE * (cells.rle_id().n_unique()) <= len(cells):
        found.subjects.append(found.channels.pop(0))


def _notes(
    name: str, titles: list[str], found: _Sorted, used: set[int], roles: dict[int, str]
) -> list[Problem]:
    def listed(indexes: list[int]) -> str:
        return ", ".join(repr(titles[i] or i + 1) for i in indexes)

    notes = [Problem(name, f"the column {listed([i])} holds text, and was left out.") for i in found.texts]
    others = [i for i, title in enumerate(titles) if title and i not in used | set(roles) | set(found.texts)]
    if others:
        advice = "To use one, give it a role in data.columns."
        notes.append(
            Problem(name, f"{listed(others)}: neither its clock nor a channel, so left out. {advice}")
        )
    if answers := [i for i in found.channels if _ANSWER.fullmatch(name_key(titles[i])) and i not in roles]:
        advice = "If that is the answer, give it the role ignore in data.columns."
        notes.append(Problem(name, f"{listed(answers)} is read as a channel. {advice}"))
    return notes


def classify(
    name: str, layout: Layout, block: pl.DataFrame, options: ReadOptions, notes: list[Problem]
) -> Columns:
    sample, titles = block.head(_SAMPLE), layout.names or [""] * layout.width
    kinds, roles = [_kind(sample[:, i]) for i in range(layout.width)], _given_roles(name, titles, options)
    decimal = _decimal(name, sample, kinds, layout, options)
    found = _sort_columns(layout, sample, kinds, roles, decimal, options)
    times, time, anchor = with_dates(found.times, sample, decimal), None, None
    asked = [i for i, role in roles.items() if role == "time"]
    if asked:
        time = next((one for one in times if asked[0] in one.parts.values()), None)
        if time is None:
            raise DataError(f"{name}: its column {titles[asked[0]] or asked[0] + 1!r} holds no times.")
    elif times and options.time_column != "none":
        time, anchor = choose_time(name, times, sample, decimal, notes)
    if not layout.names:
        _unnamed_subject(found, sample, time)
    if not found.channels:
        raise DataError(f"{name}: it has no column of numbers besides time.")
    elapsed = [one for one in times if one.numeric and not (one.absolute or one.guessed)]
    origin = elapsed[0] if elapsed and time and time.absolute else None
    used = {*found.channels, *found.subjects[:1]}
    used |= {i for one in (time, origin, anchor) if one for i in one.parts.values()}
    notes += _notes(name, titles, found, used, roles)
    subject = found.subjects[0] if found.subjects else None
    return Columns(time, _channel_names(titles, found.channels), decimal, origin, anchor, subject)
