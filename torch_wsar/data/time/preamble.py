"""What the lines above a table say about its clock."""

import re

import numpy as np
import polars as pl

from torch_wsar.data.options import SECONDS_IN
from torch_wsar.data.time.dates import Moments, split_moments

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_FLAGS = re.IGNORECASE | re.MULTILINE
_PERIOD = (
    r"(?:epoch\w*|[ée]poque|[ée]poca"
    r"|(?:sampl\w*|logging|storage)[ _]*(?:interval|period|time|rate)"
    r"|(?:measurement|recording|time)[ _]interval|time[ _]?step"
    r"|^\W*interval+\b|abtast\w*)"
)
_PERIOD_UNITS = {"ms": r"ms|msec|milli\w*", "s": r"s|se[ckg]\w*", "min": r"m|min\w*"}
_RATE = r"(?:(?:sampl\w*|measurement|data|output|update)[ _]*(?:rate|freq\w*)|abtast\w*"
_RATE += r"|^\W*(?:rate|freq\w*|fs)\b)"
_ISO = r"\d{4}-\d\d-\d\d[T _]\d\d:\d\d(?::\d\d(?:\.\d+)?)?"


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _period(preamble: str) -> float | None:
    """The seconds from one row to the next. The unit may stand before the number or after it."""
    for line in re.findall(rf"{_PERIOD}([^\n]{{0,60}})", preamble, _FLAGS):
        if clock := re.match(r"\D*(\d\d?):(\d\d):(\d\d(?:\.\d+)?)\W*$", line):
            if seconds := 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]):
                return seconds
            continue
        for unit, words in _PERIOD_UNITS.items():
            after = re.match(rf"[^\d]*?{_NUMBER}[\s\",;]*(?:{words})\b", line, _FLAGS)
            before = re.match(rf"[^\d]*?[(\[_ ](?:{words})\b\W*{_NUMBER}\W*$", line, _FLAGS)
            if (found := after or before) and _number(found[1]):
                return _number(found[1]) * SECONDS_IN[unit]
    return None


def stated_rate(preamble: str) -> float | None:
    """Rows a second. An epoch's length prevails over the rate of the samples that it sums."""
    if period := _period(preamble):
        return 1 / period
    named = re.search(rf"{_RATE}[^\d\n]{{0,60}}{_NUMBER}\s*(k?)", preamble, _FLAGS)
    rates = [named.groups()] if named else sorted(set(re.findall(rf"{_NUMBER}\s*(k?)Hz", preamble, _FLAGS)))
    if len(rates) != 1:
        return None
    return _number(rates[0][0]) * (1000 if rates[0][1] else 1) or None


def stated_order(preamble: str) -> str | None:
    found = re.search(r"date format\W+([dm])[dm]?[-/.]", preamble, _FLAGS)
    return {"d": "dmy", "m": "mdy"}[found[1].lower()] if found else None


def stated_offset(preamble: str) -> float | None:
    """Seconds east of UTC."""
    found = re.search(r"time ?zone\W+?(?:GMT|UTC)? ?([+-])(\d{1,2}):?(\d\d)?", preamble, _FLAGS)
    if not found:
        return None
    return (int(found[2]) * 3600 + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1)


def _field(preamble: str, name: str) -> str:
    found = re.search(rf"(?:{name})[ \t,;:=\"]+([^\n;\"]{{1,60}})", preamble, _FLAGS)
    return found[1].strip(", \t") if found else ""


def stated_start(preamble: str) -> Moments | None:
    """One moment with a date, if there is one."""
    date = _field(preamble, r'start[ _]?dat(?:e|um)|"date(?=":)')
    time = _field(preamble, r'start[ _]?(?:time|zeit)|\bstart(?:ed)?(?= ?[:=,;\t])|"time(?=":)')
    span = re.search(rf"({_ISO}) (?:-|to) {_ISO}", preamble)
    for text in filter(None, (f"{date} {time}".strip(), time, date, span[1] if span else "")):
        start = split_moments(pl.Series([text]))
        if start.dates.any() and np.isfinite(start.seconds).all():
            return start
    return None
