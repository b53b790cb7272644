"""The ``model`` keys of the papers' classical models. Times are in seconds."""

from dataclasses import dataclass, field
from typing import Any

from torch_wsar.options.checks import above_zero, one_of


@dataclass
class ARHMMOptions:
    """The first are the arguments of ``ARHMMMIL`` and ``fit_bags``."""

    kind: str = "arhmm"
    max_rate: float | None = 50.0
    states: int = 30
    order: int = 5
    independent: bool = False
    blur: float = 0.1
    level: float = 0.1
    evidence: float = 0.2
    iterations: int = 3
    restarts: int = 2
    beta: float = 0.9
    zeta: float = 0.9
    max_bags: int | None = 300  #: Each activity's positive bags for EM, and as many negative ones.
    discriminative_steps: int = 0  #: Of ``fit_bag_labels`` after EM, on all the bags.
    members: int = 1  #: Models for each activity, from their own starts and bags, which are averaged.

    def __post_init__(self) -> None:
        above_zero("model.", self, "members")


@dataclass
class MiSVMOptions:
    kind: str = "mi_svm"
    max_rate: float | None = 50.0
    window: float = 1.0
    max_bags: int | None = None
    C: float = 1.0
    gamma: Any = "scale"


@dataclass
class MiGraphOptions(MiSVMOptions):
    kind: str = "mi_graph"
    stretch: float | None = None  #: What it judges at once; by default as much as the usual bag.


@dataclass
class DPMILOptions:
    kind: str = "dpmil"
    max_rate: float | None = 50.0
    window: float = 1.0
    max_bags: int | None = None
    components: int = 10


@dataclass
class MixtureOptions:
    kind: str = "mixture"
    max_rate: float | None = 12.5
    method: str = "viterbi"
    states: int = 10
    covariance: str = "full"
    iterations: int = 20

    def __post_init__(self) -> None:
        one_of("model.method", self.method, ("viterbi", "baum_welch", "gibbs"))


@dataclass
class SegmentingOptions(MixtureOptions):
    kind: str = "rest_cycle_rest"
    rest_states: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        above_zero("model.", self, "rest_states")


@dataclass
class CommonestOptions:
    kind: str = "commonest"
    max_rate: float | None = 15.0


@dataclass
class ForestOptions(CommonestOptions):
    kind: str = "forest"
    window: float = 4.0


@dataclass
class PerceptronOptions(ForestOptions):
    kind: str = "perceptron"
    epochs: int = 20


@dataclass
class ClusterOptions:
    kind: str = "cluster"
    max_rate: float | None = 10.0
    seconds: float = 120.0  #: Of each recording's middle that is used.
    #: So many repetitions of that are kept, resampled to one frame for each state, so that neither tempo nor
    #: rest tells recordings apart. None keeps it as it is.
    laps: int | None = 4
    rectify: bool = False  #: Use each channel's size without its sign.
    #: The channels that change sign on the other wrist. None tries each axis, and keeps one that helps.
    mirror: list[str] | None = None
    states: int = 4
    cyclic: bool = True
    advance: float = 0.95  #: The prior chance of moving on. Near 1, every recording has to go round.
    #: The mean Dirichlet weight of a transition. A weak one lets one cluster's states hold several exercises.
    stiffness: float = 500.0
    runs: int = 10  #: Independent chains. The most probable is kept, and ``ami`` is the mean over all.
    rounds: int = 10
    sweeps: int = 5
    #: The fields of ``GaussianPrior``. At a ``weight`` of 1, each person's version gets its own cluster.
    prior: dict[str, Any] = field(
        default_factory=lambda: {
            "covariance": "full",
            "variance": 0.08,
            "strength": 6.0,
            "mean_strength": 0.3,
            "weight": 0.2,
        }
    )
    partition: dict[str, Any] = field(
        default_factory=lambda: {"clusters": None, "concentration": 1.0, "discount": 0.0}
    )

    def __post_init__(self) -> None:
        if not 0 < self.advance < 1:
            raise ValueError(f"model.advance must be between 0 and 1, not {self.advance}.")


@dataclass
class SensorOptions:
    kind: str = "???"
    max_rate: float | None = 50.0
    sensors: Any = None  #: Found from channel names; or acc+gyro; or {acc: [ax, ay, az], ...}.
    window: float = 1.0
    overlap: float = 0.5
    context: float = 0.0  #: The seconds around each window that further features describe.
    ignore_stuck: bool = True  #: Take a sensor that holds one value through a window as missing.


@dataclass
class DiscriminantOptions(SensorOptions):
    kind: str = "discriminant"
    context: float = 4.0
    shrinkage: float = 0.1


@dataclass
class WrapperOptions(SensorOptions):
    kind: str = "mi_wrapper"
    method: str = "mi_wrapper"
    pooling: str = "mean"
    learner: Any = "${learner}"

    def __post_init__(self) -> None:
        one_of("model.method", self.method, ("simple_mi", "mi_wrapper", "concatenate"))
