"""What ``static/viewer.js`` is given: its plot, and recordings with their labels and predictions."""

import json
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torch_wsar.data import Label, Recording
from torch_wsar.report.outline import Outline, limits_of
from torch_wsar.tasks.core.predictions import Prediction, Segment

#: A label or a segment: ``start`` and ``end`` in seconds from the first sample, ``names`` and ``kind``.
Mark = dict[str, Any]
#: The bytes that a report spends on its recordings, and the most recordings and channels that it shows.
REPORT_BYTES, MOST_RECORDINGS, MOST_CHANNELS = 6_000_000, 4000, 6
# A value takes two bytes, which are 8/3 in base 64; and a mark about so many.
_VALUE_BYTES, _MARK_BYTES, _FEWEST_BINS = 8 / 3, 120, 8
_KINDS = {"bags": "bag", "taps": "tap", "exact": "exact"}
_STATIC = Path(__file__).with_name("static")


def _plot() -> dict[str, Any]:
    """Bokeh draws shapes and the time axis. It is given no name, since it would take some for TeX."""
    from bokeh.embed import json_item  # Only what draws has to wait for these.
    from bokeh.models import ColumnDataSource
    from bokeh.plotting import figure

    def source(name: str, *columns: str) -> Any:
        return ColumnDataSource({column: [] for column in (*columns, "colour", "alpha")}, name=name)

    make: Any = figure
    plot = make(x_axis_type="datetime", y_axis_type=None, x_range=(0, 1), y_range=(1, 0))
    plot.update(name="plot", tools=[], toolbar_location=None, context_menu=None, sizing_mode="stretch_both")
    plot.update(min_border=0, min_border_bottom=26, outline_line_color=None)
    plot.xaxis.update(axis_line_color="#cfd5df", major_tick_line_color="#cfd5df", major_tick_in=0)
    plot.xaxis.update(major_label_text_color="#5b6577", major_label_text_font="system-ui")
    plot.xgrid.grid_line_color = "#eef1f5"
    edges, tint = ("left", "right", "top", "bottom"), {"color": "colour", "alpha": "alpha"}
    plot.quad(*edges, source=source("boxes", *edges), **tint, line_width=1, line_alpha="alpha")
    plot.patches("xs", "ys", source=source("areas", "xs", "ys"), **tint, line_width=1)
    plot.multi_line("xs", "ys", source=source("lines", "xs", "ys"), **tint, line_width=1.1)
    plot.scatter(
        "x", "y", size="size", marker="marker", source=source("dots", "x", "y", "size", "marker"), **tint
    )
    return dict(json_item(plot))


def as_script(value: Any) -> str:
    """JSON that no name can break out of."""
    text = json.dumps(value, separators=(",", ":"), default=np.generic.item)
    return text.replace("<", "\\u003c")


@cache
def assets() -> tuple[list[str], str]:
    """The scripts that define ``Viewer``, and its style."""
    from bokeh.util.paths import static_path

    library = (static_path() / "js" / "bokeh.min.js").read_text(encoding="utf-8")
    script, style = ((_STATIC / name).read_text(encoding="utf-8") for name in ("viewer.js", "viewer.css"))
    return [library, f"const PLOT = {as_script(_plot())};\n{script}"], style


def mark(
    recording: Recording, start: float, end: float, names: Iterable[str], kind: str, **more: Any
) -> Mark:
    start, end = (round(float(time - recording.times[0]), 6) for time in (start, end))
    return {"start": start, "end": end, "names": list(names), "kind": kind, **more}


def label_marks(recording: Recording, labels: Sequence[Label]) -> list[Mark]:
    """A log has no times, and is shown as one list over the whole recording."""
    marks = [
        mark(recording, one.start, one.end, one.names, _KINDS.get(one.layout, one.kind))
        for one in labels
        if one.layout != "log"
    ]
    if log := [one for one in labels if one.layout == "log"]:
        names = [name for one in log for name in one.names][:100]
        marks.append(mark(recording, recording.times[0], recording.end, names, "log"))
    return marks


def segment_marks(recording: Recording, segments: Iterable[Segment]) -> list[Mark]:
    def note(one: Segment) -> str:
        counted = f", {one.repetitions} repetitions" * (one.repetitions is not None)
        return f"{one.confidence:.0%}{counted}{', no clear cycle' * (one.clear_cycle is False)}"

    return [mark(recording, one.start, one.end, [one.label], "segment", note=note(one)) for one in segments]


def describe(recording: Recording) -> dict[str, Any]:
    """``origin`` is what its clock showed at the first sample, in seconds."""
    first, dated = float(recording.times[0]), recording.clock.kind != "seconds"
    return {
        "name": recording.name,
        "seconds": recording.end - first,
        "rate": recording.rate,
        "origin": first + dated * float(recording.clock.offset_at(np.array([first]))[0]),
        "dated": dated,
        "unworn": (np.array(recording.unworn) - first).tolist(),
    }


def _even(outline: Outline, end: float, step: float, most: int) -> Outline:
    """In no more than ``most`` bins, each of a whole number of steps."""
    count = max(1, round((end - outline.times[0]) / step))
    size = -(-count // max(most, _FEWEST_BINS))
    return outline.in_bins(outline.times[0], size * step, -(-count // size))


def signal_outline(recording: Recording, share: float) -> Outline:
    """As fine as a report can show it, if the recording gets this many bytes."""
    values = recording.values[:, :MOST_CHANNELS]
    most = int(share / _VALUE_BYTES / values.shape[1])
    return _even(Outline(recording.times, values, values), recording.end, 1 / recording.rate, most)


def _lanes(prediction: Prediction, most: int) -> list[dict[str, Any]]:
    """Where there are over ``most`` marks in a lane, the longest are kept."""
    recording = prediction.recording
    wrong = [one for one in prediction.mistakes if not np.isnan(one.start)]
    lanes = {
        "Labels": label_marks(recording, prediction.given),
        "Got wrong": [mark(recording, one.start, one.end, one.said, "wrong") for one in wrong],
        "Model": segment_marks(recording, prediction.segments),
        "Counted": [mark(recording, *one[:2], [one.label], "count") for one in prediction.repetitions],
    }
    most //= max(1, sum(map(bool, lanes.values())))
    return [
        {
            "title": title,
            "note": f"{most:,} of {len(marks):,}" * (len(marks) > most),
            "marks": sorted(marks, key=lambda one: one["start"] - one["end"])[:most],
        }
        for title, marks in lanes.items()
        if marks or title == "Model"
    ]


def for_report(prediction: Prediction, signal: Outline | None, share: float) -> dict[str, Any]:
    """One recording in about ``share`` bytes. ``signal`` is its outline, if it has lost its samples."""
    recording, origin = prediction.recording, float(prediction.recording.times[0])
    about = describe(recording) | {"channels": recording.channels[:MOST_CHANNELS]}
    about["note"] = "unlike the training data" * ((prediction.novelty or 0) > 1)
    about["lanes"] = _lanes(prediction, int(share / 2 / _MARK_BYTES))
    left, activities = (share - len(as_script(about))) / _VALUE_BYTES, len(prediction.labels)
    if len(prediction.times):
        chances = Outline(prediction.times, prediction.probabilities, prediction.probabilities)
        chances = _even(chances, recording.end, prediction.step, int(left / 4 / activities))
        about["chances"] = chances._replace(low=chances.high).for_viewer(
            origin, np.eye(2)[:, [1] * activities]
        )
        left -= chances.high.size
    signal = signal or signal_outline(recording, share)
    whole = signal.high.size * (1 if np.array_equal(signal.low, signal.high, equal_nan=True) else 2)
    if whole > left and len(signal.times) > 1:
        step = signal.times[1] - signal.times[0]
        signal = _even(signal, recording.end, step, int(left / 2 / signal.high.shape[1]))
    limits = limits_of(np.concatenate([signal.low, signal.high]))
    return about | {"signal": signal.for_viewer(origin, limits)}


def viewer_data(
    predictions: Sequence[Prediction], signals: Sequence[Outline] | None = None, size: int = REPORT_BYTES
) -> dict[str, Any]:
    """Those most unlike the training data come first. Short recordings leave their bytes to the longer."""
    lengths = [(one.recording.end - one.recording.times[0], one.novelty or 0) for one in predictions]
    places = sorted(range(len(lengths)), key=lambda place: -max(lengths[place][1], 1))[:MOST_RECORDINGS]
    shown = {}
    for done, place in enumerate(sorted(places, key=lengths.__getitem__)):
        shown[place] = for_report(
            predictions[place], signals[place] if signals else None, size / (len(places) - done)
        )
        size -= len(as_script(shown[place]))
    return {"activities": predictions[0].labels, "recordings": [shown[place] for place in places]}
