"""What a stream's lag costs in accuracy, and how many streams one thread keeps up with.

``python -m benchmarks.streams FOLDER``, after ``make suite DATA=FOLDER ONLY="swim/taps workouts/taps"``.
With ``ARGS=effort=1`` there, it takes a few minutes; and several times as long on averaged networks.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import torch
from matplotlib.figure import Figure

import torch_wsar as wsar
from benchmarks.budgets import ROWS, Truth, held_out
from torch_wsar.tasks.core.predictions import decide

LAGS = (2, 5, 10, 30)
RATE = 50


def frame_f1(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.mean((2 * (found & true).sum(0) / (found.sum(0) + true.sum(0)).clip(1))[true.any(0)]))


def accuracy(data: Path, runs: Path, plot: Path) -> None:
    axes = Figure((5.5, 3.2), layout="constrained").add_subplot(
        xlabel="lag in seconds; dotted: offline", ylabel="frame F1", xscale="log"
    )
    for row in ROWS[:2]:
        corpus, predictions = held_out(row, data, runs)
        model, truth, scores = wsar.load(runs / f"{row.study}_taps_weak"), Truth(corpus, predictions), []
        known, true = map(np.concatenate, zip(*truth.frames.values(), strict=True))
        offline = decide(np.concatenate([one.probabilities for one in predictions]), True)
        for lag in LAGS:
            streams = ((model.stream(lag), one.recording.values) for one in predictions)
            found = decide(
                np.concatenate([part for own, x in streams for part in (own.push(x), own.finish())]), True
            )
            scores.append(frame_f1(found[known], true))
            print(
                f"{row.study}, lag {lag}: F1 {scores[-1]:.3f}, {(found != offline).any(1).mean():.3%} of "
                "frames differ",
                flush=True,
            )
        networks = 1 + len(model.predictor.settings.framing.others)
        keeping_up(model, predictions[0].recording.values, f"{row.study} ({networks} networks)")
        (line,) = axes.plot(LAGS, scores, "o-", label=row.study)
        axes.axhline(frame_f1(offline[known], true), color=line.get_color(), linestyle=":")
    axes.set_xticks(LAGS, map(str, LAGS))
    axes.minorticks_off()
    axes.legend()
    axes.figure.savefig(plot, dpi=100)  # type: ignore[union-attr]


def keeping_up(model: wsar.Model, x: np.ndarray, title: str) -> None:
    """In chunks of a second."""
    for lag in (2, 5, 30):
        stream, began = model.stream(lag), time.process_time()
        for chunk in np.array_split(x, seconds := round(len(x) / model.rate)):
            stream.push(chunk)
        streams = seconds / (time.process_time() - began)
        print(f"{title}, lag {lag}: one thread keeps up with {streams:.0f} streams", flush=True)


def load() -> None:
    """Of the single model, on three channels at 50 Hz."""
    rng = np.random.default_rng(0)
    days = {name: rng.normal(size=(600 * RATE, 3)).astype(np.float32) for name in "ab"}
    labels = pl.DataFrame(
        {"recording": ["a", "a", "b"], "start": [0, 300, 0], "end": [300, 600, 600], "label": ["x", "", "y"]}
    )
    brief = {"epochs": 1, "progress": False}
    model = wsar.train(days, labels, rate=RATE, channels=list("xyz"), folds=0, effort=1, trainer=brief)
    keeping_up(model, days["a"], "The single model")
    stream = model.stream(30)
    for hour in range(24):
        if hour in (0, 23):
            tracemalloc.start()
        for _ in range(6):
            stream.push(days["a"])
        if hour in (0, 23):
            kept = sum(own.nbytes for own in stream.state_dict().values() if torch.is_tensor(own))
            print(
                f"Hour {hour + 1}: {kept:,} bytes of state, and a peak of "
                f"{tracemalloc.get_traced_memory()[1]:,}"
            )
            tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("outputs/suite"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    accuracy(options.data, options.runs, options.runs / "lag.png")
    load()


if __name__ == "__main__":
    main()
