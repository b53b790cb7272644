"""Bring what an earlier release stored up to the present format."""

from typing import Any

from torch_wsar.tasks.core.schema import reading_of


def migrate(stored: dict[str, Any]) -> dict[str, Any]:
    """From formats 1 to 9, which do not say whom they were trained on, nor how large their signals were."""
    reading = reading_of(stored.get("config", {}).get("data", {}))
    return stored | {"reading": reading, "sizes": None, "peaks": None, "seen": None}
