"""The tables of predictions, on disk and on the terminal."""

import json
from pathlib import Path

import polars as pl

from torch_wsar.api.findings import Findings
from torch_wsar.data.tables.writing import write_atomically, write_table
from torch_wsar.tasks.core.predictions import Tables

TABLE_FILES = tuple(f"{name}.csv" for name in (*Tables._fields, "offsets"))
FINDINGS_FILES = ("budget.csv", "recordings.csv", "methods.txt", "accuracy.json")


def write_tables(folder: Path, tables: Tables, offsets: pl.DataFrame) -> None:
    """A table that has no rows is left out, but for segments."""
    for name, table in zip(TABLE_FILES, (*tables, offsets), strict=True):
        if name == "segments.csv" or table.height:
            write_table(folder / name, table)


def write_findings(folder: Path, findings: Findings) -> None:
    write_table(folder / "budget.csv", findings.budget.table)
    write_table(folder / "recordings.csv", findings.recordings)
    write_atomically(folder / "methods.txt", findings.methods)
    if findings.spot_checks.height:
        write_table(folder / "spot_checks.csv", findings.spot_checks)
    if accuracy := findings.budget.accuracy:
        write_json(folder / "accuracy.json", accuracy._asdict())


def write_json(path: Path, content: object) -> None:
    write_atomically(path, json.dumps(content, indent=2) + "\n")


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def show(table: pl.DataFrame, most: int) -> None:
    """Print rows as aligned text."""
    cells = [
        ["" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value) for value in row]
        for row in table.head(most).iter_rows()
    ]
    rows = [list(map(printable, row)) for row in (table.columns, *cells)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if table.height > most:
        print(f"... and {table.height - most:,} more")
