"""The ``model`` keys of the models with an encoder. Times are in seconds, and None lets the data decide."""

from dataclasses import dataclass, field
from typing import Any

from torch_wsar.options.checks import above_zero, not_negative, one_of

NOISES = ("normal", "student", "early", "late", "outward")


@dataclass
class AugmentOptions:
    """Each number is a standard deviation."""

    #: Degrees about each axis, as if the device sat differently. All sensors turn together.
    rotation: float | None = 0.0
    gain: float | None = 0.0  #: Of the log of the movement's size.
    stretch: float | None = 0.0  #: Of the log of the speed.
    offset: float | None = 0.0  #: Of each channel's level, in its own deviations.
    #: Of what is added to each of the encoder's inputs. A network that cannot tell one training
    #: movement from the next cannot overfit the errors in their labels.
    noise: float | None = 0.0
    #: Channels that change sign together when the device is worn on the other side.
    mirror: list[str] = field(default_factory=list)


@dataclass
class NetworkOptions:
    kind: str = "???"
    max_rate: float | None = 50.0  #: Faster recordings are resampled to this.
    front_end: str = "frames"  #: Or samples, for an encoder that takes them raw.
    frame_rate: float | None = None
    context: int = 0  #: The frames on either side of a training example that the encoder also sees.
    window: int | None = None  #: The inputs that the encoder takes at once, if that is fixed.
    augment: AugmentOptions = field(default_factory=AugmentOptions)

    def __post_init__(self) -> None:
        one_of("model.front_end", self.front_end, ("frames", "samples"))
        above_zero("model.", self, "max_rate", "frame_rate", "window")
        not_negative("model.", self, "context")


@dataclass
class ReporterOptions(NetworkOptions):
    """Of the two models that take reported times."""

    noise: str = "normal"
    noise_scale: float | None = None
    learn_bias: bool = False
    max_offset: float | None = None
    miss: bool = True
    open_ends: bool = True
    clock_offset: float | None = None  #: About how far a recording's labels may be off its clock.
    clock_drift: float = 0.0  #: And how fast that may change, in seconds an hour.

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("model.noise", self.noise, NOISES)
        not_negative("model.", self, "clock_offset", "clock_drift", "noise_scale", "max_offset")


@dataclass
class TimelineOptions(ReporterOptions):
    """docs/timeline.md explains them."""

    kind: str = "timeline"
    augment: AugmentOptions = field(default_factory=lambda: AugmentOptions(None, 0.1, 0.1, None))
    logarithms: bool = True
    crop: int = 40
    exclusive: bool | None = None
    stages: int = 3
    evidence: float | None = None
    background: float | None = None
    tap_error: float | None = None
    end_to_end: bool = False
    method: dict[str, Any] = field(default_factory=dict)


@dataclass
class ReportsOptions(ReporterOptions):
    """docs/reports.md explains them."""

    kind: str = "reports"
    context: int = 16
    augment: AugmentOptions = field(default_factory=lambda: AugmentOptions(0.0, 0.15, 0.08, 0.1))
    clock_offset: float | None = 0.0
    crop: int = 480
    spurious: float = 0.0
    durations: str = "free"
    longest: float | None = None
    cap: int = 3
    boundaries: bool = False
    l2: float = 0.0
    decoding: str = "marginal"
    calibrate: bool = False
    frame_weight: float | None = None
    tolerance: float | None = None
    picking: str = "count"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("model.durations", self.durations, ("free", "quadratic"))
        one_of("model.decoding", self.decoding, ("marginal", "joint"))
        one_of("model.picking", self.picking, ("count", "matches"))


@dataclass
class EventsOptions(ReportsOptions):
    kind: str = "events"
    augment: AugmentOptions = field(default_factory=lambda: AugmentOptions(None, 0.15, 0.15, 0.1, None))
    clock_offset: float | None = None
    crop: int = 240
    #: Slow channels, on which a logistic regression learns the reports: section 5.2 of Adams and Marlin.
    filter_channels: list[str] | None = None
    filter_augmentation: bool = True  #: The encoder sees only its verdict on them.
    filter_recall: float | None = 0.99  #: The share of reported frames on which events stay possible.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filter_recall is not None and not 0 < self.filter_recall <= 1:
            raise ValueError(f"model.filter_recall is {self.filter_recall}, but must be up to 1, or null.")
        if self.filter_channels is not None and self.front_end != "frames":
            raise ValueError("A filter needs model.front_end=frames.")


@dataclass
class BagsOptions(NetworkOptions):
    """docs/bags.md explains them."""

    kind: str = "bags"
    frame_rate: float | None = 5.0
    context: int = 15
    augment: AugmentOptions = field(default_factory=lambda: AugmentOptions(6.0, 0.1, 0.1))
    pooling: str = "chain"
    rule: str = "softmax"
    omega: float | None = None
    first_omega: float | None = 1.0
    sparsity: float = 0.3
    switch_cost: float = 2.0
    exclusive: bool = True
    calibrate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("model.pooling", self.pooling, ("chain", "attention", "smooth_attention"))


@dataclass
class CounterOptions(NetworkOptions):
    """docs/sets.md explains them."""

    kind: str = "counter"
    augment: AugmentOptions = field(default_factory=lambda: AugmentOptions(15.0, 0.2, 0.15, 0.05))
    states: int = 6
    use_repetitions: bool = True
    crop: int | None = 128  #: For sets without a count. Those with one are trained on whole.
    workout: bool | None = None
