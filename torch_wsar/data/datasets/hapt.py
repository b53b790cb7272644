"""UCI's Human Activities and Postural Transitions (Reyes-Ortiz et al. 2015), cut into bags."""

from collections.abc import Sequence

import numpy as np

from torch_wsar.data.corpus import Corpus, Label, covered
from torch_wsar.data.datasets.published import matching, read_matrix
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording, Span

_RATE = 50
_NAMES = (
    "walking",
    "upstairs",
    "downstairs",
    "sitting",
    "standing",
    "lying",
    "stand to sit",
    "sit to stand",
    "sit to lie",
    "lie to sit",
    "stand to lie",
    "lie to stand",
)


def cut_into_bags(
    recording: Recording, truth: Sequence[Span], names: Sequence[str], seconds: float | None, rule: str
) -> list[Label]:
    """Label consecutive stretches from the truth, by ``"presence"`` or ``"majority"``.

    With no ``seconds`` the recording is one bag. A last piece under half a bag is dropped.
    """
    if rule not in ("presence", "majority"):
        raise DataError(f"data.rule is {rule!r}, but must be presence or majority.")
    rows = len(recording.times)
    size = rows if seconds is None else min(rows, max(1, round(seconds * recording.rate)))
    masks = {name: covered(truth, name, recording.times) for name in names}
    bags = []
    for first in range(0, rows - size // 2, size):
        last = min(rows, first + size)
        present = tuple(
            name
            for name, mask in masks.items()
            if mask[first:last].mean() > (0.5 if rule == "majority" else 0)
        )
        bags.append(
            Label(
                recording.name,
                present,
                recording.times[first],
                recording.times[last - 1] + 1 / recording.rate,
            )
        )
    return bags


def read_hapt(
    root: str,
    activities: Sequence[int] = (1, 2, 4, 6),
    bag_seconds: float | None = 4.0,
    rule: str = "majority",
) -> Corpus:
    """The accelerometer only. Unlabelled frames are negative for every activity."""
    if not set(activities) <= set(range(1, len(_NAMES) + 1)):
        raise DataError(f"data.activities is {list(activities)}, but HAPT's are numbered 1 to {len(_NAMES)}.")
    table = read_matrix(matching(root, r"labels\.txt", "RawData/labels.txt")[0][1], 5).astype(int)
    names = [_NAMES[activity - 1] for activity in activities]
    recordings, groups, labels, truth = {}, {}, [], {}
    for match, entry in matching(root, r"acc_(exp(\d+)_user(\d+))\.txt", "RawData/acc_exp01_user01.txt"):
        name, values = match[1], read_matrix(entry, 3).astype(np.float32)
        recordings[name] = Recording(
            np.arange(len(values)) / _RATE, values, ["acc_x", "acc_y", "acc_z"], name
        )
        groups[name] = match[3]
        # The publisher counts samples from 1, and includes the last.
        truth[name] = [
            Span((first - 1) / _RATE, last / _RATE, _NAMES[activity - 1])
            for _, _, activity, first, last in table[table[:, 0] == int(match[2])]
        ]
        labels += cut_into_bags(recordings[name], truth[name], names, bag_seconds, rule)
    return Corpus("bags", recordings, groups, labels, truth)
