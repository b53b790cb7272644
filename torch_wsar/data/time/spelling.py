"""Write times exactly as a recording's own file does, for tools that parse both with one pattern."""

import re
from datetime import datetime, timedelta

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.tables.cells import COMPACT, MOMENT
from torch_wsar.data.time.clock import Clock, along


def _date_fields(example: re.Match[str], when: datetime, month_first: bool) -> dict[str, object]:
    name = example["month"] or example["month2"] or ""
    month, year = when.strftime("%b" if len(name.rstrip(".")) <= 3 else "%B"), when.year
    if len(example["c"] or example["year"] or "") == 2 and len(example["a"] or "") != 4:
        year %= 100
    order = (when.month, when.day, year) if month_first else (when.day, when.month, year)
    a, b, c = (year, when.month, when.day) if len(example["a"] or "") == 4 else order
    return {
        "a": a,
        "b": b,
        "c": c,
        "day": when.day,
        "day2": when.day,
        "month": month,
        "month2": month,
        "year": year,
        "year2": year,
    }


def _like(clock: Clock, time: float) -> str:
    notation, east = (
        clock.notation,
        0 if clock.kind == "seconds" else int(clock.offset_at(np.array([time]))[0]),
    )
    compact = re.match(COMPACT, notation.example)
    text = re.sub(COMPACT, r"\1-\2-\3 \4:\5:\6", notation.example)
    example = re.match(MOMENT, text)
    assert example is not None
    digits = len(example["f"] or "")
    seconds, fraction = divmod(round((time + east) * 10 ** min(digits, 6)), 10 ** min(digits, 6))
    when = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    fields = _date_fields(example, when, notation.month_first)
    fields |= {"days": seconds // 86400, "h": when.hour, "m": when.minute, "s": when.second}
    fields |= {
        "f": fraction * 10 ** max(digits - 6, 0),
        "sign": "-" if east < 0 else "+",
        "zh": abs(east) // 3600,
        "zm": abs(east) % 3600 // 60,
    }
    if example["half"]:
        letter = "ap"[when.hour >= 12]
        fields |= {
            "h": when.hour % 12 or 12,
            "half": (letter.upper() if example["half"].isupper() else letter) + example["half"][1:],
        }
    (first, start), (last, end) = notation.rows[0], notation.rows[-1]
    if (
        clock.kind == "seconds" and not example["s"] and end - start < 30 * (last - first)
    ):  # Minutes and seconds.
        fields |= {"h": seconds // 60, "m": when.second}
    for group in sorted((group for group in fields if example[group]), key=example.start, reverse=True):
        text = (
            text[: example.start(group)]
            + str(fields[group]).zfill(len(example[group]) * isinstance(fields[group], int))
            + text[example.end(group) :]
        )
    if compact:
        clock_form = "%H:%M:%S" if ":" in compact[0] else "%H%M%S"
        text = when.strftime(f"%Y%m%d{compact[0][8]}{clock_form}") + text[len("2000-01-01 00:00:00") :]
    return re.sub(
        r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)([a-z]*)",
        lambda found: when.strftime("%A" if found[1] else "%a"),
        text,
    )


def resolution(clock: Clock) -> float:
    """The seconds between two times that :func:`as_written` can tell apart."""
    notation, example = clock.notation, re.match(MOMENT, clock.notation.example)
    if notation.counts:
        return float(np.diff(along(notation.numbers, np.array([-1.0, 0.0])))[0])
    if example and example["f"]:
        return float(10.0 ** -min(len(example["f"]), 6))
    return (
        1e-3
        if not notation.example
        else 1.0
        if not example or example["s"] or clock.kind == "seconds"
        else 60.0
    )


def as_written(clock: Clock, times: Array) -> list[str] | list[float]:
    """Dates in the file's own spelling, its own numbers, or rows if it has no time at all."""
    notation = clock.notation
    if notation.example and re.match(MOMENT, re.sub(COMPACT, r"\1-\2-\3 \4:\5:\6", notation.example)):
        return [_like(clock, time) for time in times.tolist()]
    if not notation.numbers:
        return list(clock.format(times).to_list())
    numbers = along(notation.numbers, times, back=True).tolist()
    if notation.counts:
        return [round(number) for number in numbers]
    return [float(f"{number:.15g}") for number in numbers]
