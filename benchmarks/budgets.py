"""Whether budgets' intervals hold, and whether the recordings that are flagged are badly predicted.

``python -m benchmarks.budgets FOLDER``, after ``make suite DATA=FOLDER ONLY="taps nights"``. Each of those
models predicts its held-out subjects. Spot checks are drawn many times, and answered from the truth.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
from scipy.stats import spearmanr

import torch_wsar as wsar
from benchmarks.suite import STRETCHES, Row, study_path
from torch_wsar.data import Corpus, read_dataset
from torch_wsar.data.corpus import covered
from torch_wsar.metrics.intervals import wilson
from torch_wsar.tasks.budgets.budget import time_budget
from torch_wsar.tasks.budgets.spot_checks import Answers, draw_moments
from torch_wsar.tasks.budgets.weights import frame_weights
from torch_wsar.tasks.core.predictions import Prediction, decide
from torch_wsar.tasks.scoring.frames import flags_at

ROWS = [row for row in STRETCHES if row.labels == "taps" or row.study == "nights"]


class Truth:
    """At the middle of each frame that has data and is known, with the frame's weight in the budget."""

    def __init__(self, corpus: Corpus, predictions: Sequence[Prediction]) -> None:
        self.corpus, self.names, self.frames, places = corpus, predictions[0].labels, {}, defaultdict(list)
        for place, prediction in enumerate(predictions):
            places[corpus.groups[prediction.recording.name]].append(place)
        totals = defaultdict(float)
        for group, own in places.items():
            for prediction, weights in frame_weights(predictions, own):
                spans, times = (
                    corpus.truth.get(prediction.recording.name, []),
                    prediction.times + prediction.step / 2,
                )
                weights, flags = weights * ~covered(spans, "", times), flags_at(spans, self.names, times)
                self.frames[prediction.recording.name] = weights > 0, flags[weights > 0]
                for whose in (group, None):
                    totals[whose] += np.append(weights @ flags, weights.sum())
        self.shares = {whose: total[:-1] / total[-1] for whose, total in totals.items() if total[-1]}

    def answer(self, name: str, time: float) -> set[str] | None:
        found = {span.label for span in self.corpus.truth.get(name, []) if span.start <= time < span.end}
        return None if "" in found else found & set(self.names)

    def errors(self, prediction: Prediction) -> np.ndarray:
        known, flags = self.frames[prediction.recording.name]
        return (decide(prediction.probabilities[known], prediction.likeliest) != flags).any(1)

    def calibration_error(self, predictions: Sequence[Prediction]) -> float:
        """Of each frame's likeliest class, in ten bins."""
        chances = np.concatenate(
            [one.probabilities[self.frames[one.recording.name][0]] for one in predictions]
        )
        sure, right = (
            np.maximum(chances.max(1), 1 - chances.sum(1)),
            ~np.concatenate(list(map(self.errors, predictions))),
        )
        return float(np.abs(np.bincount((10 * sure).astype(int).clip(0, 9), right - sure)).sum() / len(sure))


def one_draw(predictions: Sequence[Prediction], truth: Truth, checks: int, seed: int) -> dict[str, float]:
    answers: Answers = {}
    for place, times in draw_moments(predictions, truth.corpus.groups, checks, seed).items():
        name = predictions[place].recording.name
        answers[name] = {time: truth.answer(name, time) for time in times.tolist()}
    budget = time_budget(predictions, truth.corpus.groups, answers, 0.05)
    held, rows = {}, budget.table.drop_nulls("low").partition_by("group", as_dict=True)
    for (group,), own in rows.items():
        true = truth.shares[group]
        held[group] = (own["low"].to_numpy() - 1e-5 <= true) & (true <= own["high"].to_numpy() + 1e-5)
    told = [said for own in answers.values() for said in own.values() if said is not None]
    low, high = wilson([np.mean([name in said for said in told]) for name in truth.names], len(told))
    figures = {
        "held": held.pop(None).mean(),
        "held for groups": np.mean(list(held.values())),
        "width": (rows[None,]["high"] - rows[None,]["low"]).mean(),
        "width alone": (high - low).mean(),
    }
    return figures | {"ECE after": truth.calibration_error(list(map(budget.recalibration, predictions)))}


def held_out(row: Row, data: Path, runs: Path) -> tuple[Corpus, list[Prediction]]:
    corpus = read_dataset(study_path(data, row), labels=f"labels/{row.labels}.csv").split(0, 3)[1]
    model = wsar.load(runs / f"{row.study}_{row.labels}_weak")
    return corpus, list(model.predict(corpus).predictions.values())


def measure(corpus: Corpus, predictions: Sequence[Prediction], checks: int, draws: int) -> dict[str, object]:
    truth = Truth(corpus, predictions)
    figures = (
        pl.DataFrame([one_draw(predictions, truth, checks, seed) for seed in range(draws)])
        .mean()
        .row(0, named=True)
    )
    figures["ratio"] = figures["width"] / figures.pop("width alone")
    scored = [(one.novelty or 0, wrong.mean()) for one in predictions if len(wrong := truth.errors(one))]
    novelty, errors = np.array(scored).T
    return figures | {
        "ECE before": truth.calibration_error(predictions),
        "flagged": f"{(novelty > 1).sum()} of {len(novelty)}",
        "their error": errors[novelty > 1].mean() if (novelty > 1).any() else None,
        "others' error": errors[novelty <= 1].mean() if (novelty <= 1).any() else None,
        "rank correlation": spearmanr(novelty, errors).statistic,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("outputs/suite"))
    parser.add_argument("--checks", type=int, default=200)
    parser.add_argument("--draws", type=int, default=200)
    options = parser.parse_args(arguments)
    rows = [
        {"study": row.study}
        | measure(*held_out(row, options.data, options.runs), options.checks, options.draws)
        for row in ROWS
    ]
    with pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_cols=-1, tbl_width_chars=200, float_precision=3):
        print(pl.DataFrame(rows))


if __name__ == "__main__":
    main()
