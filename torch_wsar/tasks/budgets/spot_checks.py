"""Draw moments at random for a person to label, and read the answers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.data import DataError, Label, Problem, ReadOptions
from torch_wsar.data.labels.files import tables_from
from torch_wsar.data.labels.rows import DONT_KNOW, read_labels
from torch_wsar.data.memory import Tabular
from torch_wsar.data.problems import report_problems
from torch_wsar.tasks.core.predictions import Prediction, Segment

#: By recording and time, the activities that were going on; None where the person could not tell.
Answers = dict[str, dict[float, set[str] | None]]
_UNTOLD = "\0"  # Stands for DONT_KNOW, whose rows the reader of labels would drop.
_FEWEST_UNFILLED, _BY_CHANCE = 10, 1e-6


def draw_moments(
    predictions: Sequence[Prediction], groups: Mapping[str, str], count: int, seed: int
) -> dict[int, Array]:
    """By a prediction's place. Each of ``count`` equal parts of the time gives one, so no group is missed."""
    sizes = [(one.recording.name, one.observed.sum() * one.step) for one in predictions]
    order = sorted(range(len(sizes)), key=lambda place: groups[sizes[place][0]])
    edges = np.cumsum([0, *(sizes[place][1] for place in order)])
    seconds = (np.arange(count) + np.random.default_rng(seed).random(count)) * edges[-1] / max(count, 1)
    owners, times = np.searchsorted(edges, seconds, "right") - 1, {}
    for owner in np.unique(owners[owners < len(order)]):
        prediction = predictions[order[owner]]
        frames = np.unique((seconds[owners == owner] - edges[owner]) // prediction.step).astype(int)
        middles = prediction.times[prediction.observed].take(frames, mode="clip") + prediction.step / 2
        times[order[owner]] = np.minimum(middles, prediction.recording.times[-1])
    return times


def _unfinished(taps: Sequence[Label], segments: Mapping[str, Sequence[Segment]]) -> list[Problem]:
    """The last rows are empty, at more of the model's activities than its earlier errors explain."""
    active = [any(one.start <= tap.start < one.end for one in segments[tap.recording]) for tap in taps]
    filled = max((place + 1 for place, tap in enumerate(taps) if tap.names), default=0)
    before, after = list(compress(taps[:filled], active)), sum(active[filled:])
    wrong = (sum(not tap.names for tap in before) + 1) / (len(before) + 2)
    if after < _FEWEST_UNFILLED or wrong**after > _BY_CHANCE:
        return []
    message = (
        "from here on no check has a label, which says that nothing was going on. Write ? in any that you "
        "have not looked at; or if they are right, set data.uncorrected=use."
    )
    return [Problem(taps[filled].where, message, fatal=True)]


def read_answers(
    sources: Tabular | Sequence[Tabular], predictions: Sequence[Prediction], options: ReadOptions
) -> Answers:
    """Activities that overlap are joined by a bar, or have a row each."""
    recordings = {one.recording.name: one.recording for one in predictions}
    segments = {one.recording.name: one.segments for one in predictions}
    given = {
        (one.recording.name, tap.start) for one in predictions for tap in one.given if tap.layout == "taps"
    }
    problems, known, answers = list[Problem](), predictions[0].labels, defaultdict[str, dict](dict)
    for table in tables_from(sources, recordings, options, problems):
        if "label" in table.titles:
            table = table._replace(
                cells=table.cells.with_columns(pl.col("label").replace(DONT_KNOW, _UNTOLD))
            )
        taps = read_labels(table, recordings, options, problems, skip_unknown=True).labels
        problems += [] if options.uncorrected == "use" else _unfinished(taps, segments)
        for tap in taps:
            if tap.layout != "taps":
                raise DataError(
                    f"{tap.where}: it is no tap. checked takes a spot_checks.csv that is filled in."
                )
            if (tap.recording, tap.start) in given:
                raise DataError(f"{tap.where}: it is among the labels too, so it cannot check the model.")
            names = {*tap.names} if {*tap.names} <= {*known} else {*map(str.strip, tap.names[0].split("|"))}
            own = answers[tap.recording]
            if names == {_UNTOLD}:
                own.setdefault(tap.start, None)
            elif unknown := names - {*known}:
                advice = "Leave it empty for any other activity, or write ? if you cannot tell."
                message = f"the model does not know {min(unknown)!r}; it knows {known}. {advice}"
                problems.append(Problem(tap.where, message, fatal=True))
            else:
                own[tap.start] = (own.get(tap.start) or set()) | names
    report_problems(problems)
    return dict(answers)
