"""Write results so that a file is either whole or absent, and so that text stays text."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

# A spreadsheet would run a cell that begins with one of these as a formula.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
#: Such a cell as it is written here.
GUARDED = r"^'([=+\-@])"


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A full disk's error does not say where it is."""
    try:
        yield
    except OSError as error:
        if error.filename and error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(f"{path} could not be written: {error.strerror or error}") from error


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is complete."""
    path = path.expanduser()
    draft = path.with_name(f".{os.getpid()}.{path.name[-100:]}")
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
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
        while title != column.name and title in table.columns:
            title = f"'{title}"
        columns.append(column.alias(title))
    return pl.DataFrame(columns)


def _is_number(text: str) -> bool:
    return text.startswith("-") and text[1:].replace(".", "", 1).isdecimal()
