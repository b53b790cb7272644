"""The settings of a head for each reported activity, which follow from the labels' own spacing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data import Corpus, DataError
from torch_wsar.data.signals.windows import RAW_RATE
from torch_wsar.options.networks import EventsOptions, ReportsOptions
from torch_wsar.tasks.clocks.labels import measure_clock
from torch_wsar.tasks.core.framing import Framing
from torch_wsar.tasks.core.marks import marks_of, pair_up
from torch_wsar.tasks.core.reporters import FIRST_REPORTED
from torch_wsar.tasks.recipe import Setup
from torch_wsar.tasks.scoring.yardstick import BOUT_GAP, TOLERANCE

# Frames in the usual wait between events, in the paper's model and in model=events; and in the usual span.
_FRAMES_PER_EVENT, _FINE_FRAMES_PER_EVENT, _FRAMES_PER_SPAN = 8, 16, 60
# For events and spans: the first noise as a share of the usual length, and the scales that a report reaches.
_EVENT_NOISE, _SPAN_NOISE = (0.3, 4), (0.1, 10)
# A table of durations is this many times the longest span, and has at most so many frames.
_ROOM, _LONGEST_TABLE = 1.25, 720
# The share of the usual wait between events within which two peaks are one.
_PEAK_WIDTH = 0.25
# For the naive model, a report forces its boundary. So small a chance leaves all others free.
_FORCED = 1e-3
# The log-likelihood is given for this many frames, so that crops of any length weigh alike.
_PER_FRAMES = 100
# In model=events: the degrees that a sensor turns in training, and the share of it for which the reports'
# noise is held. That on the encoder's inputs hides faint movements too, so beyond this many reports it falls.
_ROTATION, _NOISE_HELD, _MOST_NOISE, _FEW_REPORTS = 25.0, 0.3, 0.7, 1000


@dataclass(frozen=True)
class Settings:
    framing: Framing
    #: For each: its ``kinds`` of report, its first noise ``scale`` and ``max_offset`` in seconds; and in
    #: frames, its ``longest`` duration, and the ``tolerance`` and the ``peak`` width for picking events.
    activities: list[dict[str, Any]]
    reporter: dict[str, Any]  #: The further keywords of ``make_reporter``.
    durations: str
    cap: int
    open_ends: bool
    boundaries: bool
    module: dict[str, Any]  #: The keywords of ``ReportsModule``.
    crop: int
    clock: dict[str, Any] | None
    picking: str  #: count, matches, or joint for the best segmentation.
    calibrate: bool
    exact: float | None  #: As in a head's ``structure``.
    #: Whether it is model=events, which teaches frames where they lie, and times events to a part of a frame.
    fine: bool


def _reported_lengths(corpus: Corpus, activity: str) -> tuple[list[str], Array]:
    """The kinds of report that it has, and the rows between its events or in each of its spans."""
    marks = [marks_of(corpus.recordings[name], labels) for name, labels in corpus.labels_of.items()]
    kinds = [kind for kind in ("event", "start", "end") if any((activity, kind) in own for own in marks)]
    if not kinds:
        raise DataError(
            f"No training group has a report of {activity!r}. Label it in more groups, or use folds=0."
        )
    lists = [[own.get((activity, kind), np.zeros(0)) for kind in ("event", "start", "end")] for own in marks]
    if "event" in kinds:
        lengths = np.concatenate([np.diff(events) for events, _, _ in lists])
    elif len(kinds) == 2:
        lengths = np.concatenate([np.diff(pair_up(starts, ends))[:, 0] for _, starts, ends in lists])
    else:
        lengths = np.concatenate([np.diff(np.concatenate(own)) / 2 for own in lists])
    lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
    if not len(lengths):
        lengths = np.array([len(recording.times) / 4 for recording in corpus.recordings.values()])
    return kinds, lengths


def _activity(options: ReportsOptions, kinds: list[str], seconds: Array, step: float) -> dict[str, Any]:
    events, usual = "event" in kinds, float(np.median(seconds))
    share, scales = _EVENT_NOISE if events else _SPAN_NOISE
    scale = options.noise_scale or max(step, usual * share)
    longest = BOUT_GAP * usual if events else min(_ROOM * float(seconds.max()), _LONGEST_TABLE * step)
    return {
        "kinds": kinds,
        "scale": scale,
        "max_offset": options.max_offset or scale * scales,
        "longest": max(2, round((options.longest or longest) / step) - events),  # Such a wait ends a bout.
        "tolerance": int((options.tolerance or TOLERANCE * usual) / step + 1e-6),
        "peak": max(1, round(_PEAK_WIDTH * usual / step)),
    }


def _filter(options: ReportsOptions, setup: Setup) -> dict[str, Any] | None:
    if not isinstance(options, EventsOptions) or options.filter_channels is None:
        return None
    names, channels = options.filter_channels, setup.schema.channels
    if not names or not set(names) < set(channels):
        raise ValueError(
            f"model.filter_channels is {names!r}, but must list some, and not all, of {channels}."
        )
    # A baseline's reports are hard constraints, which one frame ruled out would make impossible.
    recall = options.filter_recall if setup.supervision == "weak" else None
    return {
        "channels": sorted(map(channels.index, names)),
        "hidden": options.filter_augmentation,
        "recall": recall,
    }


def measure(options: ReportsOptions, setup: Setup) -> Settings:
    corpus, rate, weak, fine = (
        setup.corpus,
        setup.schema.rate,
        setup.supervision == "weak",
        isinstance(options, EventsOptions),
    )
    lengths = [] if setup.earlier else [_reported_lengths(corpus, name) for name in setup.schema.labels]
    per_event = _FINE_FRAMES_PER_EVENT if fine else _FRAMES_PER_EVENT
    rates = [
        (per_event if "event" in kinds else _FRAMES_PER_SPAN) * rate / np.median(rows)
        for kinds, rows in lengths
    ]
    noise = _MOST_NOISE * min(
        1.0, math.sqrt(_FEW_REPORTS / sum(bool(label.names) for label in corpus.labels))
    )
    usual = {"rotation": _ROTATION if rate >= RAW_RATE else 0.0, "noise": noise}
    framing = setup.framing(options, float(max(rates, default=rate)), usual, filter=_filter(options, setup))
    activities = [_activity(options, kinds, rows / rate, framing.stride / rate) for kinds, rows in lengths]
    reporter = {"noise": options.noise, "learn_bias": options.learn_bias, "spurious": options.spurious}
    module = {"frame_weight": options.frame_weight, "l2": options.l2, "scale": _PER_FRAMES / options.crop}
    return Settings(
        framing,
        activities or setup.earlier.activities,
        reporter | {"prob": FIRST_REPORTED if options.miss else 1.0},
        options.durations,
        options.cap,
        options.open_ends,
        options.boundaries,
        module | ({"noise_held": _NOISE_HELD} if fine else {}),
        options.crop,
        measure_clock(options, corpus.labels, setup.supervision),
        picking="joint" if options.decoding == "joint" else options.picking,
        calibrate=options.calibrate and weak and options.decoding != "joint",
        exact=None if weak else _FORCED if options.miss else 1.0,
        fine=fine,
    )
