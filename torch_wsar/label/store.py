"""The labels made on the page. The tables on disk are the only copy, and each change rewrites one whole."""

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from filelock import FileLock

from torch_wsar.data import DataError, Problem, Recording
from torch_wsar.data.labels.owners import find_recording
from torch_wsar.data.labels.rows import DONT_KNOW, read_labels
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.labels.table import page_options, read_label_table
from torch_wsar.data.problems import report_problems
from torch_wsar.data.tables.cells import is_missing
from torch_wsar.data.tables.sources import file_entry
from torch_wsar.data.tables.writing import write_atomically, write_table
from torch_wsar.label.study import Study
from torch_wsar.report.viewer import Mark, mark

Row = dict[str, str]
_TAPS, _STRETCHES, CHECKS, _GROUPS = (
    "labels/taps.csv",
    "labels/stretches.csv",
    "spot_checks.csv",
    "labels/groups.csv",
)
_COLUMNS = {
    _TAPS: ("recording", "group", "time", "label", "kind", "marked"),
    _STRETCHES: ("recording", "group", "start", "end", "label", "kind", "marked"),
    CHECKS: ("recording", "time", "label", "kind", "marked"),
    _GROUPS: ("recording", "group"),
}
_FILES = {"tap": _TAPS, "exact": _STRETCHES, "bag": _STRETCHES, "check": CHECKS}
# Dates are written to the millisecond, and other times at least as finely.
_ROUNDING, _LONGEST_NAME = 2e-3, 100


def _names(row: Row) -> list[str]:
    return [name for name in row["label"].split("|") if name]


def _same(one: Mark, other: Mark) -> bool:
    near = all(abs(one[edge] - other[edge]) < _ROUNDING for edge in ("start", "end"))
    return near and one["kind"] == other["kind"] and set(one["names"]) == set(other["names"])


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


class Store:
    def __init__(self, study: Study) -> None:
        self.study, self.folder, self.options = study, study.folder, page_options(study.options)
        self._state = self.folder / ".wsar" / "state.json"
        self._state.parent.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self._state.with_name("lock"))
        self._read: dict[str, tuple[bytes, list[Row]]] = {}

    def state(self) -> dict[str, Any]:
        """What is no label: the order of the ``activities``, the ``rounds``, and each video's offset."""
        stored = json.loads(self._state.read_text(encoding="utf-8")) if self._state.exists() else {}
        return {"activities": [], "rounds": [], "offsets": {}, "predicted": None, "changes": 0} | stored

    @contextmanager
    def changing(self) -> Iterator[dict[str, Any]]:
        """The state, which is then saved. No other tab, thread or program changes anything meanwhile."""
        with self._lock:
            yield (state := self.state())
            write_atomically(self._state, json.dumps(state | {"changes": state["changes"] + 1}))

    def rows(self, file: str) -> list[Row]:
        """As they are on disk now, where a person may have changed them."""
        try:
            content = (self.folder / file).read_bytes()
        except FileNotFoundError:
            return []
        if file not in self._read or self._read[file][0] != content:
            table, columns = (
                read_label_table(file_entry(self.folder / file), self.options, []),
                _COLUMNS[file],
            )
            if len(table.written) != len(columns) or set(table.titles) != set(columns):
                raise DataError(
                    f"{self.folder / file} must have just the columns {', '.join(columns)}, or saving would "
                    "lose some. Move it elsewhere, and name it in data.labels."
                )
            self._read[file] = content, table.cells.select(columns).to_dicts()
        return list(self._read[file][1])

    def _write(self, file: str, rows: Sequence[Row]) -> None:
        if rows:
            write_table(self.folder / file, pl.DataFrame(rows).select(_COLUMNS[file]))
        else:
            (self.folder / file).unlink(missing_ok=True)

    def _owner(self, row: Row) -> str | None:
        return find_recording(row["recording"], self.study.recordings)

    def _parsed(self, file: str, rows: Sequence[Row], recording: Recording) -> dict[int, Mark]:
        """This recording's by their place, with times as training reads them."""
        own = [row | {"row": i + 2} for i, row in enumerate(rows) if self._owner(row) == recording.name]
        if not own:
            return {}
        cells = pl.DataFrame(own).with_columns(recording=pl.lit(recording.name), label=pl.lit("any"))
        table = LabelTable(str(self.folder / file), ",", {title: title for title in _COLUMNS[file]}, cells)
        marks, problems = {}, list[Problem]()
        read = read_labels(table, {recording.name: recording}, self.options, problems, forgiving=False)
        report_problems([problem for problem in problems if problem.fatal])
        for label in read.labels:
            row = rows[place := int(label.where.rpartition(" ")[2]) - 2]
            kind = {_TAPS: "tap", CHECKS: "check"}.get(file, "exact" if row["kind"] == "exact" else "bag")
            marks[place] = mark(recording, label.start, label.end, _names(row), kind)
        return marks

    def marks(self, name: str, files: Sequence[str] = (_TAPS, _STRETCHES)) -> list[Mark]:
        recording = self.study.recording(name)
        return [one for file in files for one in self._parsed(file, self.rows(file), recording).values()]

    def _labelled(self) -> list[Row]:
        return [row for file in (_TAPS, _STRETCHES) for row in self.rows(file) if row["label"] != DONT_KNOW]

    def counts(self) -> tuple[Counter[str | None], Counter[str]]:
        """The labels in each recording, and of each activity; "" is nothing."""
        rows = self._labelled()
        return Counter(map(self._owner, rows)), Counter(name for row in rows for name in _names(row) or [""])

    def activities(self) -> list[str]:
        named = (name for file in set(_FILES.values()) for row in self.rows(file) for name in _names(row))
        known = [*self.study.activities, *self.state()["activities"], *sorted(set(named) - {DONT_KNOW})]
        return list(dict.fromkeys(known))

    def _row(self, recording: Recording, new: Mark, known: Sequence[str]) -> Row:
        start, end, kind, names = float(new["start"]), float(new["end"]), new["kind"], list(new["names"])
        moment, first = kind in ("tap", "check"), float(recording.times[0])
        if not 0 <= start <= end <= recording.end - first + _ROUNDING or moment != (start == end):
            raise DataError("A label has to lie inside its recording, and a stretch needs a length.")
        if set(names) - {*known, *[DONT_KNOW] * moment}:
            raise DataError("That activity was renamed or removed, perhaps in another tab.")
        times = [str(time) for time in recording.clock.format(first + np.array([start, end]))]
        row = {"recording": recording.name, "group": self.study.group_at(recording.name, first + start)}
        row |= {"time": times[0], "start": times[0], "end": times[1], "label": "|".join(names)}
        row |= {"kind": "during" if moment else kind, "marked": "some"}
        return {column: row[column] for column in _COLUMNS[_FILES[kind]]}

    def edit(self, name: str, remove: Sequence[Mark], add: Sequence[Mark]) -> list[Mark]:
        """Gives the added labels as they were saved. Others stay, whichever tab made them."""
        recording, saved = self.study.recording(name), []
        with self.changing():
            # A file that gains is written before one that loses, so that no kill between them loses a label.
            tables = {_FILES[one["kind"]]: self.rows(_FILES[one["kind"]]) for one in (*add, *remove)}
            for old in remove:
                found = self._parsed(file := _FILES[old["kind"]], tables[file], recording)
                if (place := next((i for i, one in found.items() if _same(one, old)), None)) is None:
                    raise DataError("That label was changed meanwhile, perhaps in another tab.")
                del tables[file][place]
            for new in add:
                (rows := tables[file := _FILES[new["kind"]]]).append(
                    self._row(recording, new, self.activities())
                )
                if (read := self._parsed(file, rows, recording).get(len(rows) - 1)) is None:
                    raise DataError(f"The label would not read back from {self.folder / file}: {rows[-1]}.")
                saved.append(read)
            for file, rows in tables.items():
                self._write(file, rows)
        return saved

    def _check_name(self, old: str | None, new: str) -> None:
        reserved = "|" in new or new == DONT_KNOW or is_missing(new) or new.startswith(("[", "{", "'"))
        if reserved or not new.isprintable() or len(new) > _LONGEST_NAME:
            raise DataError(
                f"{new!r} cannot name an activity: in a file of labels it would mean something else."
            )
        if new.casefold() in {name.casefold() for name in self.activities() if name != old}:
            raise DataError(f"There is already an activity called {new!r}.")

    def rename(self, old: str | None, new: str | None) -> str | None:
        """Without ``old`` it adds an activity, and without ``new`` it removes one that has no label."""
        with self.changing() as state:
            names = self.activities()
            if old in self.study.activities:
                raise DataError(f"{old!r} is in your earlier files of labels, which are never rewritten.")
            if old is not None and old not in names:
                raise DataError(f"There is no activity {old!r}.")
            if new is not None:
                self._check_name(old, new := _tidy(new))
            for file in (_TAPS, _STRETCHES, CHECKS):
                if any(old in _names(row) for row in self.rows(file)):
                    if new is None:
                        raise DataError(f"{old!r} still has labels.")
                    self._write(
                        file,
                        [
                            row | {"label": "|".join(new if one == old else one for one in _names(row))}
                            for row in self.rows(file)
                        ],
                    )
            renamed = [new if name == old else name for name in [*names, *[None] * (old is None)]]
            state["activities"] = [name for name in renamed if name]
            if (predicted := state["predicted"]) and new:
                predicted["names"] = [new if name == old else name for name in predicted["names"]]
        return new

    def groups(self) -> dict[str | None, str]:
        return {self._owner(row): row["group"] for row in self.rows(_GROUPS)}

    def set_group(self, name: str, group: str) -> None:
        """Once one has a group, all need one. In a study that gives none, the others each keep their own."""
        if self.study.given_group(self.study.recording(name).name):
            raise DataError(f"Your own files say whose {name!r} is.")
        with self.changing():
            names = self.study.recordings
            alone = {} if any(map(self.study.given_group, names)) else {one: one for one in names}
            groups = alone | self.groups() | {name: _tidy(group) or name}
            self._write(_GROUPS, [{"recording": one, "group": own} for one, own in groups.items() if one])

    def label_files(self) -> list[str]:
        """All that training takes, earlier or not."""
        own: Path = self.folder / "labels"
        return [*self.study.label_files, *[str(own)] * any(own.glob("*.csv"))]
