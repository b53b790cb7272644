"""How alike two lists of activities are."""

from collections.abc import Sequence

import numpy as np


def edits(found: Sequence[str], wanted: Sequence[str]) -> int:
    """The fewest insertions, deletions and changes that turn one into the other."""
    places, names = np.arange(len(wanted) + 1), np.array(wanted, str)
    row = places
    for name in found:
        row = np.minimum(row + 1, np.append(row[0] + 1, row[:-1] + (names != name)))
        row = np.minimum.accumulate(row - places) + places
    return int(row[-1])


def likeness(found: Sequence[str], wanted: Sequence[str]) -> float:
    return 1 - edits(found, wanted) / max(len(found), len(wanted), 1)
