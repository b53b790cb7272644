"""Find the table in a device's export: separator, preamble, header and first row of data."""

import re
from collections import Counter
from itertools import zip_longest
from typing import NamedTuple

from torch_wsar.data.problems import DataError, check_cells
from torch_wsar.data.tables.cells import is_missing, is_number, is_value, split_line

HEAD_LINES = 1000
# This many lines that begin like a number are more than any list of markers above the data.
_PAST_ANY_PREAMBLE = 200
_STATED_IN_A_TITLE = re.compile(r" - \d{4}-\d\d-\d\d.*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:[nuµμm]?s|sec(?:ond)?s?|min|h|m?g|[uµμmn]?t|gauss|m|[°]?[cf]|hz|lux|h?pa|mv|v|%|bpm|dps|deg|rad|°|counts?|-|utc|a\.?u\.?)"
    r"(?:\s*/\s*\w+\^?[2²]?|\s*s\^?-\d)?|(?:yyyy|dd|hh|mm)[-/:. ].*|[\d.]+ ?hz",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    separator: str
    preamble: str
    names: list[str] | None
    units: list[str]
    first_row: int  #: Lines before the data.
    width: int
    junk: str = ""  #: A pattern to take off the end of each line.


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
    # White space also splits a date from its time, and a burst of samples in one cell. So it must do much
    # better than the others, none of which may part words from the rest.
    worded = all(len(cells) > 2 and any(map(str.isalpha, cells)) for cells in splits[best][-3:])
    single = all(is_value(line.strip()) for line in tail[-3:])
    return " " if scores[" "] > 2 * scores[best] and not single and not worded else best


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


def _signature(cells: list[str]) -> list[str]:
    """Whether each cell is a number, a moment, text, or missing."""
    return [
        ""
        if is_missing(cell)
        else "text"
        if not is_value(cell)
        else "number"
        if is_number(cell)
        else "moment"
        for cell in cells[: _trimmed(cells)]
    ]


def _past_other_tables(rows: list[list[str]], first: int, columns: list[int]) -> int:
    """Settings or a summary may look like data. A blank line or a header then parts them from it."""
    valued = [cells for cells in rows[first:] if any(map(is_value, cells))]
    last = [_signature(cells) for cells in valued[-20:]]
    typical = list(Counter(map(tuple, last)).most_common(1)[0][0])

    def fits(cells: list[str]) -> bool:
        own = _signature(cells)
        alike = all(
            not ours or not theirs or ours == theirs for ours, theirs in zip(own, typical, strict=False)
        )
        return alike and len(typical) - 1 <= len(own) <= len(typical) + 1 and any(map(is_value, cells))

    core = next(i for i in range(first, len(rows)) if fits(rows[i]))
    parting = [i for i in range(first, core) if not any(rows[i]) or _is_header(rows[i], columns)]
    return next(i for i in range(parting[-1] + 1, core + 1) if any(rows[i])) if parting else first


def _is_header(cells: list[str], columns: "tuple[int, ...] | list[int]") -> bool:
    named = [cells[i] for i in columns if i < len(cells) and cells[i]]
    # Motion capture names its frame and its time a row higher.
    unnamed = 2 if len(columns) > 4 and not any(cells[:2]) else 1
    enough = max(min(2, len(columns)), len(columns) - unnamed)
    return len(named) >= enough and 2 * sum(map(is_value, named)) < len(named)


def _is_units(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in present) > 0.6 * len(present)


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Under a row whose cells each head a run of columns. A column with no name takes the one over it."""
    group, out = "", []
    for name, over in zip_longest(names, above[: len(names)], fillvalue=""):
        group = over or group
        out.append(f"{group} {name}".strip() if name else over)
    return out


def _needs_row_above(names: list[str], above: list[str]) -> bool:
    """Whether names are repeated, or whether the first columns have theirs a row higher."""
    repeated = len(set(filter(None, names))) < sum(map(bool, names))
    higher = not names[0] and len(above) > 2 and all(above[:2]) and not any(map(is_value, above))
    return repeated or higher


def _listed_names(preamble: str, width: int) -> list[str] | None:
    """The only list of quoted names above the table that has one for each column."""
    lists = (re.findall(r'"([^"]*)"', found) for found in re.findall(r'\[("[^\[\]]*")\]', preamble))
    fitting = {tuple(names) for names in lists if len(set(names)) == len(names) == width}
    return list(fitting.pop()) if len(fitting) == 1 else None


def _is_remark(cells: list[str], columns: list[int]) -> bool:
    """A row of the table that goes on with some of its titles."""
    return (
        len(cells) > columns[-1]
        and not cells[0]
        and not any(map(is_value, cells))
        and not _is_header(cells, columns)
    )


def _header(rows: list[list[str]], first: int, columns: list[int]) -> tuple[list[str] | None, list[str], int]:
    """The names, the units, and the row of the names or else the first of the data."""
    above, units = [i for i in range(first) if any(rows[i])], list[str]()
    while len(above) > 1 and _is_remark(rows[above[-1]], columns):
        units = [cell if _UNIT.fullmatch(cell) and "=" not in cell else "" for cell in rows[above.pop()]]
    if len(above) > 1 and _is_units(rows[above[-1]]) and _is_header(rows[above[-2]], columns):
        units = rows[above.pop()]
    if not above or not _is_header(rows[above[-1]], columns):
        return None, [], first
    row = above.pop()
    names = [rows[row][0].lstrip("#%/ "), *rows[row][1:]]
    if above and _needs_row_above(names, rows[above[-1]]):
        names = _with_groups(names, rows[above.pop()])
        while above and len(rows[above[-1]]) == len(names) and _needs_row_above(names, rows[above[-1]]):
            names = _with_groups(names, rows[above.pop()])
    return names, units, row


def _junk(lines: list[str]) -> str:
    """Some devices end each line of a table of commas with a semicolon."""
    tail = [line.rstrip() for line in lines if line.strip()][-20:-1]
    ended = [line for line in tail if line.endswith(";") and line.count(";") == 1 and line.count(",") > 1]
    return r";[ \t]*$" if 2 * len(ended) > len(tail) else ""


def sniff(name: str, lines: list[str]) -> Layout:
    numeric = [i for i, line in enumerate(lines) if re.match(r'["\s]*[-+]?\d', line)]
    lines = lines[: numeric[_PAST_ANY_PREAMBLE]] if len(numeric) > _PAST_ANY_PREAMBLE else lines
    if junk := _junk(lines):
        lines = [re.sub(junk, "", line) for line in lines]
    separator = declared_separator(lines) or _separator(lines)
    check_cells(
        name, 1, max(line.count(separator) for line in lines[-3:]) if separator != " " and lines else 1
    )
    rows = [split_line(line, separator) for line in lines]
    if not any(is_value(cell) for cells in reversed(rows) for cell in cells):
        raise DataError(f"{name}: no row of numbers was found in its first {HEAD_LINES:,} lines.")
    first, columns = _first_row(rows)
    first = _past_other_tables(rows, first, columns)
    names, units, end = _header(rows, first, columns)
    preamble = lines[:end]
    for i, title in enumerate(names or ()):
        if names and (stated := _STATED_IN_A_TITLE.search(title)):
            names[i] = title[: stated.start()]
            preamble.append(stated[0])
    width = max(_trimmed(names or []), *(_trimmed(cells) for cells in rows[first:] if _score(cells)))
    check_cells(name, 1, width)
    names, pad = names or _listed_names("\n".join(preamble), width), [""] * width
    return Layout(
        separator,
        "\n".join(preamble),
        names and (names + pad)[:width],
        (units + pad)[:width],
        first,
        width,
        junk,
    )
