"""Sleep logs with a row for each person, as GGIR takes them, and the times that people write in diaries."""

import re
from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from torch_wsar.data.labels.sheet import LabelTable, Sheet, from_records
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.cells import SUBJECT, is_missing, name_key
from torch_wsar.data.time.stamps import counted_unit, declared_unit

# The words for the start and the end of sleep, and of the time in bed.
_SLEEP, _BED = ("onset", "wake"), ("inbed|bedstart|lightsout", "outbed|bedend|lightson")
_WORD = re.compile("|".join((*_SLEEP, *_BED)))
_NIGHT = re.compile(
    rf"(?:n(?:ight)?\d{{1,3}})?(?:sleep)?(?:{_WORD.pattern})(?:up)?(?:time)?(?:n(?:ight)?)?\d*"
)
_DOTTED = r"^(\d\d?)[.,h]([0-5]\d)$"
#: Someone who goes to bed before this hour does so after midnight.
_NOON = 12


def is_diary_title(title: str) -> bool:
    key = name_key(title)
    return bool(re.search(r"\d", key) and (_WORD.search(key) or "date" in key)) or bool(_NIGHT.fullmatch(key))


def _ends(keys: dict[int, str], all_keys: Iterable[str]) -> list[int | None]:
    """The columns of one night's start and end: of sleep if the log has both, or else of the time in bed."""
    everything = " ".join(all_keys)
    pair = next((pair for pair in (_SLEEP, _BED) if all(re.search(word, everything) for word in pair)), None)
    words = pair or ["|".join(both) for both in zip(_SLEEP, _BED, strict=True)]
    return [next((i for i, key in keys.items() if re.search(word, key)), None) for word in words]


def _identifier(sheet: Sheet) -> int:
    keys = [name_key(title) for title in sheet.titles]
    return next((i for i, key in enumerate(keys) if key in ("id", "recording") or SUBJECT.fullmatch(key)), 0)


def _nights_by_place(sheet: Sheet, keys: list[str]) -> dict[int, list[int | None]]:
    """Whatever they are called, pairs of numbered columns that go from evening to morning are nights."""
    if len(keys) < 5 or len(keys) % 2 == 0 or not all(re.search(r"\d", key) for key in keys[1:]):
        return {}
    hours = [sheet.column(i).str.extract(r"^(\d\d?)[:.,h]\d\d").cast(pl.Int64) for i in range(1, len(keys))]
    starts, ends = (pl.concat([own.alias("") for own in hours[first::2]]).drop_nulls() for first in (0, 1))
    if (
        not len(starts)
        or not len(ends)
        or starts.is_between(5, 18).sum() > len(starts) / 2
        or (ends > 13).sum() > len(ends) / 2
    ):
        return {}
    return {night + 1: [2 * night + 1, 2 * night + 2] for night in range(len(keys) // 2)}


def _nights_by_name(keys: list[str]) -> dict[int, list[int | None]]:
    found = {i: key for i, key in enumerate(keys) if _NIGHT.fullmatch(key)}
    numbers = [re.search(r"n(?:ight)?(\d{1,3})", key.replace("on", "")) for key in found.values()]
    if len(found) < 2 or len(found) == len(keys) or (len(found) == 2 and not all(numbers)):
        return {}
    nights, seen = defaultdict[int, dict[int, str]](dict), defaultdict[str, int](int)
    for (i, key), number in zip(found.items(), numbers, strict=True):
        word = _WORD.findall(key)[0]
        seen[word] += 1  # Without numbers, their order numbers them.
        nights[int(number[1]) if number and all(numbers) else seen[word]][i] = key
    return (
        {night: _ends(own, found.values()) for night, own in nights.items()}
        if len(nights) > 1 or all(numbers)
        else {}
    )


def basic_sleep_log(sheet: Sheet) -> LabelTable | None:
    """An identifier, and then an onset and a waking for each night from the first of the recording."""
    keys = [name_key(title) for title in sheet.titles]
    nights = (
        {} if any("date" in key for key in keys) else _nights_by_name(keys) or _nights_by_place(sheet, keys)
    )
    if not nights:
        return None
    who, records = _identifier(sheet), []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        for night, columns in nights.items():
            start, end = ("" if i is None or is_missing(cells[i]) else cells[i] for i in columns)
            if start or end:
                about = {"label": "sleep", "kind": "report", "night": night, "next_day_before": _NOON}
                records.append({"row": row, "recording": cells[who], "start": start, "end": end, **about})
    used = [who, *(i for columns in nights.values() for i in columns if i is not None)]
    consumed = tuple(sheet.titles[i] for i in used)
    return from_records(sheet, records, consumed=consumed, whole_study=True, nights=True, stretches="reports")


def advanced_sleep_log(sheet: Sheet) -> LabelTable | None:
    """For each day its date, then that morning's waking, that evening's going to bed, and any naps."""
    keys = [name_key(title) for title in sheet.titles]
    dates = [i for i, key in enumerate(keys) if "date" in key and re.search(r"\d", key)]
    columns: dict[int, tuple[int, dict[str, object]]] = {}
    for date, following in zip(dates, [*dates[1:], len(keys)], strict=False):
        number = re.match(r"d(?:ay)?\d+(?=date)", keys[date])
        own = {
            i: key
            for i, key in enumerate(keys)
            if (re.match(rf"{number[0]}\D", key) if number else date < i < following)
        }
        start, end = _ends(
            {i: key for i, key in own.items() if "nap" not in key}, (key for key in keys if "nap" not in key)
        )
        if start is not None:
            columns[start] = date, {"label": "sleep", "kind": "start", "next_day_before": _NOON}
        if end is not None:
            columns[end] = date, {"label": "sleep", "kind": "end"}
        for place, i in enumerate(i for i, key in own.items() if "nap" in key):
            columns[i] = (
                date,
                {
                    "label": "nap",
                    "kind": "end"
                    if re.search("end|stop", keys[i]) or (place % 2 and "start" not in keys[i])
                    else "start",
                },
            )
    if not columns:
        return None
    who, records, first = _identifier(sheet), [], dict[tuple[str, str], int]()
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        for i, (date, about) in sorted(columns.items()):
            if is_missing(cells[i]):
                continue
            if first.setdefault((cells[who], cells[date]), row) != row:
                raise DataError(
                    f"{sheet.name}, row {row}: {cells[who]!r} already has the day {cells[date]} in row "
                    f"{first[cells[who], cells[date]]}. Keep one of them."
                )
            records.append(
                {"row": row, "recording": cells[who], "time": cells[i], "date": cells[date], **about}
            )
    consumed = tuple(sheet.titles[i] for i in (who, *columns, *dates))
    return from_records(sheet, records, consumed=consumed, whole_study=True, nights=True)


def with_clock_times(table: LabelTable, options: ReadOptions) -> LabelTable:
    """``23.00`` as 23:00, where it can only be a time of day. A spreadsheet's 22.5 could be two of those."""
    roles = [role for role in ("start", "end", "time") if role in table.titles]
    if not roles or table.elapsed or options.label_times not in (None, "clock"):
        return table
    cells = pl.concat([table.cells[role].alias("") for role in roles])
    hours = cells.filter(cells.str.contains(r"^(?:[01]?\d|2[0-4])(?:[.,h]\d*)?$"))
    dotted, title = hours.str.contains(_DOTTED), table.titles[roles[0]]
    if not len(hours) or (not table.nights and (declared_unit(title) or counted_unit(title))):
        return table
    if not table.nights and not options.label_times:
        if "date" in table.titles and dotted.all() and len(hours) == (cells != "").sum():
            raise DataError(
                f"{table.name}: is {hours[0]} a time of day or seconds? Set data.label_times to clock or "
                "elapsed."
            )
        return table
    if not table.nights and not (
        dotted.all() and len(hours) == (cells != "").sum() and "date" in table.titles
    ):
        return table
    quarters = hours.str.contains(r"[.,](00|25|50)$").all() and hours.str.contains(r"[.,]50$").any()
    if not dotted.all() or (quarters and not options.label_times):
        doubtful = hours.filter(~dotted if not dotted.all() else hours.str.ends_with("50"))[0]
        raise DataError(
            f"{table.name}: is {doubtful} hours and minutes, or hours and a fraction? Write its times as "
            "23:30."
        )
    return table._replace(cells=table.cells.with_columns(pl.col(roles).str.replace(_DOTTED, "${1}:${2}")))
