"""Exports whose first lines are bare values, which only their places explain."""

import re
from datetime import UTC, datetime

from torch_wsar.data.tables.cells import is_moment, is_number, split_line
from torch_wsar.data.tables.sniffing import Layout

# An Actiwatch file's fourth line is a code for the seconds in an epoch.
_AWD_EPOCHS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
_AWD_HEADER = 7


def _actiwatch(lines: list[str]) -> Layout | None:
    """A name, a date, a time, an epoch code, an age, a serial and a sex; then counts, some marked M."""
    head = [line.strip(' \t,;"') for line in lines[: _AWD_HEADER + 1]]
    if len(head) <= _AWD_HEADER or head[3].upper() not in _AWD_EPOCHS:
        return None
    if not (is_moment(head[1]) and re.fullmatch(r"\d\d?:\d\d(:\d\d)?", head[2])):
        return None
    names = ["activity", "light"][: 1 + ("," in head[_AWD_HEADER])]
    preamble = f"Start date: {head[1]}\nStart time: {head[2]}\nEpoch: {_AWD_EPOCHS[head[3].upper()]} s"
    return Layout(",", preamble, names, [""] * len(names), _AWD_HEADER, len(names), r"[ \t]*M[ \t]*$")


def _start_and_rate_rows(lines: list[str], separator: str) -> Layout | None:
    """As Empatica writes: every column begins with its start and then its rate."""
    if len(lines) < 3:
        return None
    starts, rates, first = ([cell for cell in split_line(line, separator) if cell] for line in lines[:3])
    if len(set(starts)) != 1 or len(set(rates)) != 1 or not len(starts) == len(rates) == len(first):
        return None
    start, rate = starts[0], rates[0]
    if not (re.fullmatch(r"\d{1,4}([.,]\d*)?", rate) and all(map(is_number, first))):
        return None
    if re.fullmatch(r"1\d{9}([.,]\d*)?", start):
        start = datetime.fromtimestamp(float(start.replace(",", ".")), UTC).isoformat()
    elif not (is_moment(start) and ":" in start):
        return None
    return Layout(separator, f"Start time: {start}\nRate: {rate}", None, [""] * len(first), 2, len(first))


def known_layout(lines: list[str]) -> Layout | None:
    separator = next((mark for mark in "\t;" if mark in lines[0]), ",")
    return _actiwatch(lines) or _start_and_rate_rows(lines, separator)
