"""The exports of Strong and Hevy: a row for each set, with the times of its whole workout."""

import re

import numpy as np
import polars as pl

from torch_wsar.data.labels.sheet import LabelTable, Sheet, from_records
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.tables.cells import name_key
from torch_wsar.data.time.dates import split_moments, wall_seconds

#: The columns of each. The first three tell the app.
WORKOUT_APPS = (
    {
        "exercisename": "label",
        "workoutname": "",
        "date": "when",
        "duration": "lasting",
        "workoutduration": "lasting",
        "reps": "repetitions",
    },
    {
        "exercisetitle": "label",
        "title": "",
        "starttime": "when",
        "endtime": "until",
        "reps": "repetitions",
        "supersetid": "superset",
    },
)


def _seconds(duration: str) -> int:
    """Of ``1h 5m``, of ``1:05:00``, or of a bare number of seconds."""
    if clock := re.fullmatch(r"(\d{1,3}):(\d\d):(\d\d)", duration):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    sizes = {"h": 3600, "m": 60, "s": 1, "": 1}
    return sum(int(number) * sizes[unit] for number, unit in re.findall(r"(\d{1,9}) ?([hms]?)", duration))


def _in_order_done(table: LabelTable, options: ReadOptions) -> pl.DataFrame:
    """The newest workout may come first, and a superset lists all of one exercise though they took turns."""
    cells = table.cells
    begun = wall_seconds(table.name, split_moments(cells["when"]), options.date_order)
    place, turn = pl.col("row"), pl.lit(0)
    if "superset" in cells.columns:
        in_one = pl.col("superset") != ""
        place = pl.when(in_one).then(pl.col("row").min().over("when", "superset")).otherwise("row")
        turn = pl.when(in_one).then(pl.col("row").cum_count().over("when", "superset", "label")).otherwise(0)
    cells = cells.with_columns(begun=np.nan_to_num(begun), place=place, turn=turn)
    return cells.sort("begun", "place", "turn", "row").select(table.cells.columns)


def workout_export(sheet: Sheet, options: ReadOptions) -> LabelTable | None:
    keys = [name_key(title) for title in sheet.titles]
    app = next((app for app in WORKOUT_APPS if set(list(app)[:3]) <= set(keys)), None)
    if app is None:
        return None
    places = {role: keys.index(key) for key, role in app.items() if role and key in keys}
    places |= {role: keys.index(role) for role in ("recording", "group") if role in keys}
    order, records = keys.index("setorder") if "setorder" in keys else None, []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        if not cells[places["label"]] or (
            order is not None and cells[order].lower() in ("rest timer", "note")
        ):
            continue
        record: dict[str, object] = {"row": row} | {role: cells[i] for role, i in places.items()}
        if re.fullmatch(r"0([.,]0*)?", str(record.get("repetitions"))):  # A set that was timed.
            record["repetitions"] = ""
        if "lasting" in places:
            record["lasting"] = _seconds(cells[places["lasting"]])
        records.append(record)
    table = from_records(sheet, records, consumed=tuple(sheet.titles[i] for i in places.values()))
    return table._replace(cells=_in_order_done(table, options)) if records else table
