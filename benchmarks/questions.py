"""Whether chosen questions teach more than random ones: ``python -m benchmarks.questions FOLDER``

A model starts from two taps on each activity of the training subjects. It is trained anew after 30 answers
and after 60, as ``wsar-label`` does, and scored on the other subjects.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import torch_wsar as wsar
from benchmarks import oracle
from benchmarks.suite import AT_ONCE
from torch_wsar.tasks.timeline.questions import choose_questions

ANSWERS, ROUNDS, FIRST_TAPS = 30, 2, 2


def rounds(data: Path, study: str, seed: int) -> list[float]:
    (pool, test), rng = oracle.read_split(data, oracle.STUDIES[study]), np.random.default_rng(seed)

    def train(taps: list) -> tuple[wsar.Model, dict[str, float]]:
        model = wsar.train(
            oracle.tapped(pool, taps), None, "trainer.progress=false", folds=0, effort=1, seed=seed
        )
        return model, oracle.scores(oracle.predictions_of(model, test), test)

    first = oracle.first_taps(pool, pool.names, FIRST_TAPS, rng)
    start, scores = train(first)
    found = [scores["frame_f1_baseline"], scores["frame_f1"]]
    for chosen in (False, True):
        model, taps, asked = start, list(first), list[oracle.Moment]()
        for _ in range(ROUNDS):
            moments = oracle.random_moments(pool, ANSWERS, rng)
            if chosen:
                given = oracle.tapped(pool, taps).labels_of
                shown = [
                    replace(one, given=given.get(one.recording.name, []))
                    for one in oracle.predictions_of(model, pool)
                ]
                questions = choose_questions(shown, ANSWERS + len(asked), {})
                moments = [(shown[one.recording].recording.name, one.time) for one in questions]
                moments = [one for one in moments if one not in asked][:ANSWERS]
            asked += moments
            taps += oracle.answers(pool, moments)
            model, scores = train(taps)
            found.append(scores["frame_f1"])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=list(oracle.STUDIES), choices=list(oracle.STUDIES))
    parser.add_argument("--seeds", nargs="*", type=int, default=[2])
    options = parser.parse_args()
    jobs = [(study, seed) for study in options.only for seed in options.seeds]
    found = Parallel(AT_ONCE, return_as="generator")(delayed(rounds)(options.data, *job) for job in jobs)
    titles = ["Trivial", "At first", "30 random", "60 random", "30 chosen", "60 chosen"]
    oracle.print_rows(titles, zip((study for study, _ in jobs), found, strict=True))


if __name__ == "__main__":
    main()
