"""Audacity's label track: a start, an end and a name on each line."""

from torch_wsar.data.labels.exported import marked_microseconds
from torch_wsar.data.labels.sheet import LabelTable, bare_sheet, exact_table
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.cells import is_number

Lines = list[tuple[int, list[str]]]


def tabbed_lines(text: str) -> Lines:
    """Each with its number. One that begins with a backslash holds the frequencies of the label above it."""
    lines = [
        (row, [_unquoted(cell) for cell in line.split("\t")]) for row, line in enumerate(text.split("\n"), 1)
    ]
    return [(row, cells) for row, cells in lines if any(cells) and cells[0] != "\\"]


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _is_uncorrected(lines: Lines) -> bool:
    try:
        times = [[round(1e6 * float(cell.replace(",", "."))) for cell in cells[:2]] for _, cells in lines]
        spans = [
            (start, end, "".join(cells[2:])) for (start, end), (_, cells) in zip(times, lines, strict=True)
        ]
    except (ValueError, OverflowError):
        return False
    return marked_microseconds(spans) == spans


def label_track(name: str, lines: Lines, options: ReadOptions) -> LabelTable | None:
    tracked = [len(cells) >= 2 and all(map(is_number, cells[:2])) for _, cells in lines]
    if not (lines and tracked[0] and 2 * sum(tracked) > len(lines)) or any(
        any(cells[3:]) for _, cells in lines
    ):
        return None
    records: list[dict[str, object]] = []
    for row, cells in lines:
        start, end, label = (*cells, "", "")[:3]
        if not label and start == end and start.replace(",", ".").startswith("0.0000"):
            continue  # The mark of an export with no segments.
        if not (label or options.activity) and is_number(end):
            raise DataError(
                f"{name}, row {row}: its label has no text. Name it there, or all such with data.activity."
            )
        records.append({"row": row, "start": start, "end": end, "label": label or options.activity or ""})
    return exact_table(bare_sheet(name), records, uncorrected=_is_uncorrected(lines))
