"""NumPy's and MATLAB's files of plain arrays, as tables. Nothing is unpickled."""

import io
import math
import re
import zipfile
from collections.abc import Mapping

import numpy as np
import polars as pl
import scipy.io

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.tables.sniffing import Layout
from torch_wsar.data.tables.sources import Entry, check_archive

_RATE = re.compile(r"fs|fps|sr|srate|(?:sampl\w*|frame)?_?(?:rate|freq\w*)", re.IGNORECASE)
# A matrix of so few rows, with this many times more columns, has a row for each channel.
_FEW_ROWS, _MUCH_WIDER = 32, 10


def _load(entry: Entry) -> Mapping[str, Array]:
    content = io.BytesIO(entry.read())
    if entry.suffix == ".npy":
        return {"": np.lib.format.read_array(content, allow_pickle=False)}
    if entry.suffix == ".npz":
        archive = zipfile.ZipFile(content)
        check_archive(entry.name, archive)
        return {
            member.removesuffix(".npy"): np.lib.format.read_array(archive.open(member), allow_pickle=False)
            for member in archive.namelist()
        }
    shapes = {key: shape for key, shape, kind in scipy.io.whosmat(content) if kind not in ("struct", "cell")}
    check_cells(entry.name, sum(map(math.prod, shapes.values())), 1)
    stored = scipy.io.loadmat(content, variable_names=list(shapes))
    return {key: stored.get(key, np.zeros(0)) for key, _, _ in scipy.io.whosmat(content)}


def _fields(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Each field of a structured array is an array of its own."""
    return {
        field or key: np.asarray(array[field] if field else array)
        for key, array in arrays.items()
        for field in array.dtype.names or [""]
    }


def _rows(array: Array) -> Array:
    """``[time, columns]``."""
    array = np.squeeze(array)
    array = array.reshape(len(array), -1)
    return array.T if len(array) <= min(_FEW_ROWS, array.shape[1] / _MUCH_WIDER) else array


def read_arrays(entry: Entry, notes: list[Problem]) -> tuple[Layout, pl.DataFrame]:
    """The longest arrays side by side. A number called ``fs`` or ``rate`` is taken as the stated rate."""
    try:
        arrays = _fields(_load(entry))
    except DataError:
        raise
    except Exception as error:  # These readers raise whatever a damaged header leads to.
        advice = "Save plain arrays of numbers, with no objects; in MATLAB, with -v7."
        raise DataError(f"{entry.name}: it cannot be read ({error}). {advice}") from None
    rates = {
        key: array.item()
        for key, array in arrays.items()
        if array.size == 1 and array.dtype.kind in "iuf" and _RATE.fullmatch(key)
    }
    tables = {
        key: _rows(array) for key, array in arrays.items() if array.size > 1 and array.dtype.kind in "biufMU"
    }
    if not tables:
        raise DataError(
            f"{entry.name}: it holds no plain matrix of numbers. Save one outside any struct or cell."
        )
    rows = max(map(len, tables.values()))
    tables = {key: table for key, table in tables.items() if len(table) == rows}
    if others := [key for key in arrays if key not in tables and key not in rates]:
        notes.append(
            Problem(entry.name, f"not used, as they are not {rows:,} rows of numbers: {', '.join(others)}.")
        )
    check_cells(entry.name, rows, sum(table.shape[1] for table in tables.values()))
    titles, columns = [], []
    for key, table in tables.items():
        width = table.shape[1]
        titles += [key] if width == 1 else [f"{key}_{place + 1}" for place in range(width)]
        kind = "datetime64[us]" if table.dtype.kind == "M" else table.dtype.newbyteorder("=")
        columns += list(np.ascontiguousarray(table.T, kind))
    preamble = "".join(f"Rate: {rate:.10f}\n" for rate in rates.values())
    # A lone matrix's name is the variable's, and differs from file to file.
    layout = Layout("", preamble, titles if len(tables) > 1 else None, [""] * len(titles), 0, len(titles))
    return layout, pl.DataFrame({str(i): column for i, column in enumerate(columns)})
