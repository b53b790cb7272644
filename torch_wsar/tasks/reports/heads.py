"""The head for one reported activity, with defaults that follow from the labels' own spacing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_wsar.nn import (
    FreeDurations,
    NestedSegments,
    QuadraticDurations,
    Reporter,
    SemiCRF,
)
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.noises import FIRST_REPORTED, make_noise

_DEFAULT = shipped_defaults("model/reports")
#: Frames in the usual wait between events, and in the usual span.
_FRAMES_PER_EVENT, _FRAMES_PER_SPAN = 8, 60
_LONGEST_TABLE = 720


def usual_frame_rate(
    activities: Mapping[str, Mapping[str, Any]], per_event: int = _FRAMES_PER_EVENT
) -> float:
    return float(
        max(
            (per_event if "event" in own["kinds"] else _FRAMES_PER_SPAN) / own["usual"]
            for own in activities.values()
        )
    )


@dataclass(frozen=True)
class HeadOptions:
    """Times are in seconds; None lets the labels decide. docs/reports.md describes each."""

    noise: str = _DEFAULT["noise"]
    noise_scale: float | None = _DEFAULT["noise_scale"]
    learn_bias: bool = _DEFAULT["learn_bias"]
    max_offset: float | None = _DEFAULT["max_offset"]
    miss: bool = _DEFAULT["miss"]
    spurious: float = _DEFAULT["spurious"]
    durations: str = _DEFAULT["durations"]
    longest: float | None = _DEFAULT["longest"]
    cap: int = _DEFAULT["cap"]
    open_ends: bool = _DEFAULT["open_ends"]
    boundaries: bool = _DEFAULT["boundaries"]

    def __post_init__(self) -> None:
        if self.durations not in ("free", "quadratic"):
            raise ValueError(f"model.durations must be free or quadratic, not {self.durations!r}.")

    def _scale(self, measured: Mapping[str, Any], step: float) -> float:
        return self.noise_scale or max(
            step, measured["usual"] * (0.3 if "event" in measured["kinds"] else 0.1)
        )

    def reach(self, measured: Mapping[str, Any], step: float) -> float:
        """The seconds within which a report can be matched."""
        return self.max_offset or self._scale(measured, step) * (4 if "event" in measured["kinds"] else 10)

    def build(self, features: int, measured: Mapping[str, Any], step: float) -> SemiCRF | NestedSegments:
        events = "event" in measured["kinds"]
        scale = self._scale(measured, step)
        reach = self.reach(measured, step)
        reporters = {
            kind: Reporter(
                make_noise(self.noise, kind, scale, step, self.learn_bias),
                FIRST_REPORTED if self.miss else 1.0,
                self.spurious,
                reach,
            )
            for kind in measured["kinds"]
        }
        seconds = self.longest or (
            3.5 * measured["usual"] if events else min(1.25 * measured["longest"], _LONGEST_TABLE * step)
        )
        # A wait of ``longest`` itself already ends a bout.
        table = (FreeDurations if self.durations == "free" else QuadraticDurations)(
            max(2, round(seconds / step) - events)
        )
        return (
            NestedSegments(features, table, **reporters, cap=self.cap)
            if events
            else SemiCRF(features, table, **reporters, open_ends=self.open_ends, boundaries=self.boundaries)
        )
