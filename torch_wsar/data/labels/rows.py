"""Read weak labels and truth, noting every faulty row."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import EVERY, SOME, Label
from torch_wsar.data.labels.table import LabelTable, read_label_table
from torch_wsar.data.labels.times import LabelTimes
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import is_missing
from torch_wsar.data.tables.sources import Entry, table_stem

_TIME_COLUMNS = {"bags": ["start", "end"], "reports": ["time"], "sets": []}
_NEEDED = {"bags": ("start", "end", "label"), "reports": ("time", "label", "kind"), "sets": ("label",)}
#: In place of a tap's label, for a question that cannot be answered.
_DONT_KNOW = "?"


class Labels(NamedTuple):
    kind: str
    labels: list[Label]
    groups: list[str]  #: One for each label; empty where none is given.
    #: The kinds in ``EVERY`` that stand there only because nobody has said "every" or "some".
    unstated: Collection[str] = ()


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


def find_recording(written: str, known: Collection[str]) -> str | None:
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


def _stretch(cells: dict[str, str], label: Label, times: list[float]) -> Label:
    if times[1] < times[0]:
        raise DataError(f"its end, {cells['end']}, comes before its start, {cells['start']}.")
    label = label._replace(start=times[0], end=times[1])
    if cells.get("kind", "").lower() == "exact":
        return label._replace(kind="exact")
    return label._replace(proportion=_number(cells.get("proportion", ""), "proportion", 1))


def _label(kind: str, cells: dict[str, str], recording: str, times: list[float], where: str) -> Label:
    written = cells["label"].split("|") if kind == "bags" else [cells["label"]]
    names = tuple(dict.fromkeys(filter(None, (" ".join(name.split()) for name in written))))
    label, moment = Label(recording, names, where=where), cells.get("kind", "").lower()
    if kind == "bags":
        return _stretch(cells, label, times)
    if not names and (kind == "sets" or moment != "during"):
        raise DataError("its label is empty.")
    if kind == "sets":
        count = _number(cells.get("repetitions", ""), "repetitions", 10_000)
        return label._replace(repetitions=None if count is None else int(count))
    if moment not in ("start", "end", "event", "during"):
        raise DataError(f"kind is {cells['kind']!r}, but must be start, end, event or during.")
    return label._replace(start=times[0], end=times[0], kind=moment)


def _marking(table: LabelTable, options: ReadOptions) -> dict[str, str | None]:
    """For taps and for exact stretches: every, some, or None. The table's own word comes first."""
    written = set(table.cells["marked"].str.to_lowercase()) - {""} if "marked" in table.titles else set()
    if len(written) > 1 or written - {"every", "some"}:
        raise DataError(
            f"{table.name}: its column marked holds {', '.join(map(repr, sorted(written)[:4]))}, but must "
            "say either every or some. Put each in a table of its own."
        )
    if written:
        return dict.fromkeys(EVERY, written.pop())
    return {"during": options.taps, "exact": options.exact}


def _says_nothing_happened(kind: str, cells: dict[str, str], alone_in_a_log: bool) -> bool:
    """A row with neither time nor label."""
    if kind == "reports":
        return not cells["time"] and not cells["label"]
    return kind == "sets" and alone_in_a_log and not cells["label"]


def _doubts(table: LabelTable, kind: str, labels: Collection[Label]) -> list[Problem]:
    if kind == "bags" and "kind" in table.titles:
        other = ~table.cells["kind"].str.to_lowercase().is_in(["", "bag", "exact"])
        for i in other.arg_true()[:1]:
            message = f"kind is {table.cells['kind'][i]!r} and not exact, so such rows were read as bags."
            return [Problem(table.where(i), message)]
    if len(labels) > 1 and all(label.layout == "taps" and not label.names for label in labels):
        message = "no tap has a label, so each says that nothing was going on. Was it filled in?"
        return [Problem(table.name, message)]
    return []


def read_labels(
    source: Entry | LabelTable,
    recordings: Mapping[str, Recording | None],
    options: ReadOptions,
    problems: list[Problem],
    kind: str | None = None,
    *,
    skip_unknown: bool = False,
) -> Labels:
    """Faulty rows go to ``problems``. A recording given as None exists, but is not to be labelled."""
    table = source if isinstance(source, LabelTable) else read_label_table(source, options.encoding, problems)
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
        name = find_recording(written, recordings)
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
            alone = len(own) == 1 and len(rows) > len(by_name)
            found |= {
                i: Label(name, (), where=table.where(i))
                for i in own
                if _says_nothing_happened(kind, rows[i], alone)
            }
            own = [i for i in own if i not in found]
            times = clock.on_clock(np.array(own, int), recording).T.tolist() if clock else [[] for _ in own]
            for i, moments in zip(own, times, strict=True):
                try:
                    label = _label(kind, rows[i], name, moments, table.where(i))
                except DataError as error:
                    problems.append(Problem(table.where(i), str(error), fatal=True))
                else:
                    unanswered = label.layout == "taps" and label.names == (_DONT_KNOW,)
                    if not unanswered and not np.isnan(moments).any():
                        found[i] = label
    problems += _doubts(table, kind, found.values())
    marking = _marking(table, options) if any(label.kind in EVERY for label in found.values()) else {}
    order, labels = sorted(found), []
    for label in (found[i] for i in order):
        labels.append(label._replace(kind=SOME[label.kind]) if marking.get(label.kind) == "some" else label)
    unstated = [kind for kind, word in marking.items() if word is None]
    return Labels(kind, labels, [rows[i].get("group", "") for i in order], unstated)
