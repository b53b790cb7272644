"""Bring what an earlier release stored up to the present format."""

from typing import Any

from torch_wsar.tasks.core.schema import reading_of


def migrate(stored: dict[str, Any]) -> dict[str, Any]:
    """From formats 1 to 9, which do not say whom they were trained on, nor how large their signals were."""
    config = stored.get("config", {})
    if config.get("model", {}).get("_target_") == "torch_wsar.tasks.TimelineTask":
        model = {key: value for key, value in config["model"].items() if key != "steady"}
        decoding = {"likeliest": False, "soft_edges": False, "bout_evidence": 0.0}
        stored = stored | {"config": config | {"model": model}, "settings": decoding | stored["settings"]}
    reading = reading_of(config.get("data", {}))
    return stored | {"reading": reading, "sizes": None, "peaks": None, "seen": None}
