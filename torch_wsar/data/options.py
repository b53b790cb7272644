"""The choices that settle an ambiguous file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from torch_wsar.data.problems import DataError
from torch_wsar.data.tables.cells import columns_named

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
_ROLES = (*LABEL_ROLES, "subject", "sensor", "channel", "ignore")
#: As a unit of time: a count of the recording's rows, or of the frames that it numbers.
COUNTED = ("frames", "samples")


@dataclass(frozen=True)
class ReadOptions:
    """Each is also a key under ``data`` on the command line. None means "work it out"."""

    rate: float | None = None  #: Samples a second, for a file with no time column.
    time_column: str | None = None  #: Its name, or ``"none"`` if there is none.
    #: Of numeric times: ns, us, ms, s, min, h, frames, samples, or day for a spreadsheet's.
    time_unit: str | None = None
    date_order: str | None = None  #: ``"dmy"`` or ``"mdy"``.
    timezone: str | None = None  #: Of dates written without one, such as ``"Europe/Berlin"``.
    encoding: str | None = None
    decimal: str | None = None  #: ``"."`` or ``","``.
    taps: str | None = None  #: ``"every"`` if each occurrence has one tap, or ``"some"``.
    exact: str | None = None  #: The same for exact stretches.
    columns: Mapping[str, str] | None = None  #: The role of any column, such as ``{"Behaviour": "label"}``.
    missing: Sequence[str | float] | None = None  #: Further ways in which a missing value is written.
    stretches: str | None = None  #: What a table of starts and ends holds: bags, reports or exact.
    #: Whether a label's times are ``"elapsed"``, on the ``"clock"``, or count the recording's ``"samples"``.
    label_times: str | None = None
    label_rate: float | None = None  #: The frames a second of a video in whose frames the labels count.
    #: Whether a night's date is that of its ``"evening"`` or its ``"morning"``.
    diary_date: str | None = None
    activity: str | None = None  #: The name for labels that have none, as in a diary with no such column.
    tiers: Sequence[str] | None = None  #: The tiers of ELAN's that hold the labels.
    #: ``"use"`` takes exported predictions as labels though nobody changed them.
    uncorrected: str | None = None
    #: ``"keep"`` takes time in which a device was not worn as data; by default it is ``"missing"``.
    nonwear: str | None = None
    idle: str | None = None  #: ``"hold"`` fills an accelerometer's gaps with the sample before; or ``"gap"``.
    #: A factor for all values, or for some sensors or channels. Their units are then taken to be right.
    scale: float | Mapping[str, float] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ReadOptions":
        known = [one.name for one in fields(cls)]
        if unknown := [key for key in options if key not in known]:
            raise DataError(f"data.{unknown[0]} is not a way of reading. They are: {', '.join(known)}.")
        return cls(**options)

    def roles(self, where: str, titles: Sequence[str]) -> dict[int, str]:
        """By column, from ``columns``. A column with no title goes by its number."""
        titles = [title or str(i + 1) for i, title in enumerate(titles)] if self.columns else []
        roles = dict[int, str]()
        for wanted, role in (self.columns or {}).items():
            found = columns_named(str(wanted), titles)
            if len(found) > 1 and role not in ("channel", "ignore"):
                meant = " or ".join(repr(titles[i]) for i in found)
                raise DataError(f"{where}: {wanted!r} could be the column {meant}. Give its whole name.")
            roles |= dict.fromkeys(found, role)
        return roles

    @property
    def tier_names(self) -> list[str]:
        return [
            str(tier) for tier in ([self.tiers] if isinstance(self.tiers, str | int) else self.tiers or [])
        ]

    @property
    def missing_marks(self) -> list[str]:
        marks = [self.missing] if isinstance(self.missing, str | int | float) else self.missing or []
        return [str(mark).lower() for mark in marks]

    def __post_init__(self) -> None:
        for name, allowed in (
            ("time_unit", (*SECONDS_IN, *COUNTED, "day")),
            ("date_order", ("dmy", "mdy")),
            ("decimal", (".", ",")),
            ("taps", ("every", "some")),
            ("exact", ("every", "some")),
            ("stretches", ("bags", "reports", "exact")),
            ("label_times", ("elapsed", "clock", *COUNTED)),
            ("diary_date", ("evening", "morning")),
            ("uncorrected", ("skip", "use")),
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
        for name, rate in (("rate", self.rate), ("label_rate", self.label_rate)):
            if rate is not None and not (isinstance(rate, int | float) and rate > 0):
                raise DataError(
                    f"data.{name} is {rate!r}, but must be a positive number of samples a second."
                )
        factors = self.scale.values() if isinstance(self.scale, Mapping) else [self.scale]
        if self.scale is not None and not all(
            isinstance(factor, int | float) and factor for factor in factors
        ):
            raise DataError(
                f"data.scale is {self.scale!r}, but must be a factor, or some as in '{{gyro:57.3}}'."
            )
        try:
            ZoneInfo(self.timezone or "UTC")
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise DataError(
                f"data.timezone is {self.timezone!r}, but must be a name such as Europe/Berlin."
            ) from None
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise DataError(
                f"data.encoding is {self.encoding!r}, but must be a name such as cp1252."
            ) from None
