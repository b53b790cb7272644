"""Read weak labels and truth, noting every faulty row."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import Label
from torch_wsar.data.labels.table import LabelTable, read_label_table
from torch_wsar.data.labels.times import LabelTimes
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import is_missing
from torch_wsar.data.tables.sources import Entry, table_stem

_TIME_COLUMNS = {"bags": ["start", "end"], "reports": ["time"], "sets": []}
_NEEDED = {"bags": ("start", "end", "label"), "reports": ("time", "label", "kind"), "sets": ("label",)}


class Labels(NamedTuple):
    kind: str
    labels: list[Label]
    groups: list[str]  #: One for each label; empty where none is given.


def _kind(table: LabelTable, wanted: str | None) -> str:
    present = set(table.titles)
    kind = wanted or (
        "bags" if present & {"start", "end"} else "reports" if present & {"time", "kind"} else "sets"
    )
    missing = [column for column in _NEEDED[kind] if column not in present]
    if missing:
        raise DataError(
            f"{table.name}: {kind} need the column(s) {', '.join(missing)}; it has "
            f"{', '.join(table.titles.values())}."
        )
    return kind


def _find_recording(written: str, known: Collection[str]) -> str | None:
    """Spreadsheets change case and drop leading zeros, and people add the suffix."""
    for name in (written, table_stem(written.replace("\\", "/").removeprefix("recordings/"))):
        if name in known:
            return name
        alike = [
            own
            for own in known
            if own.casefold() == name.casefold()
            or (own.isdecimal() and name.isdecimal() and int(own) == int(name))
        ]
        if len(alike) == 1:
            return alike[0]
    return None


def _number(cell: str, column: str, high: float) -> float | None:
    if is_missing(cell):
        return None
    try:
        value = float(cell.removesuffix("%").replace(",", ".")) / (100 if cell.endswith("%") else 1)
    except ValueError:
        value = np.nan
    if not 0 <= value <= high or (column == "repetitions" and value % 1):
        raise DataError(
            f"{column} is {cell!r}, but must be a {'whole ' * (column == 'repetitions')}number from 0 "
            f"to {high:g}."
        )
    return value


def _label(kind: str, cells: dict[str, str], recording: str, times: list[float], where: str) -> Label:
    written = cells["label"].split("|") if kind == "bags" else [cells["label"]]
    names = tuple(dict.fromkeys(filter(None, (" ".join(name.split()) for name in written))))
    if kind == "bags":
        if times[1] < times[0]:
            raise DataError(f"its end, {cells['end']}, comes before its start, {cells['start']}.")
        return Label(
            recording,
            names,
            times[0],
            times[1],
            proportion=_number(cells.get("proportion", ""), "proportion", 1),
            where=where,
        )
    if not names:
        raise DataError("its label is empty.")
    if kind == "sets":
        count = _number(cells.get("repetitions", ""), "repetitions", 10_000)
        return Label(recording, names, repetitions=None if count is None else int(count), where=where)
    if cells["kind"].lower() not in ("start", "end", "event"):
        raise DataError(f"kind is {cells['kind']!r}, but must be start, end or event.")
    return Label(recording, names, times[0], times[0], cells["kind"].lower(), where=where)


def read_labels(
    entry: Entry,
    recordings: Mapping[str, Recording | None],
    options: ReadOptions,
    problems: list[Problem],
    kind: str | None = None,
    *,
    skip_unknown: bool = False,
) -> Labels:
    """Faulty rows go to ``problems``. A recording given as None exists, but is not to be labelled."""
    table = read_label_table(entry, options.encoding, problems)
    kind, rows = _kind(table, kind), table.cells.to_dicts()
    if not rows:
        raise DataError(f"{table.name}: it has a header but no rows.")
    if "recording" not in table.titles and len(recordings) != 1:
        raise DataError(f"{table.name}: it needs a column named recording.")
    by_name = defaultdict(list)
    for i, cells in enumerate(rows):
        by_name[cells.get("recording", next(iter(recordings), ""))].append(i)
    clock = LabelTimes(table, _TIME_COLUMNS[kind], options, problems) if _TIME_COLUMNS[kind] else None
    found: dict[int, Label] = {}
    for written, own in by_name.items():
        name = _find_recording(written, recordings)
        if name is None:
            hint = "".join(
                f" Did you mean {close!r}?"
                for close in difflib.get_close_matches(written, list(recordings), 1)
            )
            others = f" ({len(own) - 1} more rows name it)" if len(own) > 1 else ""
            problems.append(
                Problem(
                    table.where(own[0]),
                    f"there is no recording {written!r}{others}.{hint}",
                    fatal=not skip_unknown,
                )
            )
        elif (recording := recordings[name]) is not None:
            if kind == "reports":  # A row with neither time nor label says that nothing happened.
                found |= {
                    i: Label(name, (), where=table.where(i))
                    for i in own
                    if not rows[i]["time"] and not rows[i]["label"]
                }
                own = [i for i in own if i not in found]
            times = clock.on_clock(np.array(own, int), recording).T.tolist() if clock else [[] for _ in own]
            for i, moments in zip(own, times, strict=True):
                try:
                    label = _label(kind, rows[i], name, moments, table.where(i))
                except DataError as error:
                    problems.append(Problem(table.where(i), str(error), fatal=True))
                else:
                    found |= {} if np.isnan(moments).any() else {i: label}
    order = sorted(found)
    return Labels(kind, [found[i] for i in order], [rows[i].get("group", "") for i in order])
