"""Whether training worked, by activity and by held-out group, in counts and in words."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from torch_wsar.arrays import Array
from torch_wsar.metrics.intervals import across_subjects, wilson
from torch_wsar.tasks.core.predictions import Case, Prediction, timed_table
from torch_wsar.tasks.scoring.diagnosis import some_of, unlike_training

GOOD, POOR, UNCLEAR, USELESS = "better", "better, but mostly wrong", "cannot tell", "NO BETTER"
_PLURALS = {"stretch": "stretches", "entry": "log entries and extra bouts"}


class Verdict(NamedTuple):
    """By the held-out weak labels alone. Intervals are 90%."""

    words: list[str]
    #: label, labelled, found, false_alarms, f1, low, high, trivial, against_trivial
    activities: pl.DataFrame = pl.DataFrame()
    groups: pl.DataFrame = pl.DataFrame()  #: group, labels, right, share, low, high, trivial, novelty
    labels: pl.DataFrame = pl.DataFrame()  #: recording, kind, start, end, label, predicted, right


def _share(hits: Array, trials: Array, owners: Array) -> tuple[float, float, float]:
    """With several groups, the interval allows for how much they differ."""
    hit, tried = np.bincount(owners, hits), np.bincount(owners, trials)
    if (tried > 0).sum() > 1:
        return across_subjects(hit / tried.clip(1), tried, tried.sum())
    share = float(hit.sum() / max(tried.sum(), 1))
    low, high = wilson(share, tried.sum())
    return share, float(low), float(high)


def _activity(name: str, cases: Sequence[Case], owners: Array, asked: int) -> dict[str, object]:
    """The trivial guess says that it is always going on."""
    said, found = np.array([(name in one.said, name in one.found) for one in cases]).T
    f1, low, high = (2 * overlap / (1 + overlap) for overlap in _share(said & found, said | found, owners))
    trivial = 2 * said.sum() / max(said.sum() + asked, 1)
    if trivial in (0, 1) or low <= trivial < f1:
        against = UNCLEAR
    else:
        against = USELESS if f1 <= trivial else POOR if f1 < 0.5 else GOOD
    counts = {"labelled": said, "found": said & found, "false_alarms": found & ~said}
    scores = {"f1": f1, "low": low, "high": high, "trivial": trivial}
    return (
        {"label": name}
        | {key: int(own.sum()) for key, own in counts.items()}
        | {key: round(float(own), 3) for key, own in scores.items()}
        | {"against_trivial": against}
    )


def _groups(
    names: Sequence[str], owners: Array, right: Array, trivial: Array, novelty: Mapping[str, float]
) -> pl.DataFrame:
    counts, hits = np.bincount(owners), np.bincount(owners, right).astype(int)
    low, high = wilson(hits / counts, counts)
    shares = {
        "share": hits / counts,
        "low": low,
        "high": high,
        "trivial": np.bincount(owners, trivial) / counts,
    }
    table = pl.DataFrame({"group": names, "labels": counts, "right": hits, **shares})
    table = table.with_columns(pl.Series("novelty", [novelty.get(name) for name in names], pl.Float64))
    return table.with_columns(pl.col(pl.Float64).round(3))


def _headlines(activities: pl.DataFrame) -> Iterator[str]:
    names = {
        kind: activities.filter(against_trivial=kind)["label"].to_list()
        for kind in (GOOD, POOR, UNCLEAR, USELESS)
    }
    good, count = len(names[GOOD]), activities.height
    if good:
        if count == 1:
            which = ""
        elif good == count:
            which = f" for all {count} activities"
        else:
            which = f" for {'only ' * (2 * good <= count)}{good} of {count} activities"
        yield f"It worked{which}: the model clearly beats a trivial guess, with an F1 of at least a half."
    elif len(names[UNCLEAR]) > len(names[POOR]) + len(names[USELESS]):
        yield "The held-out labels cannot tell whether it worked."
    else:
        yield "It did not work."
    said = {
        USELESS: "No better than a trivial guess",
        POOR: "Better than a trivial guess, but mostly wrong",
        UNCLEAR: "Too few labels or groups to tell",
    }
    yield from (f"{words}: {some_of(names[kind])}." for kind, words in said.items() if names[kind])


def _labels(cases: Sequence[Case], predictions: Sequence[Prediction]) -> pl.DataFrame:
    columns = {"kind": str, "start": None, "end": None, "label": str, "predicted": str, "right": bool}
    rows: dict[str, list[tuple[object, ...]]] = {one.recording.name: [] for one in predictions}
    for one in cases:
        rows[one.recording].append((*one[1:4], "|".join(one.said), "|".join(one.found), one.right))
    tables = [timed_table(one.recording, rows[one.recording.name], columns) for one in predictions]
    return pl.concat(tables, how="vertical_relaxed")


def judge(cases: Sequence[Case], predictions: Sequence[Prediction], groups: Mapping[str, str]) -> Verdict:
    """``groups`` has each recording's."""
    if not cases:
        return Verdict(["No labelled group was held out, so nothing says whether it worked."])
    names, owners = np.unique([groups[one.recording] for one in cases], return_inverse=True)
    asked = [
        one for one in cases if one.kind != "entry" or one.said
    ]  # An extra bout is the model's own doing.
    activities = pl.DataFrame([_activity(name, cases, owners, len(asked)) for name in predictions[0].labels])
    commonest = Counter(frozenset(one.said) for one in asked or cases).most_common(1)[0][0]
    right, trivial = np.array([(one.right, frozenset(one.said) == commonest) for one in cases]).T
    novelty: dict[str, float] = {}
    for one in sorted((one for one in predictions if one.novelty), key=lambda one: one.novelty or 0):
        novelty[groups[one.recording.name]] = one.novelty or 0
    share, low, high = _share(right, np.ones(len(right)), owners)
    kinds = " and ".join(sorted({_PLURALS.get(one.kind, f"{one.kind}s") for one in cases}))
    agreement = (
        f"On {len(names)} held-out group(s) it agrees with {right.sum():,} of {len(cases):,} {kinds}: "
        f"{share:.0%} (90% interval {low:.0%} to {high:.0%}). Always answering "
        f"{'|'.join(sorted(commonest)) or 'nothing'} agrees with {trivial.sum():,}."
    )
    table = _groups(names.tolist(), owners, right, trivial, novelty)
    return Verdict(
        [*_headlines(activities), agreement, *unlike_training(predictions)],
        activities,
        table,
        _labels(cases, predictions),
    )
