"""Print one Markdown table of the sections named, or of all."""

import argparse
import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

from benchmarks.harness import Row, timed

SECTIONS = ("chains", "bags", "segments", "threads", "pruning", "gibbs", "features", "training", "startup")
_PLOTTED = ("× dynamax", "× ctc_loss", "× torch loop")


def _limits() -> tuple[float, float]:
    """Float32 multiply-adds and bytes a second, on the host."""
    from benchmarks.peak import multiply_adds_per_second

    source, target = torch.ones(2, 1 << 26)
    return multiply_adds_per_second(), 2 * source.nbytes / timed(lambda: target.copy_(source))[0]


def _cells(row: Row, limits: tuple[float, float]) -> list[str]:
    target, share = "", ""
    if row.at_least is not None:
        target = f"≥ {row.at_least:g}" + ("" if row.figure >= row.at_least else " **missed**")
    if row.at_most is not None:
        target = f"≤ {row.at_most:g}" + ("" if row.figure <= row.at_most else " **missed**")
    if row.work:
        share = f"{max(need / limit for need, limit in zip(row.work, limits, strict=True)) / row.seconds:.0%}"
    return [
        row.name,
        "" if row.seconds is None else f"{1e3 * row.seconds:,.{2 if row.seconds < 0.1 else 0}f}",
        f"{row.figure:,.{2 if row.figure < 10 else 0}f} {row.unit}",
        target,
        "" if row.megabytes is None else f"{row.megabytes:,.0f}",
        share,
    ]


def _medians(rows: Callable[[], Iterator[Row]], count: int) -> list[Row]:
    runs = []
    for _ in range(count):
        torch.manual_seed(0)
        runs.append(list(rows()))
    return [sorted(same, key=lambda row: row.figure)[count // 2] for same in zip(*runs, strict=True)]


def _plot(table: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [row for row in table if row.at_least and row.unit in _PLOTTED]
    figure = Figure((8, 0.32 * len(shown) + 0.8), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([row.name for row in shown], [row.figure for row in shown], color="#4477aa")
    axes.bar_label(bars, [f"{row.figure:.0f} {row.unit}" for row in shown], padding=3)
    axes.set(
        xscale="log",
        xlim=(1, 20 * max(row.figure for row in shown)),
        xlabel="Times faster, on two CPU threads",
    )
    axes.invert_yaxis()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument(
        "--device", type=torch.device, help="such as cuda or mps: time the ops on scores there"
    )
    parser.add_argument(
        "--runs", type=int, default=3, help="each row is that of the run with the median figure"
    )
    parser.add_argument("--plot", type=Path, help="a picture of the speed against each op's fastest peer")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.device:
        # The host path is the rival here, so it keeps all of its cores and is not switched off.
        os.environ.pop("WSAR_BACKEND", None)
    else:
        torch.set_num_threads(2)
    limits = _limits()
    print(
        f"Limits: {limits[0] / 1e9:.0f} billion float32 multiply-adds and {limits[1] / 1e9:.0f} GB a "
        "second.\n"
    )
    print("| Case | ms | Figure | Target | Peak MB | Share of limit |\n|---|--:|---|---|--:|--:|")
    names = options.sections or (() if options.device else SECTIONS)
    sections = [importlib.import_module(f"benchmarks.{name}").rows for name in names]
    if options.device:
        for name in ("devices", "device_training") if options.device.type == "cuda" else ("devices",):
            sections.append(partial(importlib.import_module(f"benchmarks.{name}").rows, options.device))
    table = []
    for rows in sections:
        for row in _medians(rows, options.runs):
            table.append(row)
            print("|", " | ".join(_cells(row, limits)), "|", flush=True)
    if options.plot:
        _plot(table, options.plot)


main()
