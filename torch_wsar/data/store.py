"""Arrays on disk that are opened only when used, and keep no file open."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.writing import naming

# An array of up to this many bytes is read, and a larger one is mapped.
_READ_WHOLE = 1 << 18
# So many stay in memory after use. The pages of the rest are given back, which keeps a process small.
_KEPT = 16


class ArrayFile(NamedTuple):
    path: str
    dtype: str
    shape: tuple[int, ...]
    size: int  #: Of the file, whose header comes first.


class Stored(NamedTuple):
    about: Any
    arrays: dict[str, ArrayFile]


def _bytes_of(file: ArrayFile) -> Array:
    if file.size <= _READ_WHOLE:
        return np.fromfile(file.path, np.uint8)
    import torch  # Its maps close their file, where NumPy's hold it open.

    return torch.from_file(file.path, shared=False, size=file.size, dtype=torch.uint8, device="cpu").numpy()


@lru_cache(maxsize=_KEPT)
def load_array(file: ArrayFile) -> Array:
    """It is read-only."""
    if not os.path.exists(file.path):
        raise DataError(
            f"{file.path} is gone. Was it deleted, or is it on a disk that only one machine sees?"
        )
    header = file.size - math.prod(file.shape) * np.dtype(file.dtype).itemsize
    array = _bytes_of(file)[header:].view(file.dtype).reshape(file.shape)
    array.flags.writeable = False
    return array


def open_entry(home: Path) -> Stored | None:
    """None if it is missing, or if a file in it has been lost or cut short."""
    try:
        written = json.loads((home / "about.json").read_text(encoding="utf-8"))
        arrays = {
            name: ArrayFile(str(home.absolute() / f"{name}.npy"), dtype, tuple(shape), size)
            for name, (dtype, shape, size) in written["arrays"].items()
        }
        whole = all(os.path.getsize(file.path) == file.size for file in arrays.values())
    except (FileNotFoundError, ValueError):
        return None
    return Stored(written["about"], arrays) if whole else None


def save_entry(home: Path, about: Any, arrays: Mapping[str, Array]) -> Stored:
    """The folder appears whole or not at all. It follows the umask, so colleagues can share it."""
    draft, layouts = home.with_name(f".{uuid.uuid4().hex}"), {}
    try:
        with naming(home):
            draft.mkdir(parents=True)
            for name, array in arrays.items():
                np.save(draft / f"{name}.npy", np.ascontiguousarray(array))
                layouts[name] = array.dtype.str, array.shape, (draft / f"{name}.npy").stat().st_size
            content = json.dumps({"about": about, "arrays": layouts}, default=np.generic.item)
            (draft / "about.json").write_text(content, encoding="utf-8")
        if home.exists() and open_entry(home) is None:
            shutil.rmtree(home, ignore_errors=True)
        try:
            draft.rename(home)
        except OSError:
            if not home.exists():  # Otherwise another process got there first.
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    stored = open_entry(home)
    if stored is None:
        raise DataError(f"{home} is damaged, and cannot be replaced. Delete it.")
    return stored
