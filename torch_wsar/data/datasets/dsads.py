"""UCI's Daily and Sports Activities (Barshan and Altun; CC BY 4.0)."""

from collections import defaultdict

import numpy as np

from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.datasets.published import choose, matching, read_matrix
from torch_wsar.data.recording import Recording

_RATE = 25
_POSITIONS = ("torso", "right_arm", "left_arm", "right_leg", "left_leg")
_CHANNELS = [f"{sensor}_{axis}" for sensor in ("acc", "gyro", "mag") for axis in "xyz"]
_NAMES = (
    "sitting",
    "standing",
    "lying on back",
    "lying on side",
    "upstairs",
    "downstairs",
    "standing in a lift",
    "moving in a lift",
    "walking",
    "treadmill, flat",
    "treadmill, inclined",
    "running",
    "stepper",
    "cross trainer",
    "cycling",
    "cycling upright",
    "rowing",
    "jumping",
    "basketball",
)


def read_dsads(root: str, position: str = "torso", participant: int | None = None) -> Corpus:
    """One recording for each activity and subject, joined from its 5 s pieces; a missing piece is a gap.

    With ``position="all"``, each channel's name begins with its position.
    """
    first, channels = choose("position", position, (*_POSITIONS, "all")) * len(_CHANNELS), _CHANNELS
    if position == "all":
        first, channels = 0, [f"{place}_{channel}" for place in _POSITIONS for channel in _CHANNELS]
    pieces = defaultdict(list)
    person = r"\d+" if participant is None else str(participant)
    for match, entry in matching(
        root, rf"a(0[1-9]|1\d)/p({person})/s(\d+)\.txt", f"data/a01/p{participant or 1}/s01.txt"
    ):
        pieces[match[1], match[2]].append(
            (int(match[3]), read_matrix(entry, 45)[:, first : first + len(channels)])
        )
    recordings, groups, labels = {}, {}, []
    for (activity, subject), own in pieces.items():
        name, own = f"a{activity}_p{subject}", sorted(own, key=lambda piece: piece[0])
        times = np.concatenate(
            [5.0 * (number - 1) + np.arange(len(values)) / _RATE for number, values in own]
        )
        recordings[name] = Recording(
            times, np.concatenate([values for _, values in own]).astype(np.float32), channels, name
        )
        groups[name] = subject
        labels.append(Label(name, (_NAMES[int(activity) - 1],)))
    return Corpus("sets", recordings, groups, labels)
