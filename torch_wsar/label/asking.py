"""The next moment to ask about: a question, whose answer is trained on, or a spot check, whose is not."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data import DataError, Problem
from torch_wsar.data.labels.files import tables_from
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.problems import report_problems
from torch_wsar.label.rounds import Rounds
from torch_wsar.label.store import CHECKS
from torch_wsar.label.study import Study
from torch_wsar.report.viewer import Mark, label_marks

# A random moment is shown among so many seconds or samples, and a bout among a few of its own length.
_SECONDS_SHOWN, _SAMPLES_SHOWN, _BOUTS_SHOWN = 60.0, 200, 4
# So many random moments are tried, beyond those that have been answered.
_TRIES = 1000


class Moment(NamedTuple):
    recording: str
    time: float  #: In seconds from its first sample.
    reach: float  #: An answer within so many seconds settles it.
    span: float  #: The seconds to show.


def _moment(study: Study, name: str, time: float) -> Moment:
    recording = study.recordings[name]
    span = max(_SECONDS_SHOWN, _SAMPLES_SHOWN / recording.rate)
    return Moment(name, time - float(recording.times[0]), max(0.5 / recording.rate, 2e-3), span)


def _random_moments(study: Study, seed: tuple[int, int]) -> Iterator[Moment]:
    """Always the same ones, evenly over all the time that has data."""
    names, rng = list(study.recordings), np.random.default_rng(seed)
    seconds = np.cumsum([len(one.times) / one.rate for one in study.recordings.values()])
    while True:
        recording = study.recordings[name := names[np.searchsorted(seconds, rng.random() * seconds[-1])]]
        if np.isfinite(recording.values[row := rng.integers(len(recording.times))]).any():
            yield _moment(study, name, float(recording.times[row]))


def listed_checks(study: Study, file: str, seed: int) -> list[Moment]:
    """Those of a ``spot_checks.csv``, shuffled, so that the answers are a fair sample wherever they stop."""
    problems, taps = list[Problem](), []
    for table in tables_from(file, study.recordings, replace(study.options, uncorrected="use"), problems):
        table = table._replace(cells=table.cells.with_columns(label=pl.lit("any")))
        taps += read_labels(table, study.recordings, study.options, problems).labels
    report_problems(problems)
    if not taps or any(tap.layout != "taps" for tap in taps):
        raise DataError(f"spot_checks is {file}, but must be the spot_checks.csv that wsar-predict wrote.")
    moments = [_moment(study, tap.recording, tap.start) for tap in taps]
    return [moments[place] for place in np.random.default_rng(seed).permutation(len(moments))]


def _settled(moment: Moment, marks: list[Mark]) -> bool:
    """A bag or a log leaves open what is going on at any one moment."""
    return any(
        abs(one["start"] - moment.time) <= moment.reach
        if one["kind"] in ("tap", "check")
        else one["kind"] == "exact" and one["start"] <= moment.time <= one["end"]
        for one in marks
    )


def next_question(rounds: Rounds, seed: int) -> Moment | None:
    """The model's best that nothing has answered; and a random one if it has none."""
    store, study = rounds.store, rounds.study

    @cache
    def marks(name: str) -> list[Mark]:
        return store.marks(name) + label_marks(study.recordings[name], [one for one, _ in study.labels[name]])

    def in_mid_bout(name: str, start: float, end: float) -> Moment:
        moment = _moment(study, name, (start + end) / 2)
        return moment._replace(
            reach=(end - start) / 2, span=max(moment.span / 2, _BOUTS_SHOWN * (end - start))
        )

    drawn = islice(_random_moments(study, (seed, 0)), _TRIES + store.counts()[0].total())
    moments = chain((in_mid_bout(*one) for one in rounds.questions()), drawn)
    return next((one for one in moments if not _settled(one, marks(one.recording))), None)


def next_check(rounds: Rounds, seed: int, listed: list[Moment] | None) -> Moment | None:
    store = rounds.store
    marks = cache(lambda name: store.marks(name, [CHECKS]))
    moments = listed or islice(_random_moments(store.study, (seed, 1)), _TRIES + len(store.rows(CHECKS)))
    return next((one for one in moments if not _settled(one, marks(one.recording))), None)
