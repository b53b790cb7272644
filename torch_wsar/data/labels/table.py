"""A table of labels as rows of text, found by its column names."""

import re
import unicodedata
from typing import NamedTuple

import polars as pl

from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.tables.blocks import open_content, parse_text
from torch_wsar.data.tables.cells import name_key, split_line
from torch_wsar.data.tables.sniffing import HEAD_LINES, declared_separator
from torch_wsar.data.tables.sources import Entry

_ALIASES = {
    "recording": ("recording", "file", "filename"),
    "group": ("group", "subject", "participant"),
    "label": ("label", "labels", "activity", "exercise"),
    "start": ("start", "starttime", "begin"),
    "end": ("end", "endtime", "stop"),
    "time": ("time", "timestamp"),
    "kind": ("kind",),
    "marked": ("marked",),
    "repetitions": ("repetitions", "reps"),
    "proportion": ("proportion",),
}
_KNOWN = {alias for aliases in _ALIASES.values() for alias in aliases}


class LabelTable(NamedTuple):
    name: str
    separator: str
    titles: dict[str, str]  #: The header as written, by column; it may name a unit.
    cells: pl.DataFrame  #: Stripped strings under the standard names, and each line's number in ``row``.

    def where(self, i: int) -> str:
        return f"{self.name}, row {self.cells['row'][i]}"


def _find_header(name: str, lines: list[str]) -> tuple[int, str]:
    marks = declared_separator(lines) or ",;\t|"
    scores = {
        (i, mark): len({name_key(cell) for cell in split_line(line, mark)} & _KNOWN)
        for i, line in enumerate(lines)
        for mark in marks
    }
    best = max(scores, key=lambda place: scores[place])
    if not scores[best]:
        raise DataError(
            f"{name}: no header was found. It needs columns named recording and label; see docs/files.md."
        )
    return best


def read_label_table(entry: Entry, encoding: str | None, notes: list[Problem]) -> LabelTable:
    frames, texts = open_content(entry, encoding, notes, names_matter=True)
    if frames is not None:
        frame = pl.concat(list(frames)).select(pl.all().cast(pl.String))
        titles, line, separator = frame.columns, 0, ""
    else:
        text = unicodedata.normalize("NFC", "".join(texts))
        lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
        line, separator = _find_header(entry.name, lines)
        titles = split_line(lines[line], separator)
        check_cells(entry.name, 1, len(titles))
        body = re.sub(r"(?m)^```\s*$", "", (text + "\n").split("\n", line + 1)[-1])
        frame = parse_text(entry.name, body, separator, len(titles))
        spilled = frame[:, -1].str.strip_chars().str.len_bytes().fill_null(0) > 0
        if spilled.any():
            row = int(spilled.arg_max() or 0) + line + 2
            raise DataError(
                f"{entry.name}, row {row}: it has more cells than the header. "
                f"Put quotes around a value that holds {separator!r}."
            )
    keys, found = [name_key(title) for title in titles], {}
    for column, aliases in _ALIASES.items():
        alias = next((alias for alias in aliases if alias in keys), None)
        if alias and keys.count(alias) > 1:
            raise DataError(f"{entry.name}: two columns are named {alias!r}.")
        if alias:
            found[column] = keys.index(alias)
    if not found:
        raise DataError(f"{entry.name}: it needs columns named recording and label, but has {titles}.")
    cells = pl.DataFrame({column: frame[:, i].str.strip_chars().fill_null("") for column, i in found.items()})
    cells = cells.with_row_index("row", line + 2).filter(pl.any_horizontal(pl.exclude("row") != ""))
    return LabelTable(entry.name, separator, {column: titles[i] for column, i in found.items()}, cells)
