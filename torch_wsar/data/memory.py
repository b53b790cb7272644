"""Arrays, tensors and DataFrames as Parquet files in memory, which are then read as any file is."""

import hashlib
import io
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import polars as pl
import polars.selectors as cs

from torch_wsar.data.corpus import Corpus
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.sources import Entry, file_entry

#: A path, or a DataFrame of pandas or Polars.
Tabular = Any
#: A path or a ``Corpus``; or an array, tensor, DataFrame or ``Recording``, or a mapping from names to those.
Recordings = Any
#: One recording's files, or itself.
Input = list[Entry] | Recording
log = logging.getLogger(__name__)
# So many unnamed channels are taken for the axes of one, two or three sensors.
_AXES = {3: [""], 6: ["a_", "b_"], 9: ["a_", "b_", "c_"]}


def listed(labels: Tabular | Sequence[Tabular] | None) -> list[Tabular]:
    return [] if labels is None else list(labels) if isinstance(labels, list | tuple) else [labels]


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Polars' own way needs PyArrow. An index counts as a column if it has a name or holds times."""
    if any(frame.index.names) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=[name or "time" for name in frame.index.names])
    columns = []
    for title, cells in frame.items():
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biufmM":
            values = cells.to_numpy()
            columns.append(
                pl.Series(
                    str(title),
                    values.astype(f"{values.dtype.kind}8[us]") if values.dtype.kind in "mM" else values,
                )
            )
        else:
            texts = (
                "|".join(map(str, cell)) if isinstance(cell, list | tuple | set) else str(cell)
                for cell in cells
            )
            kept = [None if missing else text for text, missing in zip(texts, cells.isna(), strict=True)]
            columns.append(pl.Series(str(title), kept, pl.String))
    return pl.DataFrame(columns)


def _entry(name: str, frame: Any) -> Entry:
    if not isinstance(frame, pl.DataFrame):
        if not hasattr(frame, "iloc") or frame.ndim != 2:
            raise DataError(f"{name}: it must be a path or a DataFrame, and is a {type(frame).__name__}.")
        frame = _from_pandas(frame)
    frame = frame.with_columns(
        cs.float().fill_nan(None),
        cs.duration().dt.total_microseconds() / 1e6,
        cs.by_dtype(pl.List(pl.String)).list.join("|"),
    )
    frame.write_parquet(stream := io.BytesIO(), compression="lz4")
    content = stream.getvalue()
    return Entry(
        name, len(content), partial(io.BytesIO, content), f"{name}|{hashlib.sha256(content).hexdigest()}"
    )


def table_entry(frame: Tabular, place: int = 0, name: str = "labels") -> Entry:
    """For a table of labels that has this ``place`` among several."""
    return _entry(f"{name} {place + 1}" if place else name, frame)


def _channel_names(count: int) -> list[str]:
    if count not in _AXES:
        return [f"channel_{i + 1}" for i in range(count)]
    return [sensor + axis for sensor in _AXES[count] for axis in "xyz"]


def _array_frame(name: str, array: Any, rate: float | None, channels: Sequence[str] | None) -> pl.DataFrame:
    values = np.asarray(array.detach().cpu().float() if hasattr(array, "detach") else array)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise DataError(
            f"{name}: it holds {values.dtype} in the shape {list(values.shape)}, but must be numbers in "
            "the shape [samples, channels]. Give several recordings as a mapping from their names."
        )
    if not rate:
        raise DataError(f"{name}: an array has no times, so give its samples a second as rate=...")
    names = list(channels or _channel_names(values.shape[1]))
    if len(names) != values.shape[1] or len(values) <= min(values.shape[1], 32):
        raise DataError(
            f"{name}: it has the shape {list(values.shape)}, but must be [samples, channels]"
            + (f", for {', '.join(names[:12])}." if channels else ".")
            + " Transpose it, or name its columns with channels=..."
        )
    times = pl.Series("time (s)", np.arange(len(values)) / rate)
    return pl.DataFrame(values.astype(np.float32), names, orient="row").insert_column(0, times)


def in_memory(recordings: Recordings, rate: float | None, channels: Sequence[str] | None) -> dict[str, Input]:
    """By name. An array has that ``rate`` and those ``channels``."""
    if isinstance(recordings, Corpus):
        recordings = {
            name: replace(one, subject=recordings.groups[name]) for name, one in recordings.recordings.items()
        }
    elif isinstance(recordings, list | tuple):
        recordings = dict(enumerate(recordings))
    elif not isinstance(recordings, Mapping):
        recordings = {recordings.name if isinstance(recordings, Recording) else "recording": recordings}
    if not recordings:
        raise DataError("There are no recordings.")
    inputs, guessed = dict[str, Input](), list[str]()
    for name, one in ((str(name), one) for name, one in recordings.items()):
        if isinstance(one, Recording | str | PathLike):
            inputs[name] = one if isinstance(one, Recording) else [file_entry(one)]
            continue
        if not hasattr(one, "columns"):
            one = _array_frame(name, one, rate, channels)
            guessed = one.columns[1:] if not channels and one.width - 1 in _AXES else guessed
        inputs[name] = [_entry(name, one)]
    if guessed:
        log.warning(
            "Warning: the arrays' columns are taken for the axes %s. If not, name them with channels=...",
            ", ".join(guessed),
        )
    return inputs
