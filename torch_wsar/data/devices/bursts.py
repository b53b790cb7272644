"""Tags that save power record in bursts, and write all of a burst's samples in one cell."""

import re

import numpy as np
import polars as pl

from torch_wsar.data.devices.titles import WHOSE
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, check_cells
from torch_wsar.data.tables.blocks import Table
from torch_wsar.data.tables.cells import is_moment, name_key, to_numbers
from torch_wsar.data.time.dates import split_moments, wall_seconds
from torch_wsar.data.time.preamble import stated_rate

_BURST = re.compile(r"(?:[-+]?[\d.]+ +){5,}[-+]?[\d.]+")


def burst_column(first_row: tuple[object, ...]) -> int | None:
    return next(
        (i for i, cell in enumerate(first_row) if isinstance(cell, str) and _BURST.fullmatch(cell.strip())),
        None,
    )


def unpack_bursts(name: str, table: Table, column: int, options: ReadOptions) -> Table:
    """A row for each sample. Other columns may name the axes that take turns in a burst, and its rate."""
    rows = pl.concat(list(table.blocks))
    rows = rows.filter(rows[:, column].is_not_null())
    titles = table.layout.names or [""] * table.layout.width
    first = [str(cell).strip() for cell in rows.row(0)[: len(titles)]]
    axes = next((cell for cell in first if re.fullmatch(r"X?Y?Z?", cell.upper()) and cell), "")
    stamp = next((i for i, cell in enumerate(first) if is_moment(cell)), None)
    stated = next((i for i, title in enumerate(titles) if re.search(r"freq|rate", name_key(title))), None)
    rate = options.rate or stated_rate(table.layout.preamble)
    if stamp is None or not axes or (stated is None and not rate):
        raise DataError(
            f"{name}: each cell of {titles[column] or column + 1!r} holds a burst of samples. That needs a "
            "column of "
            "dates, one of axes such as XYZ, and one of the rate or else data.rate."
        )
    if rows[:, first.index(axes)].n_unique() > 1:
        raise DataError(f"{name}: its bursts do not all have the axes {axes}. Split it by those.")
    rates = np.full(rows.height, rate) if rate else to_numbers(rows[:, stated or 0], ".").to_numpy()
    moments = split_moments(rows[:, stamp])
    starts = wall_seconds(name, moments, options.date_order) - np.nan_to_num(moments.offsets)
    numbers = rows[:, column].str.extract_all(r"\S+")
    sizes = numbers.list.len().to_numpy().astype(np.int64)
    if (faulty := (sizes % len(axes) > 0) | (sizes == 0) | ~np.isfinite(starts) | ~(rates > 0)).any():
        raise DataError(f"{name}, data row {faulty.argmax() + 1}: its burst lacks samples, a time or a rate.")
    sizes //= len(axes)
    check_cells(name, int(sizes.sum()), len(axes))
    burst = np.repeat(np.arange(rows.height), sizes)
    times = starts[burst] + (np.arange(len(burst)) - (sizes.cumsum() - sizes)[burst]) / rates[burst]
    dates = pl.Series((times * 1e6).round()).cast(pl.Int64).cast(pl.Datetime("us"))
    samples = numbers.explode()
    columns = {
        titles[stamp] or "time": dates.dt.replace_time_zone("UTC")
        if np.isfinite(moments.offsets).any()
        else dates
    }
    columns |= {axis: samples.gather_every(len(axes), place) for place, axis in enumerate(axes.lower())}
    whose = [i for i, title in enumerate(titles) if WHOSE.fullmatch(name_key(title))]
    columns |= {
        titles[i]: rows[:, i].gather(burst) for i in {*whose, *options.roles(name, titles)} - {stamp, column}
    }
    layout = table.layout._replace(names=list(columns), units=[""] * len(columns), width=len(columns))
    return Table(layout, iter([pl.DataFrame(columns)]))
