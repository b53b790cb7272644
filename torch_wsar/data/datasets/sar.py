"""The sensor activity recognition set of Shoaib et al. (2014). Tested on fixtures only.

Under two header rows, five positions stand side by side, 14 columns apart: a time stamp, then the
accelerometer, linear acceleration, gyroscope and magnetometer. Column 70 is the activity.
"""

import numpy as np
import polars as pl

from torch_wsar.arrays import runs
from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.datasets.published import choose, matching
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.blocks import open_table
from torch_wsar.data.tables.cells import decimal_mark, to_numbers

_RATE, _STRIDE = 50, 14
_POSITIONS = ("left_pocket", "right_pocket", "wrist", "upper_arm", "belt")
_CHANNELS = [f"{sensor}_{axis}" for sensor in ("acc", "linear", "gyro", "mag") for axis in "xyz"]


def read_sar(root: str, position: str = "belt", participant: int | None = None) -> Corpus:
    """One recording for each run of an activity. The stamps are coarse, so the stated 50 Hz is used."""
    first = choose("position", position, _POSITIONS) * _STRIDE + 1
    person = r"\d+" if participant is None else str(participant)
    recordings, groups, labels = {}, {}, []
    for match, entry in matching(
        root, rf"Participant_({person})\.csv(?:\.gz)?", f"Participant_{participant or 1}.csv"
    ):
        layout, blocks = open_table(entry, None, [])
        if layout.width != len(_POSITIONS) * _STRIDE:
            raise DataError(
                f"{entry.name}: it has {layout.width} columns, but the publisher's has "
                f"{len(_POSITIONS) * _STRIDE}."
            )
        table = pl.concat(list(blocks)).filter(pl.nth(layout.width - 1).str.strip_chars() != "")
        decimal = decimal_mark(entry.name, table[:, first], None, layout.separator)
        values = np.stack(
            [to_numbers(table[:, first + c], decimal).to_numpy() for c in range(len(_CHANNELS))], 1
        ).astype(np.float32)
        # The published files misspell one activity in places.
        activities = (
            table[:, layout.width - 1]
            .str.strip_chars()
            .str.to_lowercase()
            .replace("upsatirs", "upstairs")
            .to_numpy()
        )
        for activity in sorted(set(activities)):
            for start, end in runs(activities == activity):
                if end - start > 1:
                    name = f"p{match[1]}_{activity}_{start}"
                    recordings[name] = Recording(
                        np.arange(start, end) / _RATE, values[start:end], _CHANNELS, name
                    )
                    groups[name] = match[1]
                    labels.append(Label(name, (activity,)))
    return Corpus("sets", recordings, groups, labels)
