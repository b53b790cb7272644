"""Sleep logs with a row for each person, as GGIR takes them, and the exports of workout apps."""

import re

from torch_wsar.data.labels.sheet import LabelTable, Sheet, from_records
from torch_wsar.data.tables.cells import is_missing, name_key

_NIGHT = re.compile(r"(?:n(?:ight)?(\d{1,3}))?(onset|inbed|wakeup|wake|outbed)(?:n(?:ight)?(\d{1,3})|\d*)")
_DAY = re.compile(r"d(?:ay)?(\d+)(date|onset|inbed|lightsout|wakeup|outbed|nap\d*(?:start|end))")
_KINDS = {
    "onset": "start",
    "inbed": "start",
    "lightsout": "start",
    "wakeup": "end",
    "wake": "end",
    "outbed": "end",
}
_IDENTIFIERS = ("id", "recording", "subject", "subjectid", "participant", "participantid")
# Someone who goes to bed before noon does so after midnight, and a night is over by six in the evening.
_NEXT_DAY_BEFORE = {"start": 12, "end": 18}


def is_diary_title(title: str) -> bool:
    return bool(_NIGHT.fullmatch(name_key(title)) or _DAY.fullmatch(name_key(title)))


def _reports(sheet: Sheet, columns: dict[int, dict[str, object]], dates: dict[int, int]) -> LabelTable:
    """A report for each filled cell of ``columns``. ``dates`` has the column of each one's date."""
    named = [i for i, title in enumerate(sheet.titles) if name_key(title) in _IDENTIFIERS]
    who, records = named[0] if named else 0, []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        for i, about in columns.items():
            if not is_missing(cells[i]):
                date = {"date": cells[dates[i]]} if dates else {}
                records.append({"row": row, "recording": cells[who], "time": cells[i], **about, **date})
    consumed = tuple(sheet.titles[i] for i in (who, *columns, *dates.values()))
    return from_records(sheet, records, consumed=consumed, whole_study=True)


def basic_sleep_log(sheet: Sheet) -> LabelTable | None:
    """An identifier, and then an onset and a waking for each night from the first of the recording."""
    found = {i: match for i, title in enumerate(sheet.titles) if (match := _NIGHT.fullmatch(name_key(title)))}
    kinds, nights = (
        [_KINDS[match[2]] for match in found.values()],
        [match[1] or match[3] for match in found.values()],
    )
    if (
        len(found) < 2
        or len(found) == len(sheet.titles)
        or any("date" in name_key(one) for one in sheet.titles)
    ):
        return None
    if not all(nights):  # Then their order numbers them.
        if len(found) == 2 or kinds != ["start", "end"] * (len(kinds) // 2):
            return None
        nights = [str(1 + place // 2) for place in range(len(found))]
    columns: dict[int, dict[str, object]] = {}
    for i, kind, night in zip(found, kinds, nights, strict=True):
        about = {"label": "sleep", "kind": kind, "night": night, "next_day_before": _NEXT_DAY_BEFORE[kind]}
        if about not in columns.values():
            columns[i] = about
    return _reports(sheet, columns, {})


def advanced_sleep_log(sheet: Sheet) -> LabelTable | None:
    """For each day its date, that morning's waking, that evening's going to bed, and any naps."""
    found = {i: match for i, title in enumerate(sheet.titles) if (match := _DAY.fullmatch(name_key(title)))}
    days = {match[1]: i for i, match in found.items() if match[2] == "date"}
    columns: dict[int, dict[str, object]] = {}
    seen = set()
    for i, match in found.items():
        day, what = match.groups()
        if day not in days or what == "date":
            continue
        if what.startswith("nap"):
            columns[i] = {"label": "nap", "kind": "end" if what.endswith("end") else "start"}
        elif (day, _KINDS[what]) not in seen:  # Of going to bed and falling asleep, only the first is used.
            seen.add((day, _KINDS[what]))
            columns[i] = {"label": "sleep", "kind": _KINDS[what]}
            columns[i]["next_day_before"] = _NEXT_DAY_BEFORE["start"] if _KINDS[what] == "start" else 0
    return _reports(sheet, columns, {i: days[found[i][1]] for i in columns}) if columns else None


def _seconds(duration: str) -> int:
    """Of ``1h 5m``, or of a bare number of seconds."""
    sizes = {"h": 3600, "m": 60, "s": 1, "": 1}
    return sum(int(number) * sizes[unit] for number, unit in re.findall(r"(\d{1,9}) ?([hms]?)", duration))


#: The columns of Strong and of Hevy. The first three tell the app.
WORKOUT_APPS = (
    {
        "exercisename": "label",
        "workoutname": "",
        "date": "when",
        "duration": "lasting",
        "reps": "repetitions",
    },
    {"exercisetitle": "label", "title": "", "starttime": "when", "endtime": "until", "reps": "repetitions"},
)


def workout_export(sheet: Sheet) -> LabelTable | None:
    """A row for each set. Its times are those of the whole workout, so the rows are a log."""
    keys = [name_key(title) for title in sheet.titles]
    app = next((app for app in WORKOUT_APPS if set(list(app)[:3]) <= set(keys)), None)
    if app is None:
        return None
    places = {role: keys.index(key) for key, role in app.items() if role and key in keys}
    places |= {role: keys.index(role) for role in ("recording", "group") if role in keys}
    order, records = keys.index("setorder") if "setorder" in keys else None, []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        if not cells[places["label"]] or (
            order is not None and cells[order].lower() in ("rest timer", "note")
        ):
            continue
        record: dict[str, object] = {"row": row} | {role: cells[i] for role, i in places.items()}
        if re.fullmatch(r"0([.,]0*)?", str(record.get("repetitions"))):  # A set that was timed.
            record["repetitions"] = ""
        if "lasting" in places:
            record["lasting"] = _seconds(cells[places["lasting"]])
        records.append(record)
    return from_records(sheet, records, consumed=tuple(sheet.titles[i] for i in places.values()))
