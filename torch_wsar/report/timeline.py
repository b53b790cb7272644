"""One recording on one time axis: its signal, weak labels, posterior and segments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_wsar.arrays import Array
from torch_wsar.report.outline import binned
from torch_wsar.report.plots import colour, short
from torch_wsar.tasks.core.predictions import Prediction

_BINS, _MOST_CHANNELS, _MOST_LABELS = 1100, 6, 20
_WRONG = "#d62728"


def _draw_signal(axes: Any, prediction: Prediction, edges: Array, place: Any) -> None:
    recording = prediction.recording.between(edges[0], edges[-1])
    times, values = recording.times, recording.values[:, :_MOST_CHANNELS]
    if len(times) > 4 * _BINS:
        low, high = (binned(operation, times, values, edges) for operation in (np.fmin, np.fmax))
        times, values = np.repeat(edges[:-1], 2), np.stack([low, high], 1).reshape(-1, values.shape[1])
    for c, own in enumerate(values.T):
        if np.isfinite(own).any():
            low, middle, high = np.nanquantile(own, [0.005, 0.5, 0.995])
            scaled = (own - middle) / (high - low or 1)
            axes.plot(
                place(times), scaled.clip(-0.9, 0.9) - c, color="#39465e", linewidth=0.6, rasterized=True
            )
    axes.set_yticks(
        -np.arange(values.shape[1]), [short(name) for name in recording.channels[:_MOST_CHANNELS]]
    )


def _draw_spans(
    axes: Any,
    spans: Sequence[tuple[float, float]],
    row: float,
    height: float,
    tint: Any,
    edges: Array,
    place: Any,
) -> None:
    """Spans that touch the same bins are drawn once, so that a week costs no more than a minute."""
    bins = np.unique(np.searchsorted(edges, np.array(spans).reshape(-1, 2)).clip(0, _BINS), axis=0)
    bars = [(place(edges[a]), place(edges[b]) - place(edges[a])) for a, b in bins if a < _BINS and b > 0]
    axes.broken_barh(
        bars, (row - height / 2, height), facecolor=tint, edgecolor=tint, linewidth=0.7, rasterized=True
    )


def timeline_plot(prediction: Prediction, start: float, end: float) -> Figure:
    recording, edges = prediction.recording, np.linspace(start, end, _BINS + 1)
    unit, size = (
        ("hours", 3600) if end - start > 14400 else ("minutes", 60) if end - start > 600 else ("seconds", 1)
    )
    origin = 0.0 if recording.clock.kind == "seconds" else start

    def place(times: Any) -> Any:
        return (times - origin) / size

    named = {name for label in prediction.given for name in label.names} | {
        segment.label for segment in prediction.segments
    }
    rows = [c for c, name in enumerate(prediction.labels) if name in named or len(prediction.labels) <= 3][
        :_MOST_LABELS
    ] or [0]
    heights = [0.36 * min(len(recording.channels), _MOST_CHANNELS) + 0.3, 0.5 * len(rows) + 0.1]
    figure = Figure((11, sum(heights) + 0.55), layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=heights)
    _draw_signal(top, prediction, edges, place)
    laps = [span for span in prediction.repetitions if start <= span.start <= end]
    for i, span in enumerate(laps if len(laps) <= 150 else []):
        if span.end > span.start:
            top.axvspan(
                place(span.start),
                place(span.end),
                color=colour(prediction.labels.index(span.label)),
                alpha=0.1 + 0.13 * (i % 2),
                linewidth=0,
            )
        else:
            top.axvline(
                place(span.start), color=colour(prediction.labels.index(span.label)), alpha=0.5, linewidth=0.7
            )
    frames = (np.searchsorted(prediction.times, edges[:-1], "right") - 1).clip(
        0, max(len(prediction.times) - 1, 0)
    )
    sampled = (
        prediction.probabilities[frames]
        if len(prediction.times)
        else np.full((_BINS, len(prediction.labels)), np.nan)
    )
    chances = np.fmax(binned(np.fmax, prediction.times, prediction.probabilities, edges), sampled)
    for row, c in enumerate(rows):
        name = prediction.labels[c]
        bottom.fill_between(
            place(edges[:-1]),
            -row - 0.25,
            -row - 0.25 + 0.5 * chances[:, c],
            step="post",
            color=colour(c),
            alpha=0.45,
            linewidth=0,
            rasterized=True,
        )
        _draw_spans(
            bottom,
            [segment[:2] for segment in prediction.segments if segment.label == name],
            -row - 0.35,
            0.12,
            colour(c),
            edges,
            place,
        )
        given = [
            (start, end) if np.isnan(label.start) else (label.start, label.end)
            for label in prediction.given
            if name in label.names
        ]
        _draw_spans(bottom, given, -row + 0.37, 0.12, "#6b7385", edges, place)
        wrong = [one[2:4] for one in prediction.mistakes if (name in one.said) != (name in one.found)]
        _draw_spans(
            bottom, [span for span in wrong if not np.isnan(span[0])], -row + 0.37, 0.12, _WRONG, edges, place
        )
    bottom.set_yticks(-np.arange(len(rows)), [short(prediction.labels[c]) for c in rows])
    bottom.set(
        xlim=(place(start), place(end)),
        ylim=(0.5 - len(rows), 0.5),
        xlabel=unit + (f" after {recording.clock.show(start)}" if origin else ""),
    )
    bottom.xaxis.set_major_locator(MaxNLocator(12))
    return figure
