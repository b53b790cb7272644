"""A spreadsheet's first sheet, as CSV."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import fastexcel
import polars as pl

from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.sources import check_archive

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The reader sets memory aside for the whole rectangle around a sheet's cells, and ends the process if it
# cannot. So a rectangle of more than the first may have only so many places for each cell that is written.
_ALWAYS_ALLOWED, _PLACES_FOR_A_CELL = 2_000_000, 50
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,12})["'][^<>]*(?<!/)>""")
_FILLED_ROW = re.compile(rb"""<(?:\w+:)?row\s[^<>]*?\br=["'](\d{1,12})["'][^<>]*(?<!/)>""")
_OPEN_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)([\s/][^<>]*)?>")
_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,12})""")


class _Extent(NamedTuple):
    rows: int
    columns: int
    cells: int


def _excel_extent(xml: bytes) -> _Extent:
    letters, rows, cells = set(), set(_FILLED_ROW.findall(xml)), 0
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1].upper())
        rows.add(cell[2])
        cells += 1
    last = max(letters, key=lambda column: (len(column), column), default=b"A")[:8]
    columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last)))
    return _Extent(max(map(int, rows), default=0), columns, cells)


def _open_document_extents(xml: bytes) -> Iterator[_Extent]:
    """Its cells do not say where they are, but how often each is repeated."""
    row, column, extent = 0, 0, _Extent(0, 0, 0)
    for tag, attributes in (found.groups(b"") for found in _OPEN_TAG.finditer(xml)):
        repeats = int(stated[1]) if (stated := _REPEATS.search(attributes)) else 1
        if tag == b"table":
            yield extent
            row, extent = 0, _Extent(0, 0, 0)
        elif tag == b"table-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"office:" in attributes:
                extent = _Extent(row, max(column, extent.columns), extent.cells + 1)
    yield extent


def _refuse_stray_cells(name: str, archive: zipfile.ZipFile) -> None:
    for member in archive.namelist():
        if member.endswith("workbook.bin"):
            raise DataError(f"{name}: it is a binary workbook. Save it as .xlsx.")
        xml = archive.read(member)
        for extent in _open_document_extents(xml) if member == "content.xml" else [_excel_extent(xml)]:
            if extent.rows * extent.columns > max(_ALWAYS_ALLOWED, _PLACES_FOR_A_CELL * extent.cells):
                raise DataError(
                    f"{name}: a sheet of {extent.cells:,} cells reaches to row {extent.rows:,} and column "
                    f"{extent.columns:,}. Delete the stray cells there (Ctrl+End finds them), or save it "
                    "as CSV."
                )


def workbook_text(name: str, content: bytes, notes: list[Problem]) -> str:
    """Of the first sheet that holds anything."""
    try:
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_archive(name, archive)
            _refuse_stray_cells(name, archive)
        book = fastexcel.read_excel(content)
        sheets = {
            title: book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for title in book.sheet_names
        }
    except (zipfile.BadZipFile, zlib.error, fastexcel.FastExcelError) as error:
        raise DataError(
            f"{name}: it is not a readable workbook ({str(error).splitlines()[0]}). Is it encrypted?"
        ) from None
    filled = [title for title, sheet in sheets.items() if sheet.height]
    if len(filled) > 1:
        notes.append(
            Problem(name, f"only the sheet {filled[0]!r} was read, not {', '.join(map(repr, filled[1:]))}.")
        )
    if not filled:
        return ""
    # A cell that holds only a time of day comes back on Excel's day zero, or as OpenDocument's duration.
    cells = pl.all().str.replace(r"^1899-12-3[01] ", "").str.replace(r"^PT(\d+)H(\d+)M([\d.]+)S$", "$1:$2:$3")
    return sheets[filled[0]].select(cells).write_csv(include_header=False)
