"""What a counter says about one set, and where it finds the sets of a workout."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import pieces, runs
from torch_wsar.functional import Chain
from torch_wsar.nn import CycleCounter, Repeats
from torch_wsar.nn.counter import MOST_SLIP, Rings
from torch_wsar.nn.counter_evidence import LIKENESS, USUAL_PERIOD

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


def _is_long(rings: Rings, best: Repeats) -> bool:
    return len(best.repetitions) * rings.emissions.shape[1] > MOST_WORK


def _summed_laps(head: CycleCounter, readings: Iterable[Rings], label: Tensor, best: Repeats) -> Tensor:
    """The chance of each number of laps, as the mean over some readings of one set."""
    most = 2 * len(best.repetitions) + 4 * MOST_SLIP  # Room for a ring of half the period.
    return torch.cat([head.lap_log_probs(rings, label, most)[:, :-1] for rings in readings]).exp().mean(0)


def _sampled_sets(head: CycleCounter, rings: Rings, label: Tensor) -> tuple[Tensor, list[Repeats]]:
    """How often each number of laps is drawn, and the sets on those paths."""
    paths = head.structure(rings, label).sample(_SAMPLES, torch.Generator().manual_seed(0))
    found = head.repeats(paths[:, 0])
    counts = torch.tensor([len(one.repetitions) for one in found])
    return counts.bincount(minlength=int(counts.max()) + 1 + MOST_SLIP).to(rings.emissions), found


def _is_clear(rings: Rings, repeats: Repeats) -> bool:
    if len(repeats.repetitions) < 2:
        return False
    frames = torch.cat([torch.arange(*lap) for lap in repeats.repetitions])
    return bool(rings.verdicts.similarity[0, frames, :, LIKENESS].mean(0).max() >= _CLEAR)


def _with_count(head: CycleCounter, rings: Rings, label: Tensor, count: int) -> Repeats:
    """The best set of this many laps. It has none if they do not fit."""
    structure = head.structure(rings, label, repetitions=torch.tensor([count]), exact=True)
    return head.repeats(structure.best_path())[0]


def lap_chances(
    head: CycleCounter, rings: Rings, labels: Tensor, others: Iterable[Rings]
) -> tuple[Tensor, list[Repeats]]:
    """The chance of each number of laps; and the best set, followed by any that were drawn on the way."""
    (best,) = head.repeats(head.structure(rings, labels).best_path())
    if not _is_long(rings, best):
        return _summed_laps(head, [rings, *others], labels, best), [best]
    draws, sampled = _sampled_sets(head, rings, labels)
    return draws / _SAMPLES, [best, *sampled]


def tally(head: CycleCounter, rings: Rings, label: int, others: Iterable[Rings] = ()) -> Tally:
    """``others`` are further readings of the set, which have an equal say in its count."""
    labels = torch.tensor([label])
    laps, found = lap_chances(head, rings, labels, others)
    counts = head.count_probabilities(laps[None])[0]
    count = int(torch.where(laps > 0, counts, 0.0).argmax())
    repeats = next((one for one in found if len(one.repetitions) == count), None)
    if repeats is None:
        repeats = _with_count(head, rings, labels, count)
    if len(repeats.repetitions) != count:
        repeats = found[0]
    chances = {n: round(p, 4) for n, p in enumerate(counts.tolist()) if p >= 1e-3}
    return Tally(repeats, chances, _is_clear(rings, repeats))


def tally_known(head: CycleCounter, rings: Rings, label: int, count: int) -> Tally | None:
    """None if the count does not fit in the frames."""
    repeats = _with_count(head, rings, torch.tensor([label]), count)
    if len(repeats.repetitions) != count:
        return None
    return Tally(repeats, {count: 1.0}, _is_clear(rings, repeats))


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
