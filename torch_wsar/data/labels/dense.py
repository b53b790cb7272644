"""Tables with a label for each row, or with a column of ones and zeros for each activity."""

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data.labels.sheet import LabelTable, Sheet, from_records
from torch_wsar.data.recording import row_spans
from torch_wsar.data.tables.cells import to_numbers
from torch_wsar.data.time.dates import split_moments

# Fewer evenly spaced rows may be prompts; and without times, fewer rows or shorter runs may be a log.
_FEWEST_ROWS, _FEWEST_UNTIMED, _SHORTEST_RUN = 20, 200, 10
_FLAGS = {"0": "", "0.0": "", "false": "", "1": "1", "1.0": "1", "true": "1"}


def _flag_columns(sheet: Sheet, table: LabelTable) -> dict[str, pl.Series]:
    others = [
        i
        for i, title in enumerate(sheet.titles)
        if title and title not in {*table.titles.values(), *table.consumed}
    ]
    kept = sheet.rows.is_in(table.cells["row"].to_list())
    lowered = {sheet.titles[i]: sheet.column(i).filter(kept).str.to_lowercase() for i in others}
    return {
        title: cells.replace(_FLAGS) for title, cells in lowered.items() if cells.is_in(list(_FLAGS)).all()
    }


def _seconds(cells: pl.Series) -> tuple[Array, bool]:
    """Numbers that go up as the times do, and whether those are numbers themselves."""
    numbers = to_numbers(cells.str.replace(",", "."), ".").to_numpy()
    if np.isfinite(numbers).all():
        return numbers, True
    return np.unwrap(split_moments(cells).seconds, period=86400), False


def _records(part: pl.DataFrame, flags: list[str]) -> list[dict[str, object]] | None:
    """A stretch for each run of one recording's rows; None unless those are evenly spaced."""
    times, numeric = _seconds(part["time"])
    steps = np.diff(times)
    if (
        len(times) < _FEWEST_ROWS
        or not (steps > 0).all()
        or np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) < 0.9
    ):
        return None
    # What is never on for two short rows running is an event.
    brief = np.median(steps) <= 1
    events = [
        name
        for name in flags
        if brief and not ((part[name] != "") & (part[name].shift() != "").fill_null(False)).any()
    ]
    if flags:
        named = [pl.when(pl.col(name) != "").then(pl.lit(name[1:])) for name in flags if name not in events]
        part = part.with_columns(label=pl.concat_str(named or pl.lit(""), separator="|", ignore_nulls=True))
    names, codes = np.unique(("=" + part["label"]).to_numpy().astype(str), return_inverse=True)
    whose: dict[str, object] = {
        role: part[role][0] for role in ("recording", "who", "group") if role in part.columns
    }
    records = []
    for start, end, label in row_spans(times, codes, names.tolist()):
        first, after = np.searchsorted(times, [start, end - 1e-3 * np.median(steps)]).tolist()
        follows = after < len(times) and np.isclose(times[after], end, rtol=0)
        written = end if numeric else part["time"][after - (not follows)]
        if written != part["time"][first]:
            stretch: dict[str, object] = {
                "start": part["time"][first],
                "end": written,
                "label": label[1:],
                "kind": "exact",
            }
            records.append(stretch | {"row": part["row"][first]} | whose)
    for name in events:
        for row, time in part.filter(pl.col(name) != "").select("row", "time").iter_rows():
            records.append(
                {"row": row, "start": time, "end": time, "label": name[1:], "kind": "event", **whose}
            )
    return records


def as_stretches(sheet: Sheet, table: LabelTable) -> LabelTable | None:
    if {"start", "end", "kind", "repetitions"} & set(table.titles) or not table.cells.height:
        return None
    flags = {} if "label" in table.titles else _flag_columns(sheet, table)
    cells = table.cells.with_columns(**{f"={title}": own for title, own in flags.items()})
    timed = "time" in table.titles
    if not timed:
        if set(table.titles) != {"label"} or cells.height < max(
            _FEWEST_UNTIMED, _SHORTEST_RUN * cells["label"].rle_id().n_unique()
        ):
            return None
        cells = cells.with_columns(time=(pl.col("row") - sheet.rows[0]).cast(pl.String))
    elif not flags and "label" not in table.titles:
        return None
    owners = [role for role in ("recording", "who", "group") if role in table.titles]
    parts = [
        _records(part, [f"={title}" for title in flags])
        for part in (cells.partition_by(owners) if owners else [cells])
    ]
    if not all(parts):
        return None
    records = [record for part in parts for record in part or ()]
    dense = from_records(
        sheet,
        records,
        stretches="exact",
        elapsed=table.elapsed,
        per_sample=not timed,
        consumed=(*table.titles.values(), *flags, *table.consumed),
    )
    dense.titles.update(
        {role: table.titles[role] for role in owners},
        **dict.fromkeys(("start", "end"), table.titles.get("time", "sample")),
    )
    return dense
