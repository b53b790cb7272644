"""A recording's file as blocks of columns, parsed by Polars."""

import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from torch_wsar.data.problems import MAX_CELLS, MAX_COLUMNS, DataError, Problem, check_cells
from torch_wsar.data.tables.arrays import read_arrays
from torch_wsar.data.tables.quirks import known_layout
from torch_wsar.data.tables.sniffing import HEAD_LINES, Layout, sniff
from torch_wsar.data.tables.sources import ARRAY_SUFFIXES, Entry
from torch_wsar.data.tables.text import text_blocks

_PARQUET_ROWS = 2_000_000
# Before 1.32, Polars can run a short row into the next one if its last cell is quoted.
_JOINS_ROWS = tuple(map(int, pl.__version__.split(".")[:2])) < (1, 32)


class Table(NamedTuple):
    layout: Layout
    blocks: Iterator[pl.DataFrame]  #: One row for each line. Columns go by their position.


def parse_text(name: str, text: str, separator: str, width: int) -> pl.DataFrame:
    """Cells as strings. Short rows are padded, and one more column catches what spills over."""
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    elif '"' in text:
        text = re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', text)
        text = re.sub(rf'(?m)" +($|{re.escape(separator)})', r'"\1', text)
    if _JOINS_ROWS and '"\n' in text:
        quoted = rf'(?m)((?:^|(?<={re.escape(separator)}))"(?:[^"]|"")*+")(\n?)'
        text = re.sub(quoted, lambda cell: f"{cell[1]}{separator}\n" if cell[2] else cell[1], text)
    content = (separator.join(map(str, range(width + 1))) + "\n" + text).encode()
    try:
        return pl.read_csv(content, separator=separator, infer_schema=False, truncate_ragged_lines=True)
    except pl.exceptions.PolarsError:
        raise DataError(f'{name}: a quotation mark (") is opened and never closed.') from None


def _times_as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """A plain cast would drop the fraction of a second from a time of day."""
    if pl.Time not in frame.dtypes:
        return frame
    return frame.with_columns(pl.col(pl.Time).dt.to_string("%H:%M:%S%.f"))


def parquet_frames(name: str, content: bytes) -> Iterator[pl.DataFrame]:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        rows = scan.select(pl.len()).collect().item()
        check_cells(name, rows, 1)
        # The width is known from the first rows, which are few enough to be read whatever it is.
        start, size = 0, MAX_CELLS // MAX_COLUMNS
        while start < max(rows, 1):
            frame = scan.slice(start, size).collect()
            check_cells(name, rows, frame.width)
            yield _times_as_text(frame)
            start, size = start + size, _PARQUET_ROWS
    except pl.exceptions.PolarsError as error:
        raise DataError(f"{name}: it is not a whole Parquet file ({str(error).splitlines()[0]}).") from None


def open_content(
    entry: Entry, encoding: str | None, notes: list[Problem]
) -> tuple[Iterator[pl.DataFrame] | None, Iterator[str]]:
    """Frames if the content is Parquet, and otherwise text."""
    blocks = entry.blocks()
    head = next(blocks, b"")
    if not head or head.isspace():
        raise DataError(f"{entry.name}: the file is empty.")
    if head.startswith(b"PAR1"):
        return parquet_frames(entry.name, b"".join([head, *blocks])), iter(())
    return None, text_blocks(entry.name, itertools.chain([head], blocks), encoding, notes)


def open_table(entry: Entry, encoding: str | None, notes: list[Problem]) -> Table:
    if entry.suffix in ARRAY_SUFFIXES:
        layout, frame = read_arrays(entry, notes)
        return Table(layout, iter([frame]))
    frames, texts = open_content(entry, encoding, notes)
    if frames is not None:
        first = next(frames)
        layout = Layout("", "", first.columns, [""] * first.width, 0, first.width)
        return Table(layout, itertools.chain([first], frames))
    head = "".join(itertools.islice(texts, 2))
    lines = head.split("\n", HEAD_LINES)[:HEAD_LINES]
    layout = known_layout(lines) or sniff(entry.name, lines)
    if layout.names:
        layout = layout._replace(names=[unicodedata.normalize("NFC", name) for name in layout.names])
    data: Iterator[str] = itertools.chain([head.split("\n", layout.first_row)[-1]], texts)
    if layout.junk:
        data = (re.sub(layout.junk, "", text, flags=re.MULTILINE) for text in data)
    return Table(layout, (parse_text(entry.name, text, layout.separator, layout.width) for text in data))
