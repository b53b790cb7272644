"""Refuse a value of the right type that makes no sense."""

from collections.abc import Sequence
from typing import Any


def one_of(key: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{key} is {value!r}, but must be {' or '.join(map(str, choices))}.")


def above_zero(prefix: str, options: object, *keys: str) -> None:
    """None passes."""
    for key in keys:
        if (value := getattr(options, key)) is not None and not value > 0:
            raise ValueError(f"{prefix}{key} is {value!r}, but must be above zero.")


def not_negative(prefix: str, options: object, *keys: str) -> None:
    for key in keys:
        if (value := getattr(options, key)) is not None and not value >= 0:
            raise ValueError(f"{prefix}{key} is {value!r}, but cannot be negative.")
