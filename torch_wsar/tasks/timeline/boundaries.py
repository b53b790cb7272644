"""Where the bouts that a log lists, or that taps fall in, start and end: points of the posterior."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torch_wsar.data import Label
from torch_wsar.data.corpus import runs
from torch_wsar.kernels.jit import Array
from torch_wsar.nn import Timeline
from torch_wsar.tasks.core.predictions import Correction

# Draws from the posterior, which leave a 5% point within about 1% of its level; and the most frames of
# draws that are held at once.
_DRAWS, _FRAMES_AT_ONCE = 400, 4_000_000


def _draws(timeline: Timeline, frames: int) -> Iterator[Array]:
    generator, size = torch.Generator().manual_seed(0), max(1, _FRAMES_AT_ONCE // frames)
    for done in range(0, _DRAWS, size):
        yield from timeline.sample(min(size, _DRAWS - done), generator)[:, 0].numpy(force=True)


def _bouts(path: Array) -> Array:
    """``[bouts, 2]`` the first frame of each, and the frame after it."""
    edges = np.flatnonzero(np.diff(path, prepend=-1, append=-1))
    return np.stack([edges[:-1], edges[1:]], 1)[path[edges[:-1]] > 0]


def _nearest(path: Array, frame: float, wanted: int) -> Array:
    """The bout of this class that holds the frame, or lies nearest."""
    bouts = runs(path == wanted)
    if not len(bouts):
        return np.full(2, round(frame))
    return np.asarray(bouts[np.maximum(bouts[:, 0] - frame, frame - bouts[:, 1]).argmin()])


def find_boundaries(
    timeline: Timeline, edges: Array, log: Sequence[Label], taps: Sequence[tuple[Label, int]], blur: float
) -> list[Correction]:
    """A start and an end for each entry of the log, and then for each tap, which comes with its class.

    ``edges`` has the time at which each frame begins, and at which the last one ends. The posterior
    does not know that the encoder can misplace an edge, so the intervals also allow for ``blur`` frames.
    """
    labels = [*log, *(tap for tap, _ in taps)]
    if not labels:
        return []
    places = [(float(np.interp(tap.start, edges, np.arange(len(edges)))), wanted) for tap, wanted in taps]
    drawn = []
    for path in _draws(timeline, len(edges)):
        logged = list(_bouts(path)) if log else []
        drawn.append([*logged, *(_nearest(path, *place) for place in places)])
    middle, low, high = np.quantile(np.array(drawn), [0.5, 0.05, 0.95], 0, method="nearest")
    frames = np.stack([middle, middle - np.hypot(middle - low, blur), middle + np.hypot(high - middle, blur)])
    points = edges[frames.round().astype(int).clip(0, len(edges) - 1)]
    return [
        Correction(label._replace(kind=kind), *points[:, i, side].tolist())
        for i, label in enumerate(labels)
        for side, kind in enumerate(("start", "end"))
    ]
