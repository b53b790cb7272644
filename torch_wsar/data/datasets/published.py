"""What the readers of published data sets share."""

import io
import re

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.sources import Entry, list_entries
from torch_wsar.data.tables.text import text_blocks


def matching(root: str, pattern: str, example: str) -> list[tuple[re.Match[str], Entry]]:
    """The files below ``root`` whose paths end in ``pattern``; there must be some."""
    found = [
        (match, entry)
        for entry in list_entries(root)
        if (match := re.search(rf"(?:^|/){pattern}$", entry.name, re.IGNORECASE))
    ]
    if not found:
        raise DataError(f"{root}: it holds no file like {example}.")
    return found


def read_text(entry: Entry) -> str:
    return "".join(text_blocks(entry.name, entry.blocks(), None, []))


def read_matrix(entry: Entry, columns: int) -> Array:
    """Plain rows of numbers."""
    text = re.sub(r"[,;\"]", " ", read_text(entry))
    try:
        values = np.loadtxt(io.StringIO(text), ndmin=2) if text.strip() else np.zeros((0, 0))
    except ValueError as error:
        raise DataError(f"{entry.name}: it is not the publisher's plain table of numbers ({error})") from None
    if values.shape[1] != columns:
        raise DataError(f"{entry.name}: it has {values.shape[1]} columns, but the publisher's has {columns}.")
    return values


def choose(option: str, value: str, allowed: tuple[str, ...]) -> int:
    if value not in allowed:
        raise DataError(f"data.{option} is {value!r}, but must be one of {', '.join(allowed)}.")
    return allowed.index(value)
