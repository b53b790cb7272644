"""A file of labels as text under its own column names, and the same under the standard ones."""

from typing import NamedTuple

import polars as pl


class Sheet(NamedTuple):
    name: str
    titles: list[str]
    cells: pl.DataFrame  #: Stripped strings, by position.
    rows: pl.Series  #: The number of each in the file.
    separator: str = ""
    above: tuple[list[str], ...] = ()  #: The cells of the lines above the header.

    def column(self, i: int) -> pl.Series:
        return self.cells[:, i]


class LabelTable(NamedTuple):
    """Besides the roles of ``data.columns``, its cells may have these, which tools' layouts fill:

    ``who``: an identifier that may name a recording. ``night``: the recording's n-th, in place of a date.
    ``next_day_before``: the hour before which a time belongs to the day after its date.
    ``when``, ``until``, ``lasting``: a workout's start, and its end or seconds, which pick the recording.
    """

    name: str
    separator: str
    titles: dict[str, str]  #: The header as written, by column; it may name a unit.
    cells: pl.DataFrame  #: Stripped strings under the standard names, and each line's number in ``row``.
    written: tuple[str, ...] = ()  #: Every column that the file has.
    stretches: str = "bags"  #: What its starts and ends are, if nobody says.
    elapsed: bool = False  #: Whether its times surely count from the recording's start.
    whole_study: bool = False  #: Whether it may well name people who have no recording.
    consumed: tuple[str, ...] = ()  #: Columns that went into others.

    def where(self, i: int) -> str:
        return f"{self.name}, row {self.cells['row'][i]}"


def from_records(sheet: Sheet, records: list[dict[str, object]], **about: object) -> LabelTable:
    """``records`` have a ``row`` and standard names. ``about`` are further fields of the table."""
    names = [name for name in dict.fromkeys(key for record in records for key in record) if name != "row"]
    columns = {name: [str(record.get(name, "")) for record in records] for name in names or ["label"]}
    cells = pl.DataFrame(columns, dict.fromkeys(columns, pl.String))
    cells = cells.with_columns(row=pl.Series([record["row"] for record in records], dtype=pl.Int64))
    table = LabelTable(
        sheet.name, sheet.separator, {name: name for name in columns}, cells, tuple(sheet.titles)
    )
    return table._replace(**about)  # type: ignore[arg-type]
