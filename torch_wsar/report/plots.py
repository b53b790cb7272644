"""The report's small plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from torch_wsar.tasks.core.curves import Curves
from torch_wsar.tasks.scoring.pooling import Confusion


def colour(index: int) -> Any:
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def short(name: str) -> str:
    return name if len(name) <= 32 else name[:31] + "…"


def curves_plot(curves: Curves, ticks: list[str] | None = None) -> Figure:
    figure = Figure((5.3, 3.1), layout="constrained")
    axes = figure.add_subplot(title=curves.title[:70], xlabel=curves.x_label)
    lines = [
        axes.plot(x, y, "o-" if len(x) < 30 else "-", color=colour(i), linewidth=1.2, markersize=3)[0]
        for i, (x, y) in enumerate(curves.lines.values())
    ]
    if ticks:
        axes.set_xticks(
            range(len(ticks)),
            [short(str(tick)) for tick in ticks],
            rotation=20 * (sum(len(str(tick)) for tick in ticks) > 40),
        )
    axes.legend(lines[:12], [name[:60] for name in curves.lines][:12], fontsize=7, framealpha=0.6)
    return figure


def confusion_plot(confusion: Confusion) -> Figure:
    counts, names = confusion.counts, [short(name) for name in confusion.labels]
    shares, side = counts / np.maximum(counts.sum(1, keepdims=True), 1), min(10.0, 3 + 0.35 * len(names))
    figure = Figure((side + 0.6, side), layout="constrained")
    axes = figure.add_subplot(title="Confusion", xlabel="predicted", ylabel="true")
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(names)), names, rotation=40, ha="right")
    axes.set_yticks(range(len(names)), names)
    for i, j in np.argwhere(counts) if len(names) <= 25 else ():
        axes.text(
            j,
            i,
            f"{counts[i, j]}",
            ha="center",
            va="center",
            fontsize=7,
            color="white" if shares[i, j] > 0.5 else "black",
        )
    return figure


def budget_plot(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Of the whole study's rows of a budget."""
    figure, places = Figure((7.5, 1 + 0.26 * len(rows)), layout="constrained"), range(len(rows))
    axes = figure.add_subplot(xlabel="% of the time")
    share, low, high = (100 * np.array([row[key] for row in rows], float) for key in ("share", "low", "high"))
    axes.barh(places, share, color=list(map(colour, places)))
    axes.hlines(places, low, high, color="black")
    axes.set_yticks(places, [row["label"][:60] for row in rows])
    axes.invert_yaxis()
    return figure
