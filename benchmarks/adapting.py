"""What a few taps of a new person add: ``python -m benchmarks.adapting FOLDER``, after ``make suite``.

Each study's model of taps is adapted to a few held-out subjects in turn, on two taps of each activity in
the first half of that person's time, and scored on the second half.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from joblib import Parallel, delayed

import torch_wsar as wsar
from benchmarks import oracle
from benchmarks.suite import AT_ONCE
from torch_wsar.data import Corpus

SUBJECTS, TAPS = 4, 2


def halves(person: Corpus) -> list[Corpus]:
    """Every other recording, or the halves of an only one."""
    names = list(person.recordings)
    if len(names) > 1:
        return [person.with_recordings(names[first::2]) for first in (0, 1)]
    whole, truth = person.recordings[names[0]], (person.truth or {}).get(names[0], [])
    middle = whole.times[len(whole.times) // 2]
    return [
        replace(
            person,
            recordings={whole.name: whole.between(start, end)},
            truth={
                whole.name: [
                    one._replace(start=max(one.start, start), end=min(one.end, end))
                    for one in truth
                    if one.start < end and one.end > start
                ]
            },
            labels=[],
        )
        for start, end in ((whole.times[0], middle), (middle, whole.end))
    ]


def adapted(data: Path, runs: Path, study: str) -> list[float]:
    row, rng = oracle.STUDIES[study], np.random.default_rng(0)
    _, test = oracle.read_split(data, row)
    model, found, seconds, truth = wsar.load(runs / f"{study}_{row.labels}_weak"), [[], []], [], {}
    for group in test.sorted_groups[:SUBJECTS]:
        seen, unseen = halves(test.only({group}))
        taps, start = oracle.first_taps(seen, model.labels, TAPS, rng), time.process_time()
        rows = [(one.recording, one.start, "".join(one.names), "during", "some") for one in taps]
        labels = pl.DataFrame(rows, ["recording", "time", "label", "kind", "marked"], orient="row")
        tuned = model.adapt(seen, labels, label_times="clock", uncorrected="use")
        seconds.append(time.process_time() - start)
        for predictions, one in zip(found, (model, tuned), strict=True):
            predictions += oracle.predictions_of(one, unseen)
        truth |= unseen.truth or {}
    scores = [oracle.scores(predictions, replace(test, truth=truth)) for predictions in found]
    return [scores[0]["frame_f1_baseline"], *(one["frame_f1"] for one in scores), float(np.mean(seconds))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("outputs/suite"))
    parser.add_argument("--only", nargs="*", default=list(oracle.STUDIES), choices=list(oracle.STUDIES))
    options = parser.parse_args()
    jobs = (delayed(adapted)(options.data, options.runs, study) for study in options.only)
    found = Parallel(AT_ONCE, return_as="generator")(jobs)
    titles = ["Trivial", "As trained", "Adapted", "CPU seconds"]
    oracle.print_rows(titles, zip(options.only, found, strict=True))


if __name__ == "__main__":
    main()
