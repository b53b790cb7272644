"""Cut training excerpts from a set, each with its own count."""

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.nn.hmm import passes_middle


def draw_excerpt(phases: Array, states: int, size: int, rng: np.random.Generator) -> tuple[int, int, int]:
    """A range of about ``size`` frames of a path round a cycle, and its repetitions (-1 if unclear).

    An excerpt that begins and ends inside the set holds whole laps, so that its count does not
    depend on where the network starts a repetition.
    """
    first = int(np.clip(rng.integers(-size // 4, len(phases) - size + size // 4), 0, len(phases) - size))
    last, entries = first + size, np.flatnonzero(np.diff(phases, prepend=-2))
    if phases[first] >= 0 and first > 0:
        first = entries[entries <= first][-1]
    if phases[last - 1] >= 0 and last < len(phases):
        in_phase = entries[phases[entries] == max(phases[first], 0)]
        ends = in_phase[(in_phase > first + size // 2) & (in_phase <= last)]
        if not len(ends):
            return first, last, -1
        last = ends[-1]
    path = phases[max(first - 1, 0) : last]
    return first, last, int(passes_middle(path[:-1], path[1:], states).sum())
