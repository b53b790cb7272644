"""Write results so that a file is either whole or absent, and so that text stays text."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

# A spreadsheet would run a cell that begins with one of these as a formula.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is complete."""
    path = path.expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with atomic(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def write_table(path: Path, table: pl.DataFrame | Iterable[pl.DataFrame]) -> None:
    """CSV, from one table or from its pieces in turn."""
    with atomic(path) as stream:
        for i, piece in enumerate([table] if isinstance(table, pl.DataFrame) else table):
            _as_text(piece).write_csv(stream, include_header=i == 0)


def _as_text(table: pl.DataFrame) -> pl.DataFrame:
    """A name that a spreadsheet would run gets an apostrophe in front. Numbers are left alone."""
    titles = pl.Series(table.columns, dtype=pl.String).str.replace(_FORMULA, "'${1}")
    columns = []
    for column, title in zip(table, titles, strict=True):
        if column.dtype == pl.Categorical or column.dtype == pl.String:
            values = [
                value
                for value in column.unique().cast(pl.String).str.extract(f"(?s)({_FORMULA}.*)").drop_nulls()
                if not _is_number(value)
            ]
            column = (
                column.cast(pl.String).replace(values, [f"'{value}" for value in values])
                if values
                else column
            )
        columns.append(column.alias(title))
    return pl.DataFrame(columns)


def _is_number(text: str) -> bool:
    return text.startswith("-") and text[1:].replace(".", "", 1).isdecimal()
