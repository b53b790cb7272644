"""The two sweeps of Adams and Marlin, on a study of events whose true times are known.

``python -m benchmarks.noise STUDY.zip --tolerance SECONDS --noises SECONDS... [--overrides ...]``

Reports are made from the truth, with normal noise of each size and a fifth left out. A weak and a naive
model are trained at each size, and tested on every third subject from the signal alone. The models of
``--trained`` are then given the test subjects' reports at each size.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_wsar.arrays import Array
from torch_wsar.cli.program import read_config, start_logging
from torch_wsar.data import Corpus, DataError, Label, read_dataset
from torch_wsar.metrics import EventF1
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import regularise
from torch_wsar.tasks.runs.fitting import fit
from torch_wsar.tasks.runs.recipes import settle
from torch_wsar.tasks.scoring.yardstick import true_events

LEFT_OUT = 0.2
#: For each line of a plot, its F1 at each noise.
Lines = dict[str, list[float]]


def with_reports(corpus: Corpus, noise: float, seed: int) -> Corpus:
    """The same events are left out at every noise, and the others' errors differ only in size."""
    rng, labels = np.random.default_rng(seed), []
    for name, recording in corpus.recordings.items():
        for activity in corpus.names:
            true = true_events(corpus, name, activity)
            times = (true + noise * rng.normal(size=len(true))).clip(recording.times[0], recording.times[-1])
            kept = times[rng.random(len(true)) >= LEFT_OUT]
            labels += [Label(name, (activity,), time, time, "event") for time in sorted(kept.tolist())]
    return replace(corpus, labels=labels)


def event_f1(corpus: Corpus, tolerance: float, find: Callable[[str], Sequence[tuple[float, str]]]) -> float:
    """``find`` gives the time and the activity of each event in a recording."""
    metrics = {activity: EventF1(tolerance) for activity in corpus.names}
    for name in corpus.recordings:
        events = find(name)
        for activity, metric in metrics.items():
            found: Array = np.sort([time for time, label in events if label == activity])
            metric.update(torch.from_numpy(found), torch.from_numpy(true_events(corpus, name, activity)))
    return float(np.mean([metric.compute().item() for metric in metrics.values()]))


def reports_f1(corpus: Corpus, tolerance: float) -> float:
    return event_f1(
        corpus, tolerance, lambda name: [(label.start, label.names[0]) for label in corpus.labels_of[name]]
    )


@torch.no_grad()
def model_f1(model: Predictor, corpus: Corpus, tolerance: float, given: bool) -> float:
    """Reports that the model refuses as impossible are done without."""

    def find(name: str) -> list[tuple[float, str]]:
        try:
            prediction = model.predict(corpus.recordings[name], corpus.labels_of[name] if given else ())
        except DataError as error:
            print(f"Decoded without reports: {error}")
            prediction = model.predict(corpus.recordings[name])
        return [(span.start, span.label) for span in prediction.repetitions]

    return event_f1(corpus, tolerance, find)


def sweep(
    study: Path, tolerance: float, noises: Sequence[float], trained: float, overrides: Sequence[str]
) -> dict[str, Lines]:
    arguments = ["experiment=reports", f"data.root={study}", "trainer.progress=false", *overrides]
    config = read_config("train", arguments)
    corpus = read_dataset(study, labels=config["data"]["labels"] or "labels/reports.csv")
    train, test = regularise(corpus, config["model"]["max_rate"]).split(0, 3)
    tests = [with_reports(test, noise, config["seed"] + 1) for noise in noises]
    alone = [reports_f1(one, tolerance) for one in tests]
    in_training: Lines = {"weak": [], "naive": []}
    at_test: Lines = {"reports alone": alone}
    for noise in noises:
        reported = with_reports(train, noise, config["seed"])
        for supervision, line in in_training.items():
            model, _ = fit(settle(config | {"supervision": supervision}, reported), reported, corpus.names)
            line.append(model_f1(model, test, tolerance, given=False))
            if noise == trained:
                at_test[supervision] = [model_f1(model, one, tolerance, given=True) for one in tests]
                at_test[f"{supervision}, no reports"] = [line[-1]] * len(noises)
    return {"Noise in training": in_training, f"Noise at test time, trained at {trained:g} s": at_test}


def plot(sweeps: dict[str, Lines], noises: Sequence[float], path: Path) -> None:
    figure, colours = Figure((9, 3), layout="constrained"), {"weak": "#4477aa", "naive": "#cc6677"}
    for axes, (title, lines) in zip(figure.subplots(1, 2, sharey=True), sweeps.items(), strict=True):
        for name, line in lines.items():
            model, _, condition = name.partition(",")
            axes.plot(noises, line, ":" if condition else "o-", color=colours.get(model, "grey"), label=name)
        axes.set(title=title, xlabel="Standard deviation of the reports, seconds", ylim=(0, 1))
        axes.legend(fontsize="small")
    figure.supylabel("Event F1", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--tolerance", type=float, required=True, help="seconds within which events match")
    parser.add_argument("--noises", type=float, nargs="+", required=True)
    parser.add_argument("--trained", type=float, help="one of the noises; the middle one by default")
    parser.add_argument("--plot", type=Path, default=Path("outputs/noise.png"))
    parser.add_argument("--overrides", nargs="*", default=[], help="for wsar-train")
    options = parser.parse_args(arguments)
    noises = sorted(options.noises)
    trained = noises[len(noises) // 2] if options.trained is None else options.trained
    if trained not in noises:
        parser.error("--trained must be one of --noises.")
    start_logging()
    torch.set_num_threads(1)
    sweeps = sweep(options.study.expanduser(), options.tolerance, noises, trained, options.overrides)
    for title, lines in sweeps.items():
        print(f"\n| {title} | {' | '.join(f'{noise:g} s' for noise in noises)} |")
        print("|---" * (1 + len(noises)) + "|")
        for name, line in lines.items():
            print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in line)} |")
    plot(sweeps, noises, options.plot.expanduser())


if __name__ == "__main__":
    main()
