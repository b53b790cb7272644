"""Decide from a table's first rows which columns are time and which are channels."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import decimal_mark, is_missing, is_moment, is_number, name_key, to_numbers
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.time.dates import split_moments
from torch_wsar.data.time.stamps import declared_unit, epoch_unit, preamble_rate, words
from torch_wsar.kernels.jit import Array

_SURELY_TIME = {
    "time",
    "timestamp",
    "datetime",
    "date",
    "epoch",
    "elapsed",
    "secondselapsed",
    "elapsedtime",
    "zeit",
    "temps",
    "tiempo",
}
_TIME_WORD = re.compile(
    r"\w*(?:time|stamp|zeit)\w*|t|ts|date|epoch|unix|utc|elapsed|clock|ticks?|temps|tiempo|tempo|tijd|hora|heure|时间|時間|время"
)
_COUNTER_WORD = re.compile(
    r"index|idx|i|n|no|nr|num|number|row|id|seq|sequence|counter|count|samples?|frames?|packet\w*|unnamed"
)
_SAMPLE = 20_000


class Columns(NamedTuple):
    time: list[int]  #: None, one, or a date and then a time of day.
    dated: bool  #: Whether time is written as dates or times of day, not as numbers.
    channels: dict[int, str]
    decimal: str
    origin: int | None  #: A second, numeric time column that counts from the start.


class _Candidate(NamedTuple):
    fine: bool
    absolute: bool
    numeric: bool
    rank: int
    columns: list[int]


def _kind(cells: pl.Series) -> str:
    if cells.dtype != pl.String:
        return (
            "number"
            if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null, pl.Duration)
            else "moment"
            if cells.dtype.is_temporal()
            else "text"
        )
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


def _is_fine(values: Array) -> bool:
    return bool(len(np.unique(values)) > 0.9 * np.isfinite(values).sum())


def _numeric_role(title: str, values: Array, named: bool, first: bool, rate: float | None) -> str:
    steady, even, step = _trend(values)
    parts = words(title)
    if name_key(title) in _SURELY_TIME and np.isfinite(values).any():
        return "time"
    timely = any(_TIME_WORD.fullmatch(word) for word in parts) or (
        len(parts) == 1 and declared_unit(title) is not None
    )
    epoch = np.isfinite(values).any() and epoch_unit(float(np.nanmedian(values))) is not None
    if (timely and (steady or (first and step == 0))) or (epoch and (steady or step == 0 or first)):
        return "time"
    if (
        even
        and step == 1
        and (
            (named and all(_COUNTER_WORD.fullmatch(word) for word in parts)) or (not named and first and rate)
        )
    ):
        return "counter"
    # Without a telling name, only a first column in even steps is time, or one in a unit of time.
    unit = re.search(r"[(\[]\s*(s|ms|sec)\s*[)\]]", title)
    return (
        "time" if step > 0 and ((even and first and not (named and rate)) or (steady and unit)) else "channel"
    )


def _channel_names(titles: list[str], chosen: list[int]) -> dict[int, str]:
    seen: Counter[str] = Counter()
    names = {}
    for place, i in enumerate(chosen):
        title = titles[i] or f"channel_{place + 1}"
        seen[title] += 1
        names[i] = title if seen[title] == 1 else f"{title}_{seen[title]}"
    return names


def classify(
    name: str, layout: Layout, block: pl.DataFrame, options: ReadOptions, notes: list[Problem]
) -> Columns:
    sample = block.head(_SAMPLE)
    titles = layout.names or [""] * layout.width
    kinds = [_kind(sample[:, i]) for i in range(layout.width)]
    texts = [
        sample[:2000, i] for i, kind in enumerate(kinds) if kind == "number" and sample.dtypes[i] == pl.String
    ]
    decimal = (
        decimal_mark(
            name,
            pl.concat([cells.alias("") for cells in texts]).str.strip_chars(' "'),
            options.decimal,
            layout.separator,
        )
        if texts
        else "."
    )
    candidates, channels, days, elapsed = list[_Candidate](), list[int](), [], None
    rate, no_time = options.rate or preamble_rate(layout.preamble), options.time_column == "none"
    for i, kind in enumerate(kinds):
        if kind == "moment":
            moments = split_moments(sample[:, i])
            dated = bool(moments.dates.any())
            days += [i] if dated and not np.nan_to_num(moments.seconds).any() else []
            candidates.append(
                _Candidate(_is_fine(moments.dates * 1e5 + moments.seconds), dated, False, -i, [i])
            )
        elif kind == "number":
            values = to_numbers(sample[:, i], decimal).to_numpy()
            if not titles[i] and not np.isfinite(values).any():
                continue
            first = not channels and not candidates and not no_time
            role = _numeric_role(
                f"{titles[i]} ({layout.units[i]})" if layout.units[i] else titles[i],
                values,
                bool(layout.names),
                first,
                rate,
            )
            if role == "time":
                absolute = epoch_unit(float(np.nanmedian(values))) is not None
                elapsed = i if elapsed is None and not absolute else elapsed
                candidates.append(_Candidate(_is_fine(values), absolute, True, -i, [i]))
            elif role == "channel":
                channels.append(i)
        else:
            notes.append(Problem(name, f"the column {titles[i] or i + 1!r} holds text, and was left out."))
    if days:
        candidates += [
            own._replace(absolute=True, columns=[days[0], *own.columns])
            for own in candidates
            if not own.absolute and not own.numeric
        ]
    time = max(candidates).columns if candidates and not no_time else []
    if options.time_column and not no_time:
        time = [i for i, title in enumerate(titles) if name_key(title) == name_key(str(options.time_column))][
            :1
        ]
        if not time:
            raise DataError(
                f"{name}: data.time_column is {options.time_column!r}, but the columns are {titles}."
            )
        channels = [i for i in channels if i not in time]
    elif (
        time
        and kinds[time[0]] == "number"
        and not any(_TIME_WORD.fullmatch(word) for word in words(titles[time[0]]))
        and not max(candidates).absolute
    ):
        notes.append(
            Problem(
                name,
                f"column {time[0] + 1} was taken as time. "
                "If it is a channel, set data.time_column=none and data.rate.",
            )
        )
    if not channels:
        raise DataError(f"{name}: it has no column of numbers besides time.")
    return Columns(
        time,
        bool(time) and kinds[time[0]] == "moment",
        _channel_names(titles, channels),
        decimal,
        None if elapsed in time else elapsed,
    )
