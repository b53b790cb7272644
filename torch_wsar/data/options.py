"""The choices that settle an ambiguous file."""

import codecs
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from torch_wsar.data.problems import DataError

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class ReadOptions:
    """Each is also a key under ``data`` on the command line. None means "work it out"."""

    rate: float | None = None  #: Samples a second, for a file with no time column.
    time_column: str | None = None  #: Its name, or ``"none"`` if there is none.
    time_unit: str | None = None  #: Of numeric times: ns, us, ms, s, min or h.
    date_order: str | None = None  #: ``"dmy"`` or ``"mdy"``.
    timezone: str | None = None  #: Of dates written without one, such as ``"Europe/Berlin"``.
    encoding: str | None = None
    decimal: str | None = None  #: ``"."`` or ``","``.
    taps: str | None = None  #: ``"every"`` if each occurrence has one tap, or ``"some"``.
    exact: str | None = None  #: The same for exact stretches.

    def __post_init__(self) -> None:
        for name, allowed in (
            ("time_unit", tuple(SECONDS_IN)),
            ("date_order", ("dmy", "mdy")),
            ("decimal", (".", ",")),
            ("taps", ("every", "some")),
            ("exact", ("every", "some")),
        ):
            if getattr(self, name) not in (None, *allowed):
                raise DataError(f"data.{name} is {getattr(self, name)!r}, but must be one of {allowed}.")
        if self.rate is not None and not (isinstance(self.rate, int | float) and self.rate > 0):
            raise DataError(f"data.rate is {self.rate!r}, but must be a positive number of samples a second.")
        try:
            ZoneInfo(self.timezone or "UTC")
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise DataError(
                f"data.timezone is {self.timezone!r}, but must be a name such as Europe/Berlin."
            ) from None
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise DataError(
                f"data.encoding is {self.encoding!r}, but must be a name such as cp1252."
            ) from None
