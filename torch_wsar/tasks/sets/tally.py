"""What a counter says about one set, and where it finds the sets of a workout."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.data.corpus import runs
from torch_wsar.functional import Chain
from torch_wsar.nn import CycleCounter, Repeats
from torch_wsar.nn.counter import MOST_SLIP, Rings
from torch_wsar.nn.counter_evidence import LIKENESS, USUAL_PERIOD
from torch_wsar.tasks.core.neural import pieces

#: The program that counts takes frames times repetitions of work and memory. Beyond this product a set is
#: too long for it: its count is not trained on, and is predicted from this many sampled paths.
MOST_WORK, _SAMPLES = 400_000, 200
# A cycle is clear if its frames correlate this well, on average, with those a period away.
_CLEAR = 0.55
# In a workout a set must outweigh this many frames of rest, and a pause of as many does not end it.
_SET_COST = 2 * USUAL_PERIOD
# It is counted with this many frames on either side.
_MARGIN = round(2.5 * USUAL_PERIOD)


class Tally(NamedTuple):
    repeats: Repeats
    chances: dict[int, float]  #: Of each likely count.
    clear: bool


def _laps(head: CycleCounter, rings: Rings, label: Tensor) -> tuple[Tensor, list[Repeats]]:
    """The chance of each number of laps, and the sets on some paths, the best first."""
    free = head.structure(rings, label)
    found = head.repeats(free.best_path())
    if len(found[0].repetitions) * rings.emissions.shape[1] <= MOST_WORK:
        most = 2 * len(found[0].repetitions) + 4 * MOST_SLIP  # Room for a ring of half the period.
        return head.lap_log_probs(rings, label, most)[0, :-1].exp(), found
    found += head.repeats(free.sample(_SAMPLES, torch.Generator().manual_seed(0))[:, 0])
    counts = torch.tensor([len(one.repetitions) for one in found])
    return counts.bincount(minlength=int(counts.max()) + 1 + MOST_SLIP).to(rings.emissions), found


def _is_clear(rings: Rings, repeats: Repeats) -> bool:
    if len(repeats.repetitions) < 2:
        return False
    frames = torch.cat([torch.arange(*lap) for lap in repeats.repetitions])
    return bool(rings.verdicts.similarity[0, frames, :, LIKENESS].mean(0).max() >= _CLEAR)


def tally(head: CycleCounter, rings: Rings, label: int, known: int | None) -> Tally | None:
    """None if the ``known`` count does not fit in the frames."""
    labels, found, count = torch.tensor([label]), list[Repeats](), known
    chances = {} if known is None else {known: 1.0}
    if count is None:
        laps, found = _laps(head, rings, labels)
        counts = head.count_probabilities(laps[None])[0]
        chances = {n: round(p, 4) for n, p in enumerate(counts.tolist()) if p >= 1e-3}
        count = int(torch.where(laps > 0, counts, 0.0).argmax())
    repeats = next((one for one in found if len(one.repetitions) == count), None)
    if repeats is None:
        structure = head.structure(rings, labels, repetitions=torch.tensor([count]), exact=True)
        (repeats,) = head.repeats(structure.best_path())
    if len(repeats.repetitions) != count:
        return None
    return Tally(repeats, chances, _is_clear(rings, repeats))


def find_sets(logits: Tensor, classes: int, name: str) -> list[tuple[int, int]]:
    """The frames of each set in a workout, with some of the rest around it, from the network's logits."""
    named, in_set = logits[:, :classes].softmax(1), logits[:, classes, None].sigmoid()
    exercises = 2 * in_set - 1 + in_set * (named - named.amax(1, keepdim=True))
    emissions = torch.nn.functional.pad(exercises, (1, 0))  # State 0 is rest.
    starting = torch.nn.functional.pad(torch.full((classes,), -_SET_COST), (1, 0))
    transitions = starting.repeat(classes + 1, 1).fill_diagonal_(0)
    path = np.empty(len(logits), int)
    for low, first, last, high in pieces(len(logits), 50_000, 2000, f"Decoding {name}"):
        (best,) = Chain(emissions[None, low:high], transitions, initial=starting).best_path()
        path[first:last] = best[first - low : last - low]
    found = sorted(span for c in range(classes) for span in runs(path == c + 1).tolist())
    halfway = [0, *((one[1] + after[0]) // 2 for one, after in pairwise(found)), len(path)]
    return [
        (max(halfway[i], first - _MARGIN), min(halfway[i + 1], last + _MARGIN))
        for i, (first, last) in enumerate(found)
    ]
