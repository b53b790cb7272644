"""Read weak labels and truth, noting every faulty row."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import EVERY, SOME, Label
from torch_wsar.data.labels.owners import Recordings, rows_by_recording, subject_role
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.labels.table import read_label_table
from torch_wsar.data.labels.times import LabelTimes
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import is_missing
from torch_wsar.data.tables.sources import Entry

_TIME_COLUMNS = {"bags": ["start", "end"], "reports": ["time"], "sets": []}
_NEEDED = {"bags": ("start", "end", "label"), "reports": ("time", "label", "kind"), "sets": ("label",)}
# The other columns that each uses, if they are there.
_OPTIONAL = {
    "bags": ("kind", "marked", "proportion"),
    "reports": ("marked",),
    "sets": ("repetitions",),
}
# With more faulty rows than one in this many, the fault is the table's, and training does not start.
_ROWS_FOR_A_FAULT = 3
#: In place of a tap's label, for a question that cannot be answered.
DONT_KNOW = "?"


class Labels(NamedTuple):
    kind: str
    labels: list[Label]
    groups: list[str]  #: One for each label; empty where none is given.
    #: The kinds in ``EVERY`` that stand there only because nobody has said "every" or "some".
    unstated: Collection[str] = ()


def _kind(table: LabelTable, wanted: str | None) -> str:
    """The columns that it is read by. Starts and ends count as bags here, whatever they become."""
    present = set(table.titles) | ({"end"} if {"start", "duration"} <= set(table.titles) else set())
    kind = "bags" if present & {"start", "end"} else "reports" if present & {"time", "kind"} else "sets"
    if wanted and (wanted, kind) != ("reports", "bags"):
        kind = wanted
    if missing := [column for column in _NEEDED[kind] if column not in present]:
        what = "starts and ends" if kind == "bags" else kind
        raise DataError(
            f"{table.name}: {what} need the column(s) {', '.join(missing)}; it has "
            f"{', '.join(table.written)}. "
            f"Give one that role with data.columns, as in data.columns='{{MyColumn:{missing[0]}}}'."
            + " If every row is one activity, name it with data.activity."
            * ("label" in missing)
        )
    return kind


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


def _stretch(cells: dict[str, str], label: Label, times: list[float], reading: str) -> list[Label]:
    """As ``reading`` says, unless the row does. Of two reports, one may have no time."""
    (start, end), said = times, cells.get("kind", "")
    if end < start:
        raise DataError(f"its end, {cells.get('end', '')}, comes before its start, {cells['start']}.")
    reading = {"exact": "exact", "bag": "bags", "report": "reports"}.get(said, reading)
    kinds = [("start", start), ("end", end)]
    if start == end and (said == "event" or reading != "bags"):
        reading, kinds = "reports", [("event", start)]
    if reading == "reports":
        return [
            Label(label.recording, (name,), time, time, kind, where=label.where)
            for name in label.names
            for kind, time in kinds
            if not np.isnan(time)
        ]
    if np.isnan(times).any():
        return []
    if reading == "exact":
        return [label._replace(start=start, end=end, kind="exact")]
    return [
        label._replace(start=start, end=end, proportion=_number(cells.get("proportion", ""), "proportion", 1))
    ]


def _labels(
    kind: str, cells: dict[str, str], label: Label, times: list[float], reading: str, joined: bool
) -> list[Label]:
    """One row's. ``label`` has its recording and its place. ``joined`` names are parted by a bar."""
    if cells["label"].startswith(("[{", '{"', '["')):
        raise DataError(f"its label is JSON ({cells['label'][:30]}...), and not the name of an activity.")
    written = cells["label"].split("|") if kind == "bags" and joined else [cells["label"]]
    names = tuple(dict.fromkeys(filter(None, (" ".join(name.split()) for name in written))))
    label, moment = label._replace(names=names), cells.get("kind", "")
    if kind == "bags":
        return _stretch(cells, label, times, reading)
    if not names and (kind == "sets" or moment != "during"):
        raise DataError("its label is empty.")
    if kind == "sets":
        count = _number(cells.get("repetitions", ""), "repetitions", 10_000)
        return [label._replace(repetitions=None if count is None else int(count))]
    if moment not in ("start", "end", "event", "during"):
        raise DataError(f"kind is {cells['kind']!r}, but must be start, end, event or during.")
    if np.isnan(times[0]) or (moment == "during" and names == (DONT_KNOW,)):
        return []
    return [label._replace(start=times[0], end=times[0], kind=moment)]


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
    if cells.get("kind") == "nothing":
        return True
    if kind == "reports":
        return not cells["time"] and not cells["label"]
    return kind == "sets" and alone_in_a_log and not cells["label"]


def _doubts(table: LabelTable, kind: str, labels: Collection[Label]) -> list[Problem]:
    if kind == "bags" and "kind" in table.titles:
        other = ~table.cells["kind"].is_in(["", "bag", "exact", "event", "report", "nothing"])
        for i in other.arg_true()[:1]:
            message = f"kind is {table.cells['kind'][i]!r} and not exact, so it is not used."
            return [Problem(table.where(i), message)]
    if len(labels) > 1 and all(label.layout == "taps" and not label.names for label in labels):
        message = "no tap has a label, so each says that nothing was going on. Was it filled in?"
        return [Problem(table.name, message)]
    return []


def _unused_columns(table: LabelTable, kind: str, whose: set[str | None], dated: bool) -> list[Problem]:
    roles = {*_NEEDED[kind], *_OPTIONAL[kind], *whose}
    if kind == "bags" and "end" not in table.titles:
        roles.add("duration")
    if dated:
        roles |= {"date", "end_date"}
    used = {title for role, title in table.titles.items() if role in roles} | set(table.consumed)
    unused = [repr(title) for title in table.written if title and title not in used]
    if not unused:
        return []
    return [
        Problem(
            table.name, f"not used: its column(s) {', '.join(unused[:30])}. data.columns gives one a role."
        )
    ]


def _times(clock: LabelTimes | None, rows: list[int], recording: Recording) -> list[list[float]]:
    if clock is None or not rows:
        return [[] for _ in rows]
    times = clock.on_clock(np.array(rows, int), recording)
    if clock.columns == ["start"]:
        lasting = clock.durations(recording)[rows]
        for i in np.flatnonzero(np.isnan(lasting)):
            clock.faults.append(
                Problem(clock.table.where(rows[i]), "its duration cannot be read.", fatal=True)
            )
        times = np.stack([times[0], times[0] + lasting])
    return list(times.T.tolist())


def _forgiven(faults: list[Problem], rows: int) -> list[Problem]:
    faulty = len({fault.where for fault in faults})
    if faulty >= rows or faulty > max(1, rows / _ROWS_FOR_A_FAULT):
        return faults
    return [Problem(fault.where, f"{fault.message} It is left out.") for fault in faults]


def read_labels(
    source: Entry | LabelTable,
    recordings: Recordings,
    options: ReadOptions,
    problems: list[Problem],
    kind: str | None = None,
    *,
    skip_unknown: bool = False,
    forgiving: bool = True,
) -> Labels:
    """Faulty rows go to ``problems``: as warnings, if ``forgiving`` and they are few."""
    table = source if isinstance(source, LabelTable) else read_label_table(source, options, problems)
    options = table.options or options
    if not table.cells.height:
        raise DataError(f"{table.name}: it has a header but no rows.")
    reading = options.stretches or (kind if kind in ("bags", "reports") else table.stretches)
    kind, rows, faults = _kind(table, kind), table.cells.to_dicts(), list[Problem]()
    owned, owner = rows_by_recording(table, recordings, options, problems, skip_unknown)
    columns = [column for column in _TIME_COLUMNS[kind] if column in table.titles]
    labelled = [(recording, own) for name, own in owned.items() if (recording := recordings[name])]
    clock = LabelTimes(table, columns, labelled, options, faults, problems) if columns and labelled else None
    joined = bool(table.written) and not table.as_recorded  # A tool gives one name at a time.
    group = "group" if "group" in table.titles or owner == "who" else subject_role(table)
    found: dict[int, list[Label]] = {}
    # Among single sets one empty label is a slip, and so are any beside counts.
    blanks = sum(not row.get("label") for row in rows) * ("repetitions" not in table.titles)
    is_a_log = len(rows) > len(owned) or blanks > 1
    for name, own in owned.items():
        if (recording := recordings[name]) is None:
            continue
        alone = len(own) == 1 and is_a_log
        empty = {i for i in own if _says_nothing_happened(kind, rows[i], alone)}
        if kind == "bags" and reading == "reports" and not any(rows[i]["label"] for i in own):
            empty = {own[0]}
        if not (table.stretches == "exact" and options.exact == "some"):
            found |= {i: [Label(name, (), where=table.where(i))] for i in empty}
        own = [i for i in own if i not in empty]
        for i, times in zip(own, _times(clock, own, recording), strict=True):
            try:
                found[i] = _labels(
                    kind, rows[i], Label(name, (), where=table.where(i)), times, reading, joined
                )
            except DataError as error:
                faults.append(Problem(table.where(i), str(error), fatal=True))
    problems += _forgiven(faults, len(rows)) if forgiving else faults
    ordered = [(label, rows[i].get(group or "", "")) for i in sorted(found) for label in found[i]]
    labels = [label for label, _ in ordered]
    problems += [] if table.options else _doubts(table, kind, labels)
    problems += _unused_columns(table, kind, {owner, group}, bool(clock and clock.wants_dates))
    marking = _marking(table, options) if any(label.kind in EVERY for label in labels) else {}
    labels = [one._replace(kind=SOME[one.kind]) if marking.get(one.kind) == "some" else one for one in labels]
    unstated = [kind for kind, word in marking.items() if word is None]
    return Labels(kind, labels, [own for _, own in ordered], unstated)
