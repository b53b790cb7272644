"""Decide from a table's first rows what each column is: time, a channel, a label, or whose row it is."""

import re
from collections import Counter, defaultdict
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
from torch_wsar.data.devices.titles import (
    LABEL,
    LABEL_CODE,
    LONG_RISE,
    SENSOR,
    WHOSE,
    may_be_no_channel,
    numeric_role,
)
from torch_wsar.data.options import COUNTED, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.signals.resampling import SENSOR_WORD
from torch_wsar.data.tables.cells import (
    columns_named,
    decimal_mark,
    is_missing,
    is_moment,
    is_number,
    name_key,
    to_numbers,
)
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.tables.text import refuse_undecoded
from torch_wsar.data.time.preamble import stated_rate
from torch_wsar.data.time.stamps import EPOCH_RANGE, usual_step

_PARTS = {"min": "minute", "sec": "second", "ms": "millisecond", "msec": "millisecond"}
_SAMPLE = 20_000
_DIGITS = str.maketrans("23456789", "1" * 8)


class Columns(NamedTuple):
    """Channels that share a clock. Most tables have one such set."""

    time: TimeColumn | None
    channels: dict[int, str]
    decimal: str
    origin: TimeColumn | None  #: A second, numeric time column that counts from the start.
    anchor: TimeColumn | None  #: Dates beside a time column that has none.
    #: The columns that give each row's ``subject``, ``sensor`` and ``label``, where there are any.
    keys: dict[str, int]
    rate: float | None = None  #: Stated for these channels alone.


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
    roles = options.roles(name, titles)
    if options.time_column not in (None, "none"):
        listed = [title or str(i + 1) for i, title in enumerate(titles)]
        found = columns_named(str(options.time_column), listed)
        if not found:
            raise DataError(
                f"{name}: data.time_column is {options.time_column!r}, but the columns are {listed}."
            )
        if len({listed[i] for i in found}) > 1:
            meant = " or ".join(repr(listed[i]) for i in found)
            raise DataError(f"{name}: data.time_column could be {meant}. Give its whole name.")
        roles[found[0]] = "time"
    return roles


def _calendar_parts(titles: dict[int, str], sample: pl.DataFrame, decimal: str) -> dict[str, int]:
    keys = {
        _PARTS.get(name_key(title), name_key(title).removesuffix("s")): i
        for i, title in reversed(titles.items())
    }
    parts = {part: keys[part] for part in (*CALENDAR, *WITHIN_A_DAY) if part in keys}
    filled = {part: i for part, i in parts.items() if to_numbers(sample[:, i], decimal).is_finite().any()}
    return filled if {*CALENDAR, "hour"} <= set(filled) else {}


def _decimal(
    name: str, sample: pl.DataFrame, kinds: dict[int, str], layout: Layout, options: ReadOptions
) -> str:
    numbers = (sample[:, i] for i, kind in kinds.items() if kind == "number")
    texts = [cells[:2000].alias("") for cells in numbers if cells.dtype == pl.String]
    if not texts:
        return "."
    return decimal_mark(name, pl.concat(texts).str.strip_chars(' "'), options.decimal, layout.separator)


class _Sorted(NamedTuple):
    times: list[TimeColumn]
    #: The columns of each role: channel, counter, subject, sensor, label and text.
    of: defaultdict[str, list[int]]


def _key_role(title: str, kind: str, cells: pl.Series) -> str | None:
    """subject, sensor or label, for a column that repeats a few names."""
    key = name_key(title)
    if kind == "text" and LABEL.fullmatch(key):
        return "label"
    named = WHOSE.fullmatch(key) or LABEL_CODE.fullmatch(key)
    if not (kind == "text" or named) or not _seldom_changes(cells):
        return None
    if WHOSE.fullmatch(key):
        return "subject"
    if kind == "number":
        return "label" if LABEL_CODE.fullmatch(key) and _is_whole(cells) else None
    names = cells.cast(pl.String).str.strip_chars().str.to_lowercase().drop_nulls().unique()
    if len(names) > 1 and (SENSOR.fullmatch(key) or sum(bool(SENSOR_WORD.match(one)) for one in names) > 1):
        return "sensor"
    return None


def _is_whole(cells: pl.Series) -> bool:
    return not np.nan_to_num(to_numbers(cells, ".").to_numpy() % 1).any()


def _sort_columns(
    layout: Layout,
    sample: pl.DataFrame,
    kinds: dict[int, str],
    roles: dict[int, str],
    decimal: str,
    options: ReadOptions,
) -> _Sorted:
    """``kinds`` has the kind of each column that is not plainly a channel."""
    titles, found = layout.names or [""] * layout.width, _Sorted([], defaultdict(list))
    rate = options.rate or stated_rate(layout.preamble)
    parts = _calendar_parts({i: titles[i] for i in kinds}, sample, decimal)
    if parts:
        found.times.append(written_column(titles[parts["hour"]], sample, parts, decimal))
    for i in range(layout.width):
        role, kind = roles.get(i), kinds.get(i)
        if kind is None or role == "channel":
            found.of["channel"].append(i)
            continue
        if role == "ignore" or i in parts.values():
            continue
        cells, title = sample[:, i], f"{titles[i]} ({layout.units[i]})" if layout.units[i] else titles[i]
        if role in ("subject", "recording", "sensor", "label"):
            found.of["subject" if role == "recording" else role].insert(0, i)
        elif role is None and (key := _key_role(titles[i], kind, cells)):
            found.of[key].append(i)
        elif kind == "moment":
            found.times.append(written_column(title or f"column {i + 1}", sample, {"moment": i}, decimal))
        elif kind == "number":
            values = to_numbers(cells, decimal).to_numpy()
            first = not (found.of["channel"] or found.times or (found.of["counter"] and not layout.names))
            guess = numeric_role(
                title, values, bool(layout.names), first and options.time_column != "none", rate
            )
            counts = guess == "counter" and bool(titles[i]) and not options.time_unit
            if role == "time" and np.isfinite(values).any() and not counts:
                guess = "time"
            if guess == "channel" or (guess == "guessed" and options.time_column == "none"):
                found.of["channel"].append(i)
            elif guess == "counter":
                found.of["counter"].append(i)
            elif guess != "none":
                found.times.append(numeric_column(title or f"column {i + 1}", i, values, guess == "guessed"))
        else:
            found.of["text"].append(i)
    return found


def _kinds(layout: Layout, sample: pl.DataFrame, roles: dict[int, str]) -> dict[int, str]:
    """Of the columns whose type, title, place or size says that they may be no channel."""
    kinds, past_the_front = {}, False
    for i, (title, cell) in enumerate(zip(layout.names or [""] * layout.width, sample.row(0), strict=False)):
        small = isinstance(cell, float | int) and not abs(cell) >= EPOCH_RANGE[0]
        plain = small and i not in roles and not may_be_no_channel(title.translate(_DIGITS))
        if not (plain and past_the_front):
            kinds[i] = _kind(sample[:, i])
        past_the_front |= plain
    return kinds


def _unnamed_subject(found: _Sorted, sample: pl.DataFrame, time: TimeColumn | None) -> None:
    """With no header, a whole number in front of the time that seldom changes says who it is."""
    channels = found.of["channel"]
    if time is None or found.of["subject"] or not channels or channels[0] > min(time.parts.values()):
        return
    cells = sample[:, channels[0]].cast(pl.String).str.strip_chars()
    if cells.str.contains(r"^\d+$").all() and LONG_RISE * (cells.rle_id().n_unique()) <= len(cells):
        found.of["subject"].append(channels.pop(0))


def _counting_clock(
    titles: list[str], found: _Sorted, sample: pl.DataFrame, decimal: str
) -> TimeColumn | None:
    """A count of frames or samples, which shows where some were lost."""
    keyed = any(sample[:, i].n_unique() > 1 for i in found.of["subject"] + found.of["sensor"])
    for i in found.of["counter"]:
        values = to_numbers(sample[:, i], decimal).to_numpy()
        steps = np.diff(values)
        # A count of the whole table's rows says nothing of one animal's, nor does a frame's that has sub-
        # frames.
        if not (keyed and (steps == 1).all()) and (steps > 0).any() and "sub" not in name_key(titles[i]):
            has_parts = any(name_key(titles[other]) == "subframe" for other in found.of["counter"])
            if not (has_parts and (steps == 0).any()):
                return TimeColumn(
                    titles[i] or f"column {i + 1}", {"number": i}, values, None, False, counts=True
                )
    return None


def _refuse_interleaved(
    name: str, titles: list[str], found: _Sorted, sample: pl.DataFrame, time: TimeColumn | None
) -> None:
    """Rows of several animals or sensors, told apart by a column that nothing has explained."""
    if sample.height < LONG_RISE or any(
        sample[:, i].n_unique() > 1 for i in found.of["subject"] + found.of["sensor"]
    ):
        return
    repeated = time is not None and not time.fine and not time.date_only
    for i in found.of["text"] + found.of["channel"][:4]:
        cells = sample[:, i]
        names = cells.n_unique()
        if not 1 < names <= sample.height / 8 or cells.null_count():
            continue
        in_turn = i in found.of["text"] and (cells.rle_id().n_unique() >= 0.9 * sample.height)
        if time is not None and repeated and not in_turn:
            pairs = pl.DataFrame(
                [
                    cells.alias("name"),
                    sample[:, min(time.parts.values())].alias("first"),
                    pl.Series("time", time.values),
                ]
            )
            moments = pairs.select("first", "time").n_unique()
            in_turn = pairs.n_unique() >= 0.99 * sample.height and names * moments <= 2 * sample.height
        if in_turn:
            title = titles[i] or i + 1
            raise DataError(
                f"{name}: its rows take turns by the column {title!r}, so they are not one signal. Give it "
                "the role "
                f"subject, sensor or ignore, as in data.columns='{{{title}:subject}}'."
            )


def _split_by_rates(layout: Layout, columns: Columns) -> list[Columns]:
    """If each channel states its own."""
    rates = {i: stated_rate(layout.units[i]) for i in columns.channels if layout.units[i]}
    if columns.time is None and len(rates) == len(columns.channels) and all(rates.values()):
        return [
            columns._replace(
                channels={i: title for i, title in columns.channels.items() if rates[i] == rate}, rate=rate
            )
            for rate in dict.fromkeys(rates.values())
        ]
    return [columns]


def _split_by_time_columns(found: _Sorted, columns: Columns) -> list[Columns] | None:
    """If channels follow each of several time columns, and those differ in length or in pace."""
    places = [one.parts.get("number", -1) for one in found.times]
    lengths = {int(np.isfinite(one.values).sum()) for one in found.times}
    steps = [usual_step(one.values) for one in found.times if one.unit == found.times[0].unit]
    if len(places) < 2 or min(places) < 0 or (len(lengths) == 1 and max(steps) <= 1.01 * min(steps)):
        return None
    owned = [
        {i: title for i, title in columns.channels.items() if first < i < last}
        for first, last in zip(places, [*places[1:], np.inf], strict=True)
    ]
    if not all(owned) or sum(map(len, owned)) < len(columns.channels):
        return None
    return [columns._replace(time=time, channels=own) for time, own in zip(found.times, owned, strict=True)]


def _notes(name: str, titles: list[str], texts: list[int], used: set[int]) -> list[Problem]:
    def listed(indexes: list[int]) -> str:
        return ", ".join(repr(titles[i] or i + 1) for i in indexes)

    notes = [Problem(name, f"the column {listed([i])} holds text, and was left out.") for i in texts]
    if others := [i for i in sorted(set(range(len(titles))) - used - set(texts)) if titles[i]]:
        advice = "To use one, give it a role in data.columns."
        notes.append(
            Problem(name, f"{listed(others)}: neither its clock nor a channel, so left out. {advice}")
        )
    return notes


def _clock(
    name: str,
    titles: list[str],
    found: _Sorted,
    sample: pl.DataFrame,
    asked: list[int],
    decimal: str,
    options: ReadOptions,
    notes: list[Problem],
) -> tuple[TimeColumn | None, TimeColumn | None]:
    """And any column that says when it began."""
    time, anchor = None, None
    if asked:
        counter = _Sorted([], defaultdict(list, counter=[i for i in asked if i in found.of["counter"]]))
        time = next((one for one in found.times if asked[0] in one.parts.values()), None)
        time = time or _counting_clock(titles, counter, sample, decimal)
        if time is None:
            raise DataError(f"{name}: its column {titles[asked[0]] or asked[0] + 1!r} holds no times.")
    elif options.time_column == "none":
        return None, None
    elif found.times:
        time, anchor = choose_time(name, found.times, sample, decimal, notes)
    else:
        time = _counting_clock(titles, found, sample, decimal)
    if time and time.numeric and options.time_unit in COUNTED:
        time = time._replace(counts=True)
    return time, anchor


def classify(
    name: str, layout: Layout, block: pl.DataFrame, options: ReadOptions, notes: list[Problem]
) -> list[Columns]:
    sample, titles = (
        block.head(_SAMPLE) if block.height > _SAMPLE else block,
        layout.names or [""] * layout.width,
    )
    roles = _given_roles(name, titles, options)
    kinds = _kinds(layout, sample, roles)
    decimal = _decimal(name, sample, kinds, layout, options)
    found = _sort_columns(layout, sample, kinds, roles, decimal, options)
    found = found._replace(times=with_dates(found.times, sample, decimal))
    if not found.of["channel"]:
        raise DataError(f"{name}: it has no column of numbers besides time.")
    refuse_undecoded(
        name, (re.sub(r"[(\[].*", "", titles[i]) for i in found.of["channel"] if not titles[i].isascii())
    )
    asked = [i for i, role in roles.items() if role == "time"]
    keys = {role: found.of[role][0] for role in ("subject", "sensor", "label") if found.of[role]}
    whole = Columns(None, _channel_names(titles, found.of["channel"]), decimal, None, None, keys)
    if not options.time_column and (apart := _split_by_time_columns(found, whole)):
        return apart
    time, anchor = _clock(name, titles, found, sample, asked, decimal, options, notes)
    if not layout.names:
        _unnamed_subject(found, sample, time)
        keys |= {"subject": found.of["subject"][0]} if found.of["subject"] else {}
        whole = whole._replace(channels=_channel_names(titles, found.of["channel"]))
    unexplained = _Sorted(
        [], defaultdict(list, found.of, channel=[i for i in found.of["channel"][:4] if i not in roles])
    )
    _refuse_interleaved(name, titles, unexplained, sample, time)
    elapsed = [one for one in found.times if one.numeric and not (one.absolute or one.guessed)]
    origin = elapsed[0] if elapsed and time and time.absolute else None
    used = {*whole.channels, *keys.values(), *roles}
    used |= {i for one in (time, origin, anchor) if one for i in one.parts.values()}
    notes += _notes(name, titles, found.of["text"], used)
    return _split_by_rates(layout, whole._replace(time=time, origin=origin, anchor=anchor))
