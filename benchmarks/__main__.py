"""Print one Markdown table of the sections named, or of all."""

import argparse
import importlib
import warnings
from functools import partial

import torch

from benchmarks.harness import Row, timed

SECTIONS = ("chains", "bags", "segments", "threads", "pruning", "gibbs", "features", "training", "startup")


def _limits() -> tuple[float, float]:
    """Float64 multiply-adds and bytes a second, on two threads."""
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument(
        "--device", type=torch.device, help="such as cuda or mps: time the ops on scores there"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(2)
    limits = _limits()
    print(
        f"Limits: {limits[0] / 1e9:.0f} billion float64 multiply-adds and {limits[1] / 1e9:.0f} GB a "
        "second.\n"
    )
    print("| Case | ms | Figure | Target | Peak MB | Share of limit |\n|---|--:|---|---|--:|--:|")
    names = options.sections or (() if options.device else SECTIONS)
    sections = [importlib.import_module(f"benchmarks.{name}").rows for name in names]
    if options.device:
        sections.append(partial(importlib.import_module("benchmarks.devices").rows, options.device))
    for rows in sections:
        torch.manual_seed(0)
        for row in rows():
            print("|", " | ".join(_cells(row, limits)), "|", flush=True)


main()
