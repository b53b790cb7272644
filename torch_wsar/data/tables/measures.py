"""The units of measure that a column's title may state."""

import math
import re

from torch_wsar.data.tables.cells import bracket

#: One g in each unit of acceleration.
GRAVITIES = {1.0: "g", 9.80665: "m/s²", 1000.0: "mg"}
# Each spelling, its quantity, and its size. The square may have been lost in decoding.
_UNITS = (
    (r"g|g-?force", "acceleration", 9.80665),
    (r"mg|milli-?g", "acceleration", 9.80665e-3),
    (r"m/s(?:ec)?\^?[2\ufffd]|m/s/s|m ?s\^?[-−]2", "acceleration", 1.0),
    (r"rad(?:ians)?/s(?:ec)?", "turning", 1.0),
    (r"(?:deg(?:rees)?|[°\ufffd])/s(?:ec)?|dps", "turning", math.pi / 180),
    (r"mdps", "turning", math.pi / 180e3),
    (r"rad(?:ians)?", "angle", 1.0),
    (r"deg(?:rees)?|°", "angle", math.pi / 180),
    (r"[uμ]t", "field", 1.0),
    (r"gauss", "field", 100.0),
    (r"v", "voltage", 1.0),
    (r"mv", "voltage", 1e-3),
    (r"[uμ]v", "voltage", 1e-6),
    (r"m", "length", 1.0),
    (r"cm", "length", 1e-2),
    (r"mm", "length", 1e-3),
    (r"pa", "pressure", 1.0),
    (r"hpa|mbar", "pressure", 100.0),
    (r"kpa", "pressure", 1e3),
)


def stated_unit(title: str) -> tuple[str, float] | None:
    """Its quantity, and its size."""
    unit = bracket(title)
    return next(((quantity, size) for form, quantity, size in _UNITS if re.fullmatch(form, unit)), None)


def conversion(title: str, wanted: str) -> float:
    """The factor from one title's unit to the other's; 1 unless both state one of the same quantity."""
    ours, theirs = (stated_unit(title), stated_unit(wanted)) if title != wanted else (None, None)
    return ours[1] / theirs[1] if ours and theirs and ours[0] == theirs[0] else 1.0
