"""The tables of predictions, on disk and on the terminal."""

from pathlib import Path

import polars as pl

from torch_wsar.data.tables.writing import write_table
from torch_wsar.tasks.core.predictions import Tables

TABLE_FILES = tuple(f"{name}.csv" for name in (*Tables._fields, "offsets"))


def write_tables(folder: Path, tables: Tables, offsets: pl.DataFrame) -> None:
    """A table that has no rows is left out, but for segments."""
    for name, table in zip(TABLE_FILES, (*tables, offsets), strict=True):
        if name == "segments.csv" or table.height:
            write_table(folder / name, table)


def show(table: pl.DataFrame, most: int) -> None:
    """Print rows as aligned text."""
    cells = [
        ["" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value) for value in row]
        for row in table.head(most).iter_rows()
    ]
    rows = [
        ["".join(letter if letter.isprintable() else "?" for letter in cell) for cell in row]
        for row in (table.columns, *cells)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if table.height > most:
        print(f"... and {table.height - most:,} more")
