"""Accuracy with default settings on several studies.

``make suite DATA=FOLDER [ONLY="rows"] [ARGS="overrides"] [BASELINES=1]``

``FOLDER`` holds a zip for each study, with ``recordings/``, ``truth.csv`` and ``labels/``. Each row
trains on two thirds of the subjects and tests on every third. Finished runs are reused, so delete
the output folder after changing the code. That folder also gets ``labels.png``, a plot of what each
kind of label gives. ``released.csv`` has the last release's figures on the same split; it refused the
rows that have none.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TextIO

from matplotlib.figure import Figure

from benchmarks.studies import STUDIES
from torch_wsar.cli.program import quote_paths

SUPERVISIONS = ("weak", "naive", "full")
#: Those of ``benchmarks.rivals``, which run beside the rows of taps.
RIVALS = ("forest", "li")
AT_ONCE = 2
PLOTTED = {
    "a log": "log_weak",
    "bags": "bags_weak",
    "rough starts and ends": "reports_weak",
    "a tap on each bout": "taps_weak",
    "every frame": "taps_full",
}


class Row(NamedTuple):
    study: str
    labels: str
    experiment: str
    metric: str
    tolerance: float | None = None  #: Seconds, for events.

    @property
    def name(self) -> str:
        return f"{self.study}/{self.labels}"

    @property
    def supervisions(self) -> tuple[str, ...]:
        """The truth holds no other count, and for naive stands the counter with no learning."""
        return (
            SUPERVISIONS[:1] if self.experiment == "sets" else SUPERVISIONS + RIVALS * (self.labels == "taps")
        )


KINDS = ("bags", "reports", "taps", "log")
SEGMENTAL = ("segment_f1_10", "segment_f1_25", "segment_f1_50", "edit_score", "segment_map")
Metrics = dict[str, float]


def _stretches(study: str, kinds: tuple[str, ...] = KINDS) -> list[Row]:
    return [Row(study, one, one if one in KINDS[:2] else "timeline", "frame_f1") for one in kinds]


STRETCHES = (
    *_stretches("workouts"),
    *_stretches("swim", ("bags", "taps", "log")),
    *_stretches("nights", ("reports",)),
    *(
        row
        for study in ("salads", "rodents", "cows", "weda_fall", "myo_emg", "walch_sleep")
        for row in _stretches(study)
    ),
)
ROWS = (
    *STRETCHES,
    Row("meals", "reports", "reports", "event_f1", 0.75),
    Row("meals", "offset", "reports", "event_f1", 0.75),
    Row("strides", "reports", "reports", "event_f1", 0.1),
    Row("lifts", "sets", "sets", "named_within_1"),
    Row("meals", "counts", "sets", "named_within_1"),
    Row("strides", "counts", "sets", "named_within_1"),
)
#: On the studies that ``benchmarks.studies`` makes.
FURTHER_ROWS = tuple(row for study in STUDIES for row in _stretches(study))


def pick_rows(only: list[str]) -> list[Row]:
    """Each of ``only`` is a row, a study or a kind of label. A further study runs only if it is named."""
    wanted = [word for words in only for word in words.split(",")]
    known = {word for row in ROWS + FURTHER_ROWS for word in (row.name, row.study, row.labels)}
    if set(wanted) - known:
        sys.exit(
            f"There is no row {min(set(wanted) - known)}. The rows are {', '.join(row.name for row in ROWS)}."
        )
    rows = [row for row in ROWS if not wanted or {row.name, row.study, row.labels} & set(wanted)]
    return rows + [row for row in FURTHER_ROWS if {row.name, row.study} & set(wanted)]


def study_path(data: Path, row: Row) -> Path:
    archive = data / f"{row.study}.zip"
    return archive if archive.exists() else data / row.study


def cpu_seconds(command: list[str], log: TextIO, environment: dict[str, str]) -> float | None:
    """None if the command fails."""
    process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    return None if process.returncode else usage.ru_utime + usage.ru_stime


def released() -> dict[str, Metrics]:
    with Path(__file__).with_name("released.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["frame_f1"]]
    return {
        row["row"]: {"frame_f1": float(row["frame_f1"]), "seconds": float(row["cpu_seconds"])} for row in rows
    }


def run(
    row: Row, supervision: str, data: Path, output: Path, overrides: list[str]
) -> dict[str, float] | None:
    """The run's metrics, and its CPU ``seconds`` from start to end; None if it failed."""
    folder = output / f"{row.study}_{row.labels}_{supervision}"
    arguments = [
        f"experiment={row.experiment}",
        f"data.root={study_path(data, row)}",
        f"data.labels=labels/{row.labels}.csv",
        f"supervision={supervision}",
        f"score.tolerance={row.tolerance or 'null'}",
        "test_every=3",
        *overrides,
    ]
    record = folder / "suite.json"
    if not record.exists() or json.loads(record.read_text())["arguments"] != arguments:
        folder.mkdir(parents=True, exist_ok=True)
        record.unlink(missing_ok=True)
        quiet = [f"output={folder}", "overwrite=true", "trainer.threads=1", "trainer.progress=false"]
        command = [
            sys.executable,
            str(Path(__file__).parents[1] / "train.py"),
            *quote_paths(arguments + quiet),
        ]
        if supervision in RIVALS:
            command[1:] = ["-m", "benchmarks.rivals", supervision, str(data), row.study, str(folder)]
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
        with (folder / "log.txt").open("w") as log:
            seconds = cpu_seconds(command, log, os.environ | one_thread)
        if seconds is None:
            print(f"{row.name}, {supervision}: failed; see {folder / 'log.txt'}", file=sys.stderr)
            return None
        record.write_text(json.dumps({"arguments": arguments, "seconds": seconds}))
    return json.loads((folder / "metrics.json").read_text()) | {
        "seconds": json.loads(record.read_text())["seconds"]
    }


def line(row: Row, results: dict[str, dict[str, float] | None]) -> str:
    def cell(supervision: str, metric: str, form: str = ".3f") -> str:
        if supervision not in results:
            return ""
        metrics = results[supervision]
        if metrics is None:
            return "failed"
        return format(metrics[metric], form) if metric in metrics else ""

    before = released().get(row.name)
    cells = [row.name, f"`{row.metric}`", cell("weak", f"{row.metric}_baseline")]
    cells += [cell(supervision, row.metric) for supervision in SUPERVISIONS]
    if row.experiment == "sets":  # It names nothing, so it is judged on the count alone.
        cells[-2] = cell("weak", "reps_within_1_no_learning")
    cells += [
        *(cell(rival, row.metric) for rival in RIVALS),
        f"{before['frame_f1']:.3f}" if before else "",
        *(cell("weak", name, ".2f") for name in SEGMENTAL),
    ]
    return f"| {' | '.join([*cells, cell('weak', 'frame_ece', '.2f'), cell('weak', 'seconds', '.0f')])} |"


def means(results: dict[Row, Metrics]) -> list[str]:
    """For each kind of label and for all; and beside the last release, on the rows that it did not refuse."""
    lines, before = (
        [
            "| Labels | Rows | Trivial | `frame_f1` | Released, now | CPU seconds: released, now |",
            "|---" * 6 + "|",
        ],
        released(),
    )
    for kind in (*KINDS, "all"):
        own = {
            row.name: one for row, one in results.items() if row in STRETCHES and kind in (row.labels, "all")
        }
        if shared := [name for name in own if name in before]:
            cells = [
                f"{fmean(one[key] for one in own.values()):.3f}" for key in ("frame_f1_baseline", "frame_f1")
            ]
            cells.append(
                ", ".join(f"{fmean(side[name]['frame_f1'] for name in shared):.3f}" for side in (before, own))
            )
            cells.append(
                ", ".join(f"{sum(side[name]['seconds'] for name in shared):.0f}" for side in (before, own))
            )
            lines.append(f"| {' | '.join([kind, str(len(own)), *cells])} |")
    return lines


def plot_labels(output: Path) -> None:
    """Of the finished runs."""
    studies = ["workouts", "swim"]
    figure = Figure((4.5 * len(studies), 2.6), layout="constrained")
    for axes, study in zip(figure.subplots(1, len(studies)), studies, strict=True):
        runs = {title: output / f"{study}_{name}" / "metrics.json" for title, name in PLOTTED.items()}
        found = {title: json.loads(path.read_text()) for title, path in runs.items() if path.exists()}
        bars = axes.barh(list(found), [metrics["frame_f1"] for metrics in found.values()], color="#4477aa")
        axes.bar_label(bars, fmt="%.2f", padding=3)
        for metrics in list(found.values())[:1]:
            axes.axvline(metrics["frame_f1_baseline"], color="black", linestyle=":")
        axes.set(title=study, xlim=(0, 1.05))
    figure.supxlabel("Frame F1 on other subjects; the dotted line is a trivial guess", fontsize="medium")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "labels.png", dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=[], help="rows, studies or kinds of label")
    parser.add_argument("--output", type=Path, default=Path("outputs/suite"))
    parser.add_argument("--overrides", nargs="*", default=[], help="for wsar-train")
    parser.add_argument("--baselines", action="store_true", help="also train naive, full and the rivals")
    options = parser.parse_args(arguments)
    data, rows = options.data.expanduser().resolve(), pick_rows(options.only)
    if not data.is_dir():
        sys.exit(f"{data} is not a folder.")
    with ThreadPoolExecutor(AT_ONCE) as pool:
        jobs = {
            row: {
                one: pool.submit(run, row, one, data, options.output, options.overrides)
                for one in (row.supervisions if options.baselines else SUPERVISIONS[:1])
            }
            for row in rows
        }
        print(
            "| Row | Metric | Trivial | Weak | Naive | Full | Forest | Li | Released | F1@10 | F1@25 | "
            "F1@50 | Edit | mAP | ECE | CPU s |"
        )
        print("|---" * 16 + "|")
        for row, futures in jobs.items():
            print(line(row, {one: future.result() for one, future in futures.items()}), flush=True)
    print("", *means({row: one for row, own in jobs.items() if (one := own["weak"].result())}), sep="\n")
    plot_labels(options.output)
    if any(future.result() is None for futures in jobs.values() for future in futures.values()):
        sys.exit(1)


if __name__ == "__main__":
    main()
