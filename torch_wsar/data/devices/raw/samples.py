"""What each reader of a device's own file returns."""

import importlib
from types import ModuleType
from typing import NamedTuple

from torch_wsar.arrays import Array
from torch_wsar.data.problems import DataError

ACCELERATION = ["acc_x", "acc_y", "acc_z"]


class Samples(NamedTuple):
    times: Array  #: Seconds since 1970 on the device's own clock, or from the start if it is not ``dated``.
    values: Array
    channels: list[str]
    east: float | None = None  #: The seconds by which that clock is ahead of UTC, if the file says.
    dated: bool = True
    time_of_day: float = 0.0  #: Of the start, if it is not dated.
    idle_until: float | None = None  #: If the device was still idle when its file ended.


def needed(name: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise DataError(
            f'{name}: reading it needs {package}. In the torch_wsar folder, run: pip install ".[devices]"'
        ) from None
