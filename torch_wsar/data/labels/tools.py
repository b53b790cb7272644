"""What Audacity, ELAN and Label Studio write. All hold exact stretches."""

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import polars as pl

from torch_wsar.data.labels.sheet import LabelTable, Sheet, from_records
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import is_moment, is_number, is_value

Record = dict[str, object]
_ELAN_FORMS = {"hhmmssms": "s", "ssmsec": "s", "msec": "ms"}
_ELAN_OWN = re.compile(r"(?:begintime|endtime|duration)\w*|file|filepath|participant")


def _exact(sheet: Sheet, records: list[Record], unit: str | None = "s", **about: object) -> LabelTable:
    """With a ``unit``, times count from the start. Without, they are as the recording writes them."""
    table = from_records(sheet, records, stretches="exact", elapsed=unit is not None, **about)
    if unit and records:
        table.titles.update(start=f"start ({unit})", end=f"end ({unit})")
    return table


def _bare(name: str) -> Sheet:
    return Sheet(name, [], pl.DataFrame(), pl.Series(dtype=pl.Int64), "\t")


def _elan_times(name: str, cells: list[str]) -> tuple[str, str]:
    """The begin, the end and perhaps the duration, each in up to three forms."""
    clocks = [cell for cell in cells if is_moment(cell) and cell.count(":") == 2]
    seconds = [cell for cell in cells if is_number(cell) and re.search(r"[.,]", cell)]
    millis = [str(int(cell) / 1000) for cell in cells if cell.isdecimal() and len(cell) < 15]
    for found in (clocks, seconds, millis):
        if len(found) >= 2:
            return found[0], found[1]
    raise DataError(f"{name}: its times {cells} cannot be read. In ELAN, export them as hh:mm:ss.ms.")


def without_header(name: str, text: str) -> LabelTable | None:
    """Audacity's start, end and label; or ELAN's tier, participant, times and annotation."""
    lines = enumerate(text.split("\n"), 1)
    rows = [(row, [cell.strip(' "') for cell in line.split("\t")]) for row, line in lines]
    # A line that begins with a backslash holds the frequencies of the label above it.
    rows = [(row, cells) for row, cells in rows if any(cells) and cells[0] != "\\"]
    tracked = [len(cells) >= 2 and all(map(is_number, cells[:2])) for _, cells in rows]
    if rows and tracked[0] and 2 * sum(tracked) > len(rows) and not any(any(cells[3:]) for _, cells in rows):
        fields = ("start", "end", "label")
        return _exact(
            _bare(name), [{"row": row, **dict(zip(fields, cells, strict=False))} for row, cells in rows]
        )
    if not rows or not all(len(cells) >= 4 and sum(map(is_value, cells[1:-1])) >= 2 for _, cells in rows):
        return None
    records = list[Record]()
    for row, cells in rows:
        start, end = _elan_times(name, cells[2:-1] if not is_value(cells[1]) else cells[1:-1])
        records.append({"row": row, "start": start, "end": end, "label": cells[-1] or cells[0]})
    return _exact(_bare(name), records)


def elan_columns(sheet: Sheet) -> LabelTable | None:
    """A column for each tier, beside those of the times. Each of those names its form."""
    parts = [re.sub(r"[\W_]+", "", title.lower()) for title in sheet.titles]
    form = next((form for form in _ELAN_FORMS if {f"begintime{form}", f"endtime{form}"} <= set(parts)), None)
    if form is None:
        return None
    begin, end = parts.index(f"begintime{form}"), parts.index(f"endtime{form}")
    tiers, records = [i for i, part in enumerate(parts) if not _ELAN_OWN.fullmatch(part)], list[Record]()
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        who = {"who": cells[parts.index("file")]} if "file" in parts else {}
        for label in filter(None, (cells[i] for i in tiers)):
            records.append({"row": row, "start": cells[begin], "end": cells[end], "label": label, **who})
    return _exact(sheet, records, _ELAN_FORMS[form], consumed=tuple(sheet.titles))


def elan_document(name: str, text: str, notes: list[Problem]) -> LabelTable:
    """An annotation with no text is named for its tier."""
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise DataError(f"{name}: it declares a document type, which no .eaf file does.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise DataError(f"{name}: it is damaged or cut off ({error}).") from None
    slots = {slot.get("TIME_SLOT_ID"): slot.get("TIME_VALUE", "") for slot in root.iter("TIME_SLOT")}
    records = list[Record]()
    for tier in root.iter("TIER"):
        if tier.find(".//REF_ANNOTATION") is not None:
            notes.append(
                Problem(name, f"the tier {tier.get('TIER_ID')!r} has no times of its own, and is not used.")
            )
        for one in tier.iter("ALIGNABLE_ANNOTATION"):
            start, end = (slots.get(one.get(f"TIME_SLOT_REF{n}"), "") for n in (1, 2))
            if start.isdecimal() and end == str(int(start[:15]) + 1):  # As near to an event as ELAN comes.
                end = start
            label = (one.findtext("ANNOTATION_VALUE") or "").strip() or tier.get("TIER_ID", "")
            records.append({"row": len(records) + 1, "start": start, "end": end, "label": label})
    return _exact(_bare(name), records, "ms")


def _regions(value: Any) -> Iterator[Record]:
    """Wherever they lie in a task's JSON."""
    if isinstance(value, list):
        for item in value:
            yield from _regions(item)
    elif isinstance(value, dict) and {"start", "end"} <= set(value):
        names = next(
            (own for key, own in value.items() if key.endswith("labels") and isinstance(own, list)), []
        )
        for label in names:
            yield {
                "start": value["start"],
                "end": value["start" if value.get("instant") else "end"],
                "label": label,
            }
    elif isinstance(value, dict):
        yield from _regions(list(value.values()))


def _source(fields: dict[str, Any]) -> str:
    """The file that a task shows."""
    paths = [
        value
        for value in fields.values()
        if isinstance(value, str) and re.search(r"\.[A-Za-z]\w{1,6}(\?|$)", value)
    ]
    return next((path.partition("?d=")[2] or path.partition("?")[0] for path in paths if "@" not in path), "")


def _parsed(where: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{where}: its JSON is damaged or cut off ({error}).") from None


def _tasks(sheet: Sheet, tasks: list[tuple[int, str, Any]], notes: list[Problem]) -> LabelTable:
    """Each is a row, a source and its regions. Of several people's work on one source, the first is used."""
    records, first = list[Record](), dict[str, int]()
    for row, source, regions in tasks:
        found = list(_regions(regions))
        if found and first.setdefault(source, row) != row:
            notes.append(
                Problem(f"{sheet.name}, row {row}", f"{source} was labelled before, so this is not used.")
            )
            continue
        records += [{"row": row, **({"recording": source} if source else {}), **region} for region in found]
    if not records:
        raise DataError(f"{sheet.name}: its JSON holds no region with a start, an end and labels.")
    return _exact(sheet, records, None, consumed=tuple(sheet.titles))


def label_studio_table(sheet: Sheet, notes: list[Problem]) -> LabelTable | None:
    """A row for each task, with its regions as JSON in one cell."""
    holding = [
        i for i in range(len(sheet.titles)) if sheet.column(i).str.contains(r'^\[\s*\{.*"start"').any()
    ]
    if not holding:
        return None
    tasks = []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        regions = [_parsed(f"{sheet.name}, row {row}", cells[i]) for i in holding if cells[i]]
        others = {str(i): cell for i, cell in enumerate(cells) if i not in holding}
        tasks.append((row, _source(others), regions))
    return _tasks(sheet, tasks, notes)


def label_studio_document(name: str, text: str, notes: list[Problem]) -> LabelTable:
    """The full export or the short one. A model's predictions are never taken as labels."""
    document, tasks = _parsed(name, text), list[tuple[int, str, Any]]()
    for row, task in enumerate(document if isinstance(document, list) else [document], 1):
        if not isinstance(task, dict):
            continue
        if not isinstance(task.get("data"), dict):
            tasks.append((row, _source(task), task))
            continue
        done = task["annotations"] if isinstance(task.get("annotations"), list) else []
        results = [
            one.get("result") for one in done if isinstance(one, dict) and not one.get("was_cancelled")
        ]
        if len(results) > 1:
            notes.append(
                Problem(f"{name}, row {row}", f"only the first of its {len(results)} annotations is used.")
            )
        tasks.append((row, _source(task["data"]), results[:1]))
    return _tasks(_bare(name), tasks, notes)
