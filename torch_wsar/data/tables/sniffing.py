"""Find the table in a device's export: separator, preamble, header and first row of data."""

import re
from collections import Counter
from typing import NamedTuple

from torch_wsar.data.problems import DataError, check_cells
from torch_wsar.data.tables.cells import is_missing, is_value, split_line

HEAD_LINES = 1000
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:[nuµμm]?s|sec(?:ond)?s?|min|h|m?g|[uµμmn]?t|gauss|m|[°]?[cf]|hz|lux|h?pa|mv|v|%|bpm|dps|deg|rad|°|counts?|-|utc|a\.?u\.?)"
    r"(?:\s*/\s*\w+\^?[2²]?|\s*s\^?-\d)?|(?:yyyy|dd|hh|mm)[-/:. ].*",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    separator: str
    preamble: str
    names: list[str] | None
    units: list[str]
    first_row: int  #: Lines before the data.
    width: int


def _trimmed(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _score(cells: list[str]) -> float:
    present = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_value, present)) ** 2 / len(present) if present else 0.0


def declared_separator(lines: list[str]) -> str | None:
    """What a ``sep=;`` line says."""
    found = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip("\n "), re.IGNORECASE) if lines else None
    return found[1] if found else None


def _separator(lines: list[str]) -> str:
    tail = [line for line in lines if re.search(r"\d", line)][-20:]
    splits = {mark: [split_line(line, mark) for line in tail] for mark in "\t;|, "}
    scores = {mark: sum(_score(cells) for cells in rows if len(cells) > 1) for mark, rows in splits.items()}
    best = max("\t;|,", key=lambda mark: scores[mark])
    # White space also splits a date from its time, so it must do much better than the others.
    return (
        " "
        if scores[" "] > 2 * scores[best] and not all(is_value(line.strip()) for line in tail[-3:])
        else best
    )


def _first_row(rows: list[list[str]]) -> tuple[int, list[int]]:
    """Where the data begins, and which columns hold values there."""
    shapes = [tuple(i for i, cell in enumerate(cells) if is_value(cell)) for cells in rows]
    typical = Counter([shape for shape in shapes if shape][-50:])
    shape = max(typical, key=lambda shape: typical[shape] * len(shape))
    texts = max(
        sum(not is_missing(cell) for cell in cells)
        for cells, own in zip(rows, shapes, strict=True)
        if own == shape
    ) - len(shape)

    def is_data(i: int) -> bool:
        cells = rows[i]
        words = sum(not is_missing(cell) for cell in cells) - len(shapes[i])
        return (
            bool(shapes[i])
            and len(cells) > shape[-1]
            and words <= texts + (len(shape) > 2 and len(shapes[i]) >= len(shape) - 1)
        )

    filled = [i for i, cells in enumerate(rows) if any(cells)]
    flags = [is_data(i) for i in filled]
    for place, i in enumerate(filled):
        if flags[place]:
            # A stray line of numbers in a preamble is followed by a header; real data has one above it.
            stray = any(_is_header(rows[j], shape) for j in filled[place + 1 : place + 4]) and any(
                flags[place + 2 :]
            )
            if not stray or (place and _is_header(rows[filled[place - 1]], shape)):
                return i, list(shape)
    return shapes.index(shape), list(shape)


def _is_header(cells: list[str], columns: "tuple[int, ...] | list[int]") -> bool:
    named = [cells[i] for i in columns if i < len(cells) and cells[i]]
    return len(named) >= max(min(2, len(columns)), len(columns) - 1) and 2 * sum(map(is_value, named)) < len(
        named
    )


def _is_units(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in present) > 0.6 * len(present)


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Repeated names are told apart by the row above, whose cells each head a run of columns."""
    group, out = "", []
    for i, name in enumerate(names):
        group = above[i] if i < len(above) and above[i] else group
        out.append(f"{group} {name}".strip() if name else "")
    return out


def sniff(name: str, lines: list[str]) -> Layout:
    # Sixty lines that begin like a number are enough to be well past any preamble.
    numeric = [i for i, line in enumerate(lines) if re.match(r'["\s]*[-+]?\d', line)]
    lines = lines[: numeric[60]] if len(numeric) > 60 else lines
    separator = declared_separator(lines) or _separator(lines)
    check_cells(
        name, 1, max(line.count(separator) for line in lines[-3:]) if separator != " " and lines else 1
    )
    rows = [split_line(line, separator) for line in lines]
    if not any(is_value(cell) for cells in reversed(rows) for cell in cells):
        raise DataError(f"{name}: no row of numbers was found in its first {HEAD_LINES:,} lines.")
    first, columns = _first_row(rows)
    above = [i for i in range(first) if any(rows[i])][-3:]
    units: list[str] = []
    if len(above) > 1 and _is_units(rows[above[-1]]) and _is_header(rows[above[-2]], columns):
        units = rows[above.pop()]
    names, end = None, first
    if above and _is_header(rows[above[-1]], columns):
        end = above.pop()
        names = [rows[end][0].lstrip("#%/ "), *rows[end][1:]]
        if len(set(filter(None, names))) < sum(map(bool, names)) and above:
            names = _with_groups(names, rows[above[-1]])
    width = max(_trimmed(names or []), *(_trimmed(cells) for cells in rows[first:] if _score(cells)))
    check_cells(name, 1, width)
    pad = [""] * width
    return Layout(
        separator,
        "\n".join(lines[:end]),
        names and (names + pad)[:width],
        (units + pad)[:width],
        first,
        width,
    )
