"""A file of labels as text under its own column names, and the same under the standard ones."""

from typing import NamedTuple

import polars as pl

from torch_wsar.data.options import ReadOptions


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
    Their ``kind`` may also be ``report``, a start and an end of which one may be missing, or ``nothing``.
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
    as_recorded: bool = False  #: Whether its times are written as the recording's own are.
    nights: bool = False  #: Whether each row is a night's sleep.
    per_sample: bool = False  #: Whether it had a row for each of the recording's, and no times.
    uncorrected: bool = False  #: Whether it is a model's export, or its questions, just as they were written.
    one_of_many: bool = False  #: Whether it is among files that are each named for their recording.
    options: ReadOptions | None = None  #: Those that it is read by, if the user's do not apply to it.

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


#: The record of a file in which somebody found nothing to mark.
NOTHING: dict[str, object] = {"row": 1, "start": "", "end": "", "label": "", "kind": "nothing"}


def bare_sheet(name: str) -> Sheet:
    return Sheet(name, [], pl.DataFrame(), pl.Series(dtype=pl.Int64), "\t")


def exact_table(
    sheet: Sheet, records: list[dict[str, object]], unit: str | None = "s", **about: object
) -> LabelTable:
    """What a labelling tool wrote. With a ``unit``, times count from the start of the recording."""
    table = from_records(
        sheet, records or [NOTHING], stretches="exact", elapsed=bool(unit), as_recorded=not unit, **about
    )
    if unit:
        table.titles.update(start=f"start ({unit})", end=f"end ({unit})")
    return table
