"""Accuracy with default settings on several studies.

``make suite DATA=FOLDER [ONLY="rows"] [ARGS="overrides"]``

``FOLDER`` holds a zip for each study, with ``recordings/``, ``truth.csv`` and ``labels/``. Each row
trains on two thirds of the subjects and tests on every third. Finished runs are reused, so delete
the output folder after changing the code. That folder also gets ``labels.png``, a plot of what each
kind of label gives.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.studies import STUDIES
from torch_wsar.cli.program import quote_paths

SUPERVISIONS = ("weak", "naive", "full")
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
        return SUPERVISIONS[:1] if self.experiment == "sets" else SUPERVISIONS


ROWS = (
    Row("workouts", "bags", "bags", "frame_f1"),
    Row("workouts", "reports", "reports", "frame_f1"),
    Row("workouts", "taps", "timeline", "frame_f1"),
    Row("workouts", "log", "timeline", "frame_f1"),
    Row("swim", "bags", "bags", "frame_f1"),
    Row("swim", "taps", "timeline", "frame_f1"),
    Row("swim", "log", "timeline", "frame_f1"),
    Row("nights", "reports", "reports", "frame_f1"),
    Row("meals", "reports", "reports", "event_f1", 0.75),
    Row("meals", "offset", "reports", "event_f1", 0.75),
    Row("strides", "reports", "reports", "event_f1", 0.1),
    Row("lifts", "sets", "sets", "named_within_1"),
    Row("meals", "counts", "sets", "named_within_1"),
    Row("strides", "counts", "sets", "named_within_1"),
)
#: On the studies that ``benchmarks.studies`` makes.
FURTHER_ROWS = tuple(
    Row(study, labels, "timeline", "frame_f1")
    for study in STUDIES
    for labels in ("bags", "reports", "taps", "log")
)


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


def run(
    row: Row, supervision: str, data: Path, output: Path, overrides: list[str]
) -> dict[str, float] | None:
    """The run's metrics, and its ``seconds`` from reading to the report; None if it failed."""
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
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
        start = time.perf_counter()
        with (folder / "log.txt").open("w") as log:
            failed = subprocess.run(command, stdout=log, stderr=log, env=os.environ | one_thread).returncode
        if failed:
            print(f"{row.name}, {supervision}: failed; see {folder / 'log.txt'}", file=sys.stderr)
            return None
        record.write_text(json.dumps({"arguments": arguments, "seconds": time.perf_counter() - start}))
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

    weak, full = results["weak"], results.get("full")
    share = f"{weak[row.metric] / full[row.metric]:.0%}" if weak and full and full[row.metric] else ""
    cells = [row.name, f"`{row.metric}`", cell("weak", f"{row.metric}_baseline")]
    cells += [cell(supervision, row.metric) for supervision in SUPERVISIONS]
    if row.experiment == "sets":  # It names nothing, so it is judged on the count alone.
        cells[-2] = cell("weak", "reps_within_1_no_learning")
    return f"| {' | '.join([*cells, share, cell('weak', 'frame_ece'), cell('weak', 'seconds', '.0f')])} |"


def plot_labels(output: Path) -> None:
    """Of the finished runs, for the studies that have taps beside other kinds of label."""
    studies = [row.study for row in ROWS if row.labels == "taps"]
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
    options = parser.parse_args(arguments)
    data, rows = options.data.expanduser().resolve(), pick_rows(options.only)
    if not data.is_dir():
        sys.exit(f"{data} is not a folder.")
    with ThreadPoolExecutor(AT_ONCE) as pool:
        jobs = {
            row: {
                one: pool.submit(run, row, one, data, options.output, options.overrides)
                for one in row.supervisions
            }
            for row in rows
        }
        print("| Row | Metric | Trivial | Weak | Naive | Full | Weak / full | `frame_ece` | Seconds |")
        print("|---" * 9 + "|")
        for row, futures in jobs.items():
            print(line(row, {one: future.result() for one, future in futures.items()}), flush=True)
    plot_labels(options.output)
    if any(future.result() is None for futures in jobs.values() for future in futures.values()):
        sys.exit(1)


if __name__ == "__main__":
    main()
