"""Whether a candidate's score ranks it as the truth does: ``python -m benchmarks.ranking FOLDER``

For four unlike candidates, it gives the rank correlation of their scores out of fold with their true frame
F1 on the same recordings; and that F1 for the best by the score, the best by the truth, and the average one.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import spearmanr

import torch_wsar as wsar
from benchmarks import oracle
from benchmarks.suite import AT_ONCE, STRETCHES, Row, pick_rows
from torch_wsar.tasks.runs.choosing import FIRST, candidates, trial
from torch_wsar.tasks.runs.cross_validation import prepare
from torch_wsar.tasks.timeline.aligning import aligned_corpus
from torch_wsar.tasks.timeline.averaging import Tuning, frame_f1

TRIED = (FIRST, "long", "long statistics", "short statistics")


def ranked(data: Path, row: Row) -> list[float]:
    corpus, _ = oracle.read_split(data, row)
    first = wsar.train(
        corpus, None, "trainer.progress=false", experiment=row.experiment, folds=0, effort=1
    ).predictor
    config = first.config | {"trainer": first.config["trainer"] | {"steps_per_epoch": None}}
    corpus = prepare(config, corpus)
    aligned, true = (aligned_corpus(first, corpus, supervision, 0) for supervision in ("weak", "full"))
    trials = [trial(first, candidates(config)[name], aligned) for name in TRIED]
    scores = [one.score for one in trials]
    truths = [frame_f1(first, one.said, replace(aligned, truth=true.truth), Tuning()) for one in trials]
    return [spearmanr(scores, truths)[0], truths[np.argmax(scores)], max(truths), float(np.mean(truths))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=[], help="rows, studies or kinds of label")
    options = parser.parse_args()
    rows = [row for row in pick_rows(options.only) if row in STRETCHES]
    found = Parallel(AT_ONCE, return_as="generator")(delayed(ranked)(options.data, row) for row in rows)
    titles = ["Rank correlation", "Best by the score", "Best by the truth", "Average"]
    oracle.print_rows(titles, zip((row.name for row in rows), found, strict=True))


if __name__ == "__main__":
    main()
