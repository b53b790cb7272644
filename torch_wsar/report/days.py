"""A recording of several days, as one row a day."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torch_wsar.arrays import Array
from torch_wsar.report.outline import Outline
from torch_wsar.report.plots import colour, short
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.summary import DAY, days_of

#: A recording of more seconds than this is drawn by days.
SEVERAL_DAYS = 1.25 * DAY
_BINS, _MOST_DAYS, _MOST_LABELS = 480, 62, 10


def _movement(signal: Outline, edges: Array) -> Array:
    """In each bin, the mean change from one of the outline's rows to the next, from 0 to 1, or NaN."""
    changes = np.fmax(signal.high[1:], signal.high[:-1]) - np.fmin(signal.low[1:], signal.low[:-1])
    known = np.isfinite(changes).any(1)
    changes, times = np.nan_to_num(changes[known]), signal.times[1:][known]
    sizes = np.full(len(known), np.nan)
    sizes[known] = (changes / (changes.sum(0) + 1e-12)).sum(1)
    sampled = sizes[(np.searchsorted(signal.times, edges[:-1]) - 1).clip(0, len(sizes) - 1)]
    totals, counts = (np.histogram(times, edges, weights=weights)[0] for weights in (sizes[known], None))
    inside = (edges[:-1] >= signal.times[0]) & (edges[:-1] <= signal.times[-1])
    means = np.where(counts > 0, totals / counts.clip(1), np.where(inside, sampled, np.nan))
    return np.asarray((means / (np.quantile(np.nan_to_num(means), 0.98) + 1e-30)).clip(0, 1))


def days_plot(prediction: Prediction, signal: Outline) -> Figure:
    names, midnights = days_of(prediction.recording)
    filled = np.flatnonzero(np.diff(np.searchsorted(prediction.times[prediction.observed], midnights)))[
        :_MOST_DAYS
    ]
    edges = np.interp(np.arange(len(names) * _BINS + 1) / _BINS, np.arange(len(midnights)), midnights)
    movement = _movement(signal, edges).reshape(len(names), _BINS)[filled]
    middles = ((edges[1:] + edges[:-1]) / 2).reshape(len(names), _BINS)[filled]
    hours, labels = np.arange(_BINS) * 24 / _BINS, prediction.labels[:_MOST_LABELS]
    figure = Figure((11, 1 + 0.42 * len(filled)), layout="constrained")
    axes = figure.subplots()
    style: dict[str, Any] = {"step": "post", "linewidth": 0, "rasterized": True}
    for row, own in enumerate(movement):
        axes.fill_between(hours, -row - 0.2, -row - 0.18 + 0.6 * own, color="#39465e", **style)
    for c, label in enumerate(labels):
        spans = np.array(sorted(one[:2] for one in prediction.segments if one.label == label)).reshape(-1, 2)
        half = DAY / _BINS / 2  # So that a bout shorter than a bin still shows.
        inside = np.searchsorted(spans[:, 0] - half, middles) > np.searchsorted(
            np.sort(spans[:, 1]) + half, middles
        )
        for row, own in enumerate(inside):
            axes.fill_between(hours, -row - 0.44, -row - 0.44 + 0.2 * own, color=colour(c), **style)
    axes.set_yticks(-np.arange(len(filled)), [names[day] for day in filled])
    axes.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="hour; grey is the amount of movement")
    patches = [Patch(color=colour(c)) for c in range(len(labels))]
    figure.legend(
        patches, [short(label) for label in labels], loc="outside upper center", ncols=5, frameon=False
    )
    return figure
