"""The choices that settle an ambiguous file."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.cells import name_key

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
#: What ``columns`` can make of a column in a table of labels, and in a recording.
LABEL_ROLES = (
    "recording",
    "group",
    "label",
    "start",
    "end",
    "duration",
    "time",
    "date",
    "end_date",
    "kind",
    "marked",
    "repetitions",
    "proportion",
)
_ROLES = (*LABEL_ROLES, "subject", "channel", "ignore")


@dataclass(frozen=True)
class ReadOptions:
    """Each is also a key under ``data`` on the command line. None means "work it out"."""

    rate: float | None = None  #: Samples a second, for a file with no time column.
    time_column: str | None = None  #: Its name, or ``"none"`` if there is none.
    time_unit: str | None = None  #: Of numeric times: ns, us, ms, s, min, h, or day for a spreadsheet's.
    date_order: str | None = None  #: ``"dmy"`` or ``"mdy"``.
    timezone: str | None = None  #: Of dates written without one, such as ``"Europe/Berlin"``.
    encoding: str | None = None
    decimal: str | None = None  #: ``"."`` or ``","``.
    taps: str | None = None  #: ``"every"`` if each occurrence has one tap, or ``"some"``.
    exact: str | None = None  #: The same for exact stretches.
    columns: Mapping[str, str] | None = None  #: The role of any column, such as ``{"Behaviour": "label"}``.
    missing: Sequence[str | float] | None = None  #: Further ways in which a missing value is written.
    stretches: str | None = None  #: What a table of starts and ends holds: bags, reports or exact.
    label_times: str | None = None  #: Whether a label's 00:10:00 is ``"elapsed"``, or on the ``"clock"``.
    nonwear: str | None = (
        None  #: ``"missing"`` leaves out time in which a device was not worn; or ``"keep"``.
    )
    idle: str | None = None  #: ``"hold"`` fills an accelerometer's gaps with the sample before; or ``"gap"``.

    def role_of(self, title: str) -> str | None:
        roles = {name_key(str(column)): role for column, role in (self.columns or {}).items()}
        return roles.get(name_key(title))

    @property
    def missing_marks(self) -> list[str]:
        marks = [self.missing] if isinstance(self.missing, str | int | float) else self.missing or []
        return [str(mark).lower() for mark in marks]

    def __post_init__(self) -> None:
        for name, allowed in (
            ("time_unit", (*SECONDS_IN, "day")),
            ("date_order", ("dmy", "mdy")),
            ("decimal", (".", ",")),
            ("taps", ("every", "some")),
            ("exact", ("every", "some")),
            ("stretches", ("bags", "reports", "exact")),
            ("label_times", ("elapsed", "clock")),
            ("nonwear", ("missing", "keep")),
            ("idle", ("hold", "gap")),
        ):
            if getattr(self, name) not in (None, *allowed):
                raise DataError(f"data.{name} is {getattr(self, name)!r}, but must be one of {allowed}.")
        roles = self.columns.values() if isinstance(self.columns, Mapping) else [None]
        if self.columns is not None and not all(role in _ROLES for role in roles):
            raise DataError(
                f"data.columns is {self.columns!r}, but must give columns their roles, as in "
                f"data.columns='{{Behaviour:label}}'. The roles are {', '.join(_ROLES)}."
            )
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
