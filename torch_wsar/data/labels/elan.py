"""ELAN's own documents, and the tables that it exports."""

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.labels.audacity import Lines
from torch_wsar.data.labels.exported import PREDICTED, digest
from torch_wsar.data.labels.sheet import LabelTable, Sheet, bare_sheet, exact_table
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import is_value, to_numbers
from torch_wsar.data.tables.sources import TABLE_SUFFIXES
from torch_wsar.data.time.dates import split_moments

_FORMS = {"hhmmssms": "s", "ssmsec": "s", "msec": "ms"}
_OWN_COLUMN = re.compile(r"(?:begintime|endtime|duration)\w*|file|filepath|participant")
# How a time is written as a clock, in seconds and in milliseconds.
_WRITTEN = (r"^\d+:\d\d:\d\d([.,]\d*)?$", r"^\d*[.,]\d+$|^\d+$", r"^\d{1,14}$")
_ROUNDING = 0.0021


class _Annotation(NamedTuple):
    row: int
    tier: str
    participant: str
    start: object
    end: object
    text: str
    file: str = ""


def _in_order(time: object) -> list[float]:
    """A key by which times of one form sort."""
    return [float(part.replace(",", ".")) for part in re.findall(r"\d+(?:[.,]\d+)?", str(time))]


def _one_timeline(found: list[_Annotation]) -> bool:
    """Whether each tier is one activity, or the tiers take turns and none is for remarks."""
    if all(one.text.casefold() in ("", one.tier.casefold()) for one in found):
        return True
    ordered = sorted(found, key=lambda one: (one.file, _in_order(one.start)))
    overlap = any(
        a.file == b.file and a.tier != b.tier and _in_order(b.start) < _in_order(a.end)
        for a, b in pairwise(ordered)
    )
    return not overlap and not any(re.search("comment|note|remark", one.tier.casefold()) for one in found)


def _table(
    sheet: Sheet,
    found: list[_Annotation],
    unit: str,
    options: ReadOptions,
    ours: bool = False,
    **about: object,
) -> LabelTable:
    """An annotation with no text is named for its tier."""
    tiers = list(dict.fromkeys(one.tier for one in found))
    if options.tier_names:
        if found and not set(tiers) & set(options.tier_names) and not ours:
            raise DataError(f"{sheet.name}: it has none of data.tiers. Its tiers are {', '.join(tiers)}.")
        found = [one for one in found if ours or one.tier in options.tier_names]
    elif (
        len(people := sorted({one.participant for one in found} - {""})) > 1
        and len({one.file for one in found}) == 1
    ):
        raise DataError(
            f"{sheet.name}: it has the participants {', '.join(people)}. Of its tiers {', '.join(tiers)}, "
            "name those "
            f"that are about the recording, as in data.tiers=[{tiers[0]}]."
        )
    elif len(tiers) > 1 and not ours and not _one_timeline(found):
        raise DataError(
            f"{sheet.name}: which of its tiers {', '.join(tiers)} hold the labels? Name them, as in "
            f"data.tiers=[{tiers[0]}]."
        )
    records = [
        {"row": one.row, "start": one.start, "end": one.end, "label": one.text or one.tier}
        | ({"who": one.file} if one.file else {})
        for one in found
    ]
    return exact_table(sheet, records, unit, **about)


def _seconds(cells: pl.Series, form: int) -> Array:
    if form == 0:
        return split_moments(cells).seconds
    return np.asarray(to_numbers(cells.str.replace(",", "."), ".").to_numpy() / (1000 if form == 2 else 1))


def _is_duration(
    name: str, column: int, begins: Array, others: Array, tiers: list[str], options: ReadOptions
) -> bool:
    """Of two times, the second is the end or the duration. A tier's annotations never overlap."""
    if role := options.roles(name, [""] * (column + 1)).get(column):
        return role == "duration"
    if (others < begins).any() or not begins.any():
        return True
    by_tier = defaultdict(list)
    for tier, begin, other in zip(tiers, begins, others, strict=True):
        by_tier[tier].append((begin, other))
    neighbours = [pair for own in by_tier.values() for pair in pairwise(sorted(own))]
    if any(begin + other > after + _ROUNDING for (begin, other), (after, _) in neighbours):
        return False
    raise DataError(
        f"{name}: it has no header, so its column {column + 1} is ambiguous: it could be the end or the "
        "duration. "
        f"Set data.columns='{{{column + 1}:end}}' or '{{{column + 1}:duration}}'."
    )


def without_header(name: str, lines: Lines, options: ReadOptions) -> LabelTable | None:
    """Perhaps a tier and a participant; the times, in up to three forms; the text; perhaps the file."""
    if not lines or not all(len(cells) >= 3 and sum(map(is_value, cells)) >= 2 for _, cells in lines):
        return None
    width = max(len(cells) for _, cells in lines)
    columns = [pl.Series([(*cells, *[""] * width)[i] for _, cells in lines]) for i in range(width)]
    files = [""] * len(lines)
    while columns and columns[-1].str.to_lowercase().str.ends_with(".eaf").all():
        files = columns.pop().to_list()
    last = len(columns) - 1
    if all(map(is_value, columns[last])) and not columns[last].str.contains(r"^\d{1,2}$").all():
        columns, last = [*columns, pl.Series([""] * len(lines))], last + 1  # No annotation has any text.
    forms: list[list[int]] = [[], [], []]
    for i in range(last):
        fits = [columns[i].str.contains(pattern).all() for pattern in _WRITTEN]
        if any(fits):
            forms[2 if fits[2] else fits.index(True)].append(i)
    form = next((form for form, own in enumerate(forms) if len(own) >= 2), None)
    if form is None:
        raise DataError(f"{name}: its times cannot be read. In ELAN, export them as hh:mm:ss.ms.")
    places = forms[form][-3:]
    *_, begins, ends = times = [_seconds(columns[i], form) for i in places]
    whole = len(places) == 3 and np.allclose(times[0] + times[2], times[1], rtol=0, atol=_ROUNDING)
    places = places if whole else places[-2:]  # A number before them is a participant's.
    front = [columns[i].to_list() for i in range(places[0])]
    tiers, people = (*front, [""] * len(lines), [""] * len(lines))[:2]
    if whole:
        begins, ends = times[:2]
    elif _is_duration(name, places[1], begins, ends, list(map(str, zip(tiers, files, strict=True))), options):
        ends = begins + ends
    rows = zip(
        (row for row, _ in lines),
        tiers,
        people,
        begins.round(6).tolist(),
        ends.round(6).tolist(),
        columns[last],
        files,
        strict=True,
    )
    return _table(bare_sheet(name), [_Annotation(*row) for row in rows], "s", options)


def tier_columns(sheet: Sheet, options: ReadOptions) -> LabelTable | None:
    """A column for each tier, beside those of the times. Each of those names its form."""
    parts = [re.sub(r"[\W_]+", "", title.lower()) for title in sheet.titles]
    form = next((form for form in _FORMS if {f"begintime{form}", f"endtime{form}"} <= set(parts)), None)
    if form is None:
        return None
    begin, end = parts.index(f"begintime{form}"), parts.index(f"endtime{form}")
    roles = options.roles(sheet.name, sheet.titles)
    tiers = [
        i for i, part in enumerate(parts) if not _OWN_COLUMN.fullmatch(part) and roles.get(i) != "ignore"
    ]
    found = [
        _Annotation(
            row,
            sheet.titles[i],
            "",
            cells[begin],
            cells[end],
            cells[i],
            cells[parts.index("file")] if "file" in parts else "",
        )
        for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True)
        for i in tiers
        if cells[i]
    ]
    return _table(sheet, found, _FORMS[form], options, consumed=tuple(sheet.titles))


def _origin(name: str, root: ElementTree.Element) -> int:
    """The milliseconds into the linked recording, or else into the video, at which ELAN shows zero."""
    linked = root.findall("HEADER/LINKED_FILE_DESCRIPTOR")
    tables = [one for one in linked if one.get("LINK_URL", "").lower().endswith(TABLE_SUFFIXES)]
    origins = {one.get("TIME_ORIGIN", "0") for one in tables or root.findall("HEADER/MEDIA_DESCRIPTOR")[:1]}
    if len(origins) > 1 or not all(re.fullmatch(r"-?\d{1,15}", origin) for origin in origins):
        raise DataError(
            f"{name}: its linked files have the offsets {', '.join(sorted(origins))}. Link only the "
            "recording."
        )
    return int(origins.pop()) if origins else 0


def _used_tiers(
    name: str, root: ElementTree.Element, asked: Collection[str], notes: list[Problem]
) -> list[ElementTree.Element]:
    used = []
    for tier in root.findall("TIER"):
        title = tier.get("TIER_ID", "")
        if tier.find("ANNOTATION/REF_ANNOTATION") is not None:
            notes.append(Problem(name, f"the tier {title!r} has no times of its own, and is not used."))
        elif tier.get("PARENT_REF") and title not in asked:
            notes.append(
                Problem(
                    name, f"the tier {title!r} divides another, and is not used unless data.tiers names it."
                )
            )
        else:
            used.append(tier)
    return used


def document(name: str, text: str, options: ReadOptions, notes: list[Problem]) -> LabelTable:
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise DataError(f"{name}: it declares a document type, which no .eaf file does.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise DataError(f"{name}: it is damaged or cut off ({error}).") from None
    if root.tag != "ANNOTATION_DOCUMENT" or root.find("TIER/TIER") is not None:
        raise DataError(f"{name}: it is XML, but not laid out as ELAN's documents are.")
    origin, found = _origin(name, root), list[_Annotation]()
    slots = {
        slot.get("TIME_SLOT_ID"): int(time) + origin
        for slot in root.iterfind("TIME_ORDER/TIME_SLOT")
        if re.fullmatch(r"\d{1,15}", time := slot.get("TIME_VALUE", ""))
    }
    tiers = _used_tiers(name, root, options.tier_names, notes)
    for tier in tiers:
        for one in tier.iterfind("ANNOTATION/ALIGNABLE_ANNOTATION"):
            start, end = (slots.get(one.get(f"TIME_SLOT_REF{n}"), "") for n in (1, 2))
            if isinstance(start, int) and end == start + 1:  # As near to an event as ELAN comes.
                end = start
            about = len(found) + 1, tier.get("TIER_ID", ""), tier.get("PARTICIPANT", "")
            found.append(_Annotation(*about, start, end, (one.findtext("ANNOTATION_VALUE") or "").strip()))
    if not found and any(True for _ in root.iter("ANNOTATION")):
        raise DataError(f"{name}: none of its annotations is on a tier with times of its own.")
    predicted = root.findtext(f"HEADER/PROPERTY[@NAME='{PREDICTED}']")
    uncorrected = predicted == digest((one.start, one.end, one.text) for one in found)
    ours = predicted is not None or root.get("AUTHOR") == "torch_wsar"
    return _table(bare_sheet(name), found, "ms", options, ours, uncorrected=uncorrected)
