"""The share of time in each activity, for each group and for the whole study."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data import DataError
from torch_wsar.metrics.intervals import across_subjects, wilson
from torch_wsar.tasks.budgets.estimation import Estimate, estimate, slopes
from torch_wsar.tasks.budgets.recalibration import Recalibration, fit_recalibration
from torch_wsar.tasks.budgets.spot_checks import Answers
from torch_wsar.tasks.budgets.tallies import Tally, joined, tally_groups
from torch_wsar.tasks.core.novelty import doubt
from torch_wsar.tasks.core.predictions import Prediction

_COLUMNS: dict[str, Any] = {
    "group": pl.String,
    "label": pl.String,
    **dict.fromkeys(("share", "low", "high", "model_share", "hours"), pl.Float64),
    **dict.fromkeys(("checks", "more_checks"), pl.Int64),
    **dict.fromkeys(("group_mean", "group_mean_low", "group_mean_high"), pl.Float64),
}
# Chance does not leave a group with none of so many checks, nor move their mean doubt by so many standard
# errors and by so much.
_DUE, _ERRORS, _DOUBT = 12, 6.0, 0.1


class Accuracy(NamedTuple):
    """The share of time at which the segments are right, with a 90% interval."""

    share: float
    low: float
    high: float
    trivial: float  #: That of always giving the commonest answer.
    right: int
    checks: int


class Budget(NamedTuple):
    table: pl.DataFrame
    words: list[str]  #: What it rests on, for people.
    accuracy: Accuracy | None = None
    recalibration: Recalibration | None = None


def _refuse_unfit(study: Tally) -> None:
    checks = study.checks
    if not checks.told.any():
        raise DataError("No spot check of these recordings has an answer.")
    mean, square = study.doubt / study.seconds
    excess = np.average(doubt(checks.chances), weights=checks.weights) - mean
    if excess > max(_DOUBT, _ERRORS * math.sqrt(max(square - mean**2, 0) / len(checks.told))):
        raise DataError(
            "The checks lie where the model is in doubt, as those of questions.csv do, so they would bias "
            "the budget. Draw random ones with spot_checks=200."
        )


def _accuracy(study: Tally) -> Accuracy:
    checks = study.checks.only(study.checks.told)
    right = (study.found[study.checks.told] == checks.said).all(1)
    share = float(np.average(right, weights=checks.weights))
    low, high = wilson(share, checks.weights.sum() ** 2 / (checks.weights**2).sum())
    answers = np.unique(checks.said, axis=0, return_inverse=True)[1].ravel()
    trivial = np.bincount(answers, checks.weights).max() / checks.weights.sum()
    return Accuracy(share, float(low), float(high), float(trivial), int(right.sum()), len(right))


def _estimate(tally: Tally, trust: Array | None, whole: Estimate | None = None) -> Estimate | None:
    """A group's few checks may miss errors that the ``whole`` study's show, so it gains no more than that."""
    if trust is None or not tally.checks.told.any():
        return None
    found = estimate(tally.checks, tally.expected / tally.seconds, trust)
    return found._replace(gains=np.minimum(found.gains, whole.gains)) if whole else found


def _rows(
    group: str | None, tally: Tally, found: Estimate | None, names: Sequence[str], width: float, study: Tally
) -> list[dict[str, Any]]:
    """More checks are drawn from the whole study, of which a group gets its share."""
    plain, drawn = tally.segmented / tally.seconds, len(tally.checks.told)
    columns: dict[str, Any] = {"share": plain, "model_share": plain}
    if found:
        columns |= dict(zip(("share", "low", "high"), (found.shares, *found.interval), strict=True))
        more = (found.growth_for(width) - 1) * drawn
    else:  # Until some show what the model is worth, it is taken to be of no help.
        more = Estimate(plain, 1, np.ones(len(names)), plain).growth_for(width)
    shared = {"group": group, "hours": round(tally.seconds / 3600, 4), "checks": int(tally.checks.told.sum())}
    return [
        {key: round(float(values[place]), 5) for key, values in columns.items()}
        | shared
        | {"label": name, "more_checks": math.ceil(more[place] * study.seconds / tally.seconds)}
        for place, name in enumerate(names)
    ]


def _group_means(found: Sequence[Estimate], sizes: Array) -> Iterator[dict[str, float]]:
    shares = np.stack([one.shares for one in found])
    for own, most in zip(shares.T, sizes, strict=True):
        mean = np.round(across_subjects(own, np.ones(len(own)), most), 5).tolist()
        yield dict(zip(("group_mean", "group_mean_low", "group_mean_high"), mean, strict=True))


def _words(accuracy: Accuracy | None, more: int, width: float, left_out: Sequence[str]) -> Iterator[str]:
    wanted = f"For the whole study's intervals to be {100 * width:g} points wide"
    if accuracy is None:
        yield (
            "These shares are the model's word alone, and may be far off. They have no intervals, since a "
            "model's own confidence cannot tell how wrong it is on new data. To get some, draw moments with "
            "spot_checks=200, fill in their labels, and give them as checked=FILE."
        )
        yield f"{wanted} would take about {more:,} checks, or fewer if the model is good."
        return
    yield (
        f"The model is right at {accuracy.right:,} of {accuracy.checks:,} spot checks, so for "
        f"{accuracy.share:.0%} of the time (90% interval {accuracy.low:.0%} to {accuracy.high:.0%}). Always "
        f"giving the commonest answer would be right for {accuracy.trivial:.0%}."
    )
    yield "The checks have corrected the shares and recalibrated the probabilities."
    yield (
        f"{wanted} takes about {more:,} more checks. Draw them with another seed, and give both files."
        if more
        else f"No interval of the whole study is over {100 * width:g} points wide."
    )
    if left_out:
        yield f"No check was drawn from {', '.join(left_out[:8])}, so the whole study's rows leave them out."


def time_budget(
    predictions: Sequence[Prediction], groups: Mapping[str, str], answers: Answers | None, width: float
) -> Budget:
    """``groups`` has each recording's. ``width`` is that wanted of an interval."""
    tallies, names = tally_groups(predictions, groups, answers or {}), predictions[0].labels
    if not tallies:
        return Budget(pl.DataFrame(schema=_COLUMNS), ["There is no data."])
    everyone = joined(list(tallies.values()))
    left_out = [
        group
        for group, own in tallies.items()
        if not len(own.checks.told) and len(everyone.checks.told) * own.seconds >= _DUE * everyone.seconds
    ]
    study = joined([own for group, own in tallies.items() if group not in left_out])
    trust = accuracy = recalibration = None
    if answers is not None:
        _refuse_unfit(study)
        trust, accuracy = slopes(study.checks), _accuracy(study)
        recalibration = fit_recalibration(study.checks, predictions[0].likeliest)
    whole = _estimate(study, trust)
    found = {group: _estimate(own, trust, whole) for group, own in tallies.items()}
    rows = _rows(None, study, whole, names, width, study)
    if whole and len(checked := [one for one in found.values() if one]) > 1:
        rows = [row | mean for row, mean in zip(rows, _group_means(checked, whole.sizes), strict=True)]
    words = list(_words(accuracy, max(row["more_checks"] for row in rows), width, left_out))
    for group in sorted(tallies):
        rows += _rows(group, tallies[group], found[group], names, width, everyone)
    return Budget(pl.DataFrame(rows, _COLUMNS), words, accuracy, recalibration)
