"""The keys of ``wsar-train`` outside ``data``, ``encoder`` and ``model``. docs/commands.md explains them."""

from dataclasses import dataclass, field
from typing import Any

from torch_wsar.options.checks import above_zero, not_negative, one_of

SUPERVISIONS = ("weak", "naive", "full")


@dataclass(frozen=True)
class Optimisation:
    """The settings of the default optimiser."""

    learning_rate: float = 0.02
    structure_learning_rate: float = 0.03  #: For transitions, durations and noise, which are few and slow.
    weight_decay: float = 0.05
    seed: int = 0  #: Of a timeline's crops.


@dataclass
class TrainerOptions:
    """The first three follow the model and the amount of data, unless they are given."""

    epochs: int | None = None
    steps_per_epoch: int | None = None
    batch_frames: int | None = None  #: Over all processes.
    learning_rate: float = Optimisation.learning_rate
    structure_learning_rate: float = Optimisation.structure_learning_rate
    weight_decay: float = Optimisation.weight_decay
    encoder_weights: str | None = None
    encoder_learning_rate: float | None = None
    freeze_encoder: bool = False
    clip: float = 1.0
    validation: float = 0.0  #: The share of training groups kept back for early stopping.
    patience: int = 3
    workers: int = 0
    worker_start: str | None = None  #: fork or spawn
    threads: int | None = None  #: One for this library's small encoders; otherwise torch's own choice.
    progress: bool = True
    tensorboard: bool = False
    #: For Lightning's Trainer. Anything with a ``_target_`` is instantiated.
    lightning: dict[str, Any] = field(
        default_factory=lambda: {"accelerator": "cpu", "devices": 1, "precision": "32-true"}
    )

    def __post_init__(self) -> None:
        sizes = "epochs", "steps_per_epoch", "batch_frames", "patience", "encoder_learning_rate", "threads"
        above_zero("trainer.", self, *sizes)
        rates = "learning_rate", "structure_learning_rate", "weight_decay"
        not_negative("trainer.", self, *rates, "clip", "workers")
        if not 0 <= self.validation <= 0.5:
            raise ValueError(f"trainer.validation must be between 0 and 0.5, not {self.validation}.")


@dataclass
class TuneOptions:
    """Choose model options on inner folds of the training groups."""

    grid: dict[str, Any] = field(default_factory=dict)
    folds: int = 2
    metric: str = "bag_auc"


@dataclass
class ScoreOptions:
    """In seconds. None takes each from the usual wait between the true events."""

    tolerance: float | None = None  #: Within which an event counts as found.
    bout_gap: float | None = None  #: The wait that ends a bout of events.

    def __post_init__(self) -> None:
        above_zero("score.", self, "tolerance", "bout_gap")


@dataclass
class RunOptions:
    name: str = "run"
    output: str | None = "outputs/${name}/${now:%Y-%m-%d_%H-%M-%S}"
    overwrite: bool = False
    resume: bool = False
    start_from: str | None = None
    test_like: str | None = (
        None  #: An earlier model, on whose held-out labels to score. By default start_from.
    )
    seed: int = 0
    supervision: str = "weak"
    layout: str | None = None  #: bags or reports: what a table of starts and ends holds, if nobody says.
    test_every: int = 5
    folds: int | None = None
    refit: bool = True
    shuffled_folds: int = 0
    develop: bool = False
    #: How many candidates a timeline tries, which takes about as many times as long as the single model.
    effort: int | None = None
    #: Further ones by name, each with what it changes of ``encoder``, ``model`` and ``trainer``.
    candidates: dict[str, Any] = field(default_factory=dict)
    jobs: int = 1
    backend: str | None = None
    tune: TuneOptions = field(default_factory=TuneOptions)
    score: ScoreOptions = field(default_factory=ScoreOptions)
    study: Any = None  #: A simulation to run in place of training.
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    data: Any = "???"
    encoder: Any = "???"
    model: Any = "???"
    learner: Any = None
    search: Any = None

    def __post_init__(self) -> None:
        not_negative("", self, "seed", "folds")
        above_zero("", self, "effort")
        for name, changes in self.candidates.items():
            if not isinstance(changes, dict) or changes.keys() - {"encoder", "model", "trainer"}:
                raise ValueError(
                    f"candidates.{name} must be a mapping with any of encoder, model and trainer."
                )
        one_of("supervision", self.supervision, SUPERVISIONS)
        if self.test_every < 2:
            raise ValueError(f"test_every is {self.test_every}, but must be at least 2.")
        if self.folds == 1:
            raise ValueError("folds is 1, but must be 0 (train on everything) or at least 2.")
