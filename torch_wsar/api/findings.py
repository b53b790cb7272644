"""What a prediction says of a whole study: its budget, what is unlike training, and the model's name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from torch_wsar.data import ReadOptions
from torch_wsar.data.memory import Tabular, listed
from torch_wsar.tasks.budgets.budget import Budget, time_budget
from torch_wsar.tasks.budgets.spot_checks import draw_moments, read_answers
from torch_wsar.tasks.core.predictions import Prediction, blank_taps
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.runs.inputs import given_groups
from torch_wsar.tasks.runs.record import methods
from torch_wsar.tasks.scoring.diagnosis import unlike_training


class Wishes(NamedTuple):
    """The keys of ``wsar-predict`` that concern the budget."""

    groups: Tabular | Mapping[str, str] | None = None
    checked: Tabular | Sequence[Tabular] | None = None
    spot_checks: int = 0
    seed: int = 0
    width: float = 0.05

    def check(self) -> None:
        for key in ("spot_checks", "seed"):
            if isinstance(value := getattr(self, key), bool) or not hasattr(value, "__index__") or value < 0:
                raise ValueError(f"{key} is {value!r}, but must be a whole number, and not negative.")
        if not isinstance(self.width, int | float) or not 0 < self.width <= 1:
            raise ValueError(f"width is {self.width!r}, but must be a share above 0, such as 0.05.")


class Findings(NamedTuple):
    budget: Budget
    recordings: pl.DataFrame  #: recording, group, novelty, unlike_training
    spot_checks: pl.DataFrame
    words: list[str]
    methods: str


def describe_model(predictor: Predictor) -> str:
    schema = predictor.schema
    labels, channels = (
        ", ".join(own[:12]) + ", ..." * (len(own) > 12) for own in (schema.labels, schema.channels)
    )
    return f"model={predictor.config['model']['kind']} of {labels}, from {channels} at {schema.rate:g} Hz"


def find_out(
    predictor: Predictor, predictions: Sequence[Prediction], wishes: Wishes, labels: Any, options: ReadOptions
) -> Findings:
    """Any groups that the ``labels`` name are used too."""
    recordings = {one.recording.name: one.recording for one in predictions}
    groups = given_groups(wishes.groups, labels, recordings, options)
    answers = read_answers(wishes.checked, predictions, options) if listed(wishes.checked) else None
    budget = time_budget(predictions, groups, answers, wishes.width)
    table = pl.DataFrame(
        [(one.recording.name, groups[one.recording.name], one.novelty) for one in predictions],
        {"recording": pl.String, "group": pl.String, "novelty": pl.Float64},
        orient="row",
    )
    origin = f"{predictor.source}: " if predictor.source else ""
    return Findings(
        budget,
        table.with_columns(pl.col("novelty").round(3), unlike_training=pl.col("novelty") > 1),
        blank_taps(predictions, draw_moments(predictions, groups, wishes.spot_checks, wishes.seed)),
        [f"Predicted by {origin}{describe_model(predictor)}.", *unlike_training(predictions), *budget.words],
        methods(predictor, budget.accuracy.checks if budget.accuracy else 0),
    )
