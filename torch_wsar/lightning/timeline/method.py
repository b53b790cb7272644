"""The constants of the training method. docs/timeline.md has its formulas, and what each part adds."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Method:
    """Each part's comment ends with the value that switches it off."""

    rounds: int = 8  #: How often in training the targets are worked out.
    memory: int = 150_000  #: The most frames that they are worked out for.
    crop: int = 40  #: The frames that a crop teaches,
    context: int = 0  #: and those on either side that the encoder only sees.
    batch_frames: int = 640  #: In one step's crops, over all processes.
    endless_steps: int = 1000  #: The length of training is taken to be this, where the Trainer has none.

    #: The share of training that learns from the labels' prior alone. 0.
    warm_up: float = 0.25
    #: Whether the targets come from the mean weights of the round before. False.
    averaging: bool = True
    #: Each class is drawn in proportion to this power of its share. 1.
    balance: float = 0.5
    #: An activity's threshold is this share of how sure the encoder is where it sees it, but at least the
    #: second. None.
    threshold: float | None = 0.5
    lowest_threshold: float = 0.01
    #: Except under a log, it rises to leave out frames where the prior is under this share of that at the
    #: activity's plainest ones, but not past these log-odds. 0.
    support: float = 0.45
    highest_log_odds: float = 3.0
    margin: float = 0.3  #: The nats by which it tries to stay below the mean of the frames that it keeps.
    #: There is no background if the encoder gives it under this share. All thresholds then fall by so many
    #: nats. 0.
    no_background: float = 0.25
    no_background_nats: float = 1.0
    #: The share of each target that stays as in the warm-up, except under logs with no times. 0.
    anchor: float = 0.25
    #: Whether scattered taps and stretches teach a frame only as far as they bear on it. False.
    bearing: bool = True
    #: Under a tap on every bout, the prior takes bouts to be this share of their length. 1.
    narrowing: float = 0.3
    #: A first guess at the chance that a bout is untapped or unnamed. Evidence counts a bout many times over,
    #: so beside it that chance, and that of going unreported, is raised to the second. 0.
    missed: float = 0.05
    doubt: float = 3.0
    #: What the signal's rhythm counts for beside the encoder, under a log with counts. 0.
    rhythm: float = 0.3
    fewest_repetitions: int = 4
    periods: tuple[float, float] = (0.6, 6.0)  #: The seconds that a repetition may last.
    #: The rhythm's log-odds are nil at the first correlation, rise with this slope, and stay within bounds.
    rhythm_odds: tuple[float, float] = (0.7, 24.0)
    rhythm_bounds: tuple[float, float] = (-0.3, 1.5)

    def __post_init__(self) -> None:
        sizes = self.rounds, self.memory, self.crop, self.batch_frames, self.narrowing
        negative = any(isinstance(value, int | float) and value < 0 for value in astuple(self))
        if negative or min(sizes) <= 0 or max(self.warm_up, self.anchor, self.missed) > 1:
            raise ValueError(f"Sizes must be above 0, shares at most 1, and nothing negative, in {self}.")
