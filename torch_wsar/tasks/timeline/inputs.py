"""The channels that a timeline's encoder is given besides the signal's, and how all vary in training."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

from torch_wsar.data.signals.windows import RAW_RATE, sensor_columns
from torch_wsar.lightning import Augmentation
from torch_wsar.nn import Magnitudes
from torch_wsar.tasks.core.augment import Augment
from torch_wsar.tasks.core.logarithms import Logarithms
from torch_wsar.tasks.core.schema import Schema

# Where model.augment leaves them open: the degrees that raw signals turn, and the shift of one slower
# channel. Many channels give away whose day it is unless their shifts grow with the root of their number.
_ROTATION, _OFFSET, _MOST_OFFSET = 10.0, 0.07, 1.0
_BRIEF_ROWS = 25


def has_brief_bouts(schema: Schema) -> bool:
    """Whether a bout is only a few slow rows, so that its edges are often a row off."""
    rows = statistics.median(schema.settings["durations"]) * schema.rate
    return bool(schema.rate < RAW_RATE and rows < _BRIEF_ROWS)


def _augment(given: Mapping[str, Any] | None, schema: Schema, added: int = 0) -> dict[str, Any]:
    """Each ``added`` channel is a second look at one of the signal's, which the shift has to hide too."""
    if schema.rate >= RAW_RATE:
        usual = {"rotation": _ROTATION}
    else:
        channels = len(schema.channels)
        offset = min(_OFFSET * math.sqrt(channels), _MOST_OFFSET)
        usual = {"offset": offset * math.sqrt(1 + added / channels)}
    return {key: usual.get(key, 0.0) if value is None else value for key, value in (given or {}).items()}


def input_options(schema: Schema, augment: Mapping[str, Any] | None, logarithms: bool) -> dict[str, Any]:
    """``augment`` and ``more_channels``, for :class:`NeuralTask`."""
    channels, sensors = len(schema.channels), schema.settings["magnitudes"]
    amounts = schema.settings.get("logarithms")  # Older checkpoints lack them.
    if logarithms and amounts:
        filled = _augment(augment, schema, len(amounts["columns"]))
        after = {key: filled.pop(key, 0.0) for key in ("gain", "offset")}
        return {"augment": filled, "more_channels": Logarithms(channels, **amounts, **after)}
    magnitudes = Magnitudes(**sensors) if sensors else None
    return {"augment": _augment(augment, schema), "more_channels": magnitudes}


def augmentation_of(augment: Augment, schema: Schema) -> Augmentation:
    if not set(augment.mirror) <= set(schema.channels):
        raise ValueError(
            f"model.augment.mirror is {list(augment.mirror)}, but the channels are {schema.channels}."
        )
    sensors, mirror = sensor_columns(tuple(schema.channels)), list(map(schema.channels.index, augment.mirror))
    amounts = augment.rotation, augment.gain, augment.offset, augment.stretch
    return Augmentation(*amounts, sensors, mirror, schema.mean, schema.std)
