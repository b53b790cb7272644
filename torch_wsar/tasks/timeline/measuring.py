"""The timeline's settings, measured on the signal and the weak labels so that no user has to tune them."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Span
from torch_wsar.data.signals.windows import RAW_RATE
from torch_wsar.lightning import Method, first_durations
from torch_wsar.lightning.timeline.base import TAP_ERROR
from torch_wsar.nn.timeline import EVIDENCE
from torch_wsar.options.networks import TimelineOptions
from torch_wsar.tasks.clocks.labels import measure_clock
from torch_wsar.tasks.core.channels import measure_logarithms, measure_magnitudes
from torch_wsar.tasks.core.framing import Framing
from torch_wsar.tasks.core.marks import reported_spans
from torch_wsar.tasks.core.reporters import FIRST_REPORTED
from torch_wsar.tasks.recipe import Setup
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.windows import find_windows

# Seconds in a frame: a few to each beat of a limb, unless the labels are on quite another scale.
_FRAME = 0.2
# A frame is longer or shorter than usual if the shortest bout would not have so many.
_FEWEST_IN_A_BOUT, _MOST_IN_A_BOUT = 5, 200
# The first guess at the reports' noise, as a share of the usual bout.
_FIRST_NOISE = 0.2
# A bout counts for this many independent frames, since the encoder's errors last as long as bouts do. A long
# one counts for more, unless reports tell how long it is.
_INDEPENDENT_IN_A_BOUT = 10
# The encoder's levels are as many as see no more than this share of the usual bout each way, since with more
# it learns what lies next to an activity. But they see this many seconds, which a movement needs to show.
_OF_A_BOUT, _OF_A_MOVEMENT = 1 / 8, 1.5
_MOST_LEVELS = 3
# Noise alone makes neighbouring bouts overlap. So each loses this share of the usual one at both ends, and
# an overlap is real if it is more than the second share of an activity's time.
_OF_THE_NOISE, _REAL_OVERLAP = 0.25, 0.3
# The degrees that raw signals turn, and the shift of one slower channel. Many channels give away whose day
# it is unless their shifts grow with the root of their number.
_ROTATION, _OFFSET, _MOST_OFFSET = 10.0, 0.07, 1.0
# A bout of fewer slow rows than this has edges that are often a row off.
_BRIEF_ROWS = 25
# A window is cut this many first guesses at the noise away from any report, if it can be.
_CLEAR_OF_REPORTS = 20
# An encoder is taken to misplace an edge by this many frames, unless it sees fewer.
_BLUR = 7
# Durations measured on taps fill two fifths of the time, and the naive baseline's bouts all of it.
_NAIVE_STRETCH = 2.5


@dataclass(frozen=True)
class Settings:
    framing: Framing
    durations: list[float]
    exclusive: bool  #: Whether one head has all activities, or each its own.
    head: dict[str, Any]  #: The keywords of ``TimelineHead``.
    kinds: list[str]  #: Of report,
    reporter: dict[str, Any]  #: and the keywords of ``make_reporter`` for each.
    reach: float  #: The rows within which a report makes a poor place to cut.
    clock: dict[str, Any] | None
    tap_error: float
    blur: int
    likeliest: bool  #: As for a ``Prediction``.
    method: dict[str, Any]
    end_to_end: bool
    naive_bouts: list[float]  #: The seconds that the naive baseline gives each activity's bouts.
    #: If it was chosen among several: each ``candidate`` with its out-of-fold ``score`` and its ``weight``.
    candidates: list[dict[str, Any]] = field(default_factory=list)


def _stretches(corpus: Corpus, name: str, names: list[str]) -> list[Span]:
    """One recording's exact stretches, and those between its reports."""
    labels = corpus.labels_of[name]
    paired = {label.names for label in labels if label.kind == "start"}
    paired &= {label.names for label in labels if label.kind == "end"}
    spans = reported_spans(corpus.recordings[name], labels, [one for one in names if (one,) in paired])
    exact = [label for label in labels if label.layout == "exact"]
    return spans + [Span(label.start, label.end, one) for label in exact for one in label.names]


def _overlapping(corpus: Corpus, names: list[str]) -> bool:
    """Whether much of some activity's labelled time lies inside one other activity's."""
    shared = np.zeros((len(names), len(names)))
    for name in corpus.recordings:
        spans = _stretches(corpus, name, names)
        starts, ends = np.array([span[:2] for span in spans]).reshape(-1, 2).T
        slack = _OF_THE_NOISE * np.median(ends - starts) if spans else 0.0
        starts, ends = starts + slack, ends - slack
        activity = np.array([names.index(span.label) for span in spans], int)
        for start, end, row in zip(starts, ends, activity, strict=True):
            np.add.at(shared[row], activity, (np.minimum(ends, end) - np.maximum(starts, start)).clip(0))
    own = shared.diagonal().clip(min=np.median(shared.diagonal()))
    np.fill_diagonal(shared, 0)
    return bool((shared.max(1) > _REAL_OVERLAP * own).any())


def _encoder_levels(usual_bout: float, step: float) -> int:
    """Both are in seconds."""
    for levels in range(1, _MOST_LEVELS):
        reach, next_reach = (2**levels - 1) * step, (2 ** (levels + 1) - 1) * step
        if reach >= _OF_A_MOVEMENT and next_reach > _OF_A_BOUT * usual_bout:
            return levels
    return _MOST_LEVELS


def _framing(options: TimelineOptions, setup: Setup, durations: list[float]) -> Framing:
    corpus, schema, channels = setup.corpus, setup.schema, len(setup.schema.channels)
    frame = float(np.clip(_FRAME, min(durations) / _MOST_IN_A_BOUT, min(durations) / _FEWEST_IN_A_BOUT))
    wanted = options.logarithms and options.front_end == "frames"
    logarithms = setup.fixed.get("logarithms", measure_logarithms(corpus, schema) if wanted else None)
    # Each logarithm is a second look at one of the signal's channels, which the shift has to hide too.
    added = len(logarithms["columns"]) if logarithms else 0
    offset = min(_OFFSET * math.sqrt(channels), _MOST_OFFSET) * math.sqrt(1 + added / channels)
    return setup.framing(
        options,
        1 / frame,
        {"rotation": _ROTATION} if schema.rate >= RAW_RATE else {"offset": offset},
        levels=_encoder_levels(float(np.median(durations)), max(frame, 1 / schema.rate)),
        magnitudes=setup.fixed.get("magnitudes") or measure_magnitudes(corpus, schema),
        logarithms=logarithms,
    )


def _method(options: TimelineOptions, setup: Setup) -> Method:
    if unknown := options.method.keys() - Method.__dataclass_fields__:
        raise ValueError(f"model.method has no {min(unknown)}. Its keys are {', '.join(asdict(Method()))}.")
    usual: dict[str, Any] = {"rounds": setup.trainer.epochs, "batch_frames": setup.trainer.batch_frames}
    crop = max([options.crop, *(other["crop"] for other in setup.fixed.get("others", ()))])
    usual |= {"crop": crop, "context": options.context, **({} if options.miss else {"missed": 0.0})}
    return Method(**usual | options.method)


def measure(options: TimelineOptions, setup: Setup) -> Settings:
    corpus, names, rate = setup.corpus, setup.schema.labels, setup.schema.rate
    labelled = {label.kind for label in corpus.labels}
    kinds: list[str] = [kind for kind in ("start", "end") if kind in labelled]
    windows = (
        window
        for recording, labels in corpus.with_labels()
        for window in find_windows(Given(recording, labels, names, 1, kinds), {}, cut=False)
    )
    examples = ({"x": range(one.last - one.first), **one.target} for one in windows)
    durations, exclusive = first_durations(examples, len(names), rate), not _overlapping(corpus, names)
    if setup.earlier:
        durations, exclusive = setup.earlier.durations, setup.earlier.exclusive
    exclusive = exclusive if options.exclusive is None else options.exclusive
    framing, usual, shortest = (
        _framing(options, setup, durations),
        float(np.median(durations)),
        min(durations),
    )
    noise = options.noise_scale or (_FIRST_NOISE * usual if kinds else 0.0)
    evidence = (
        min(EVIDENCE, _INDEPENDENT_IN_A_BOUT * (framing.stride / rate) / shortest) if kinds else EVIDENCE
    )
    temperature = {"evidence": evidence, "bout_evidence": float(_INDEPENDENT_IN_A_BOUT)}
    if options.evidence is not None:
        temperature = {"evidence": options.evidence, "bout_evidence": 0.0}
    elif setup.earlier and setup.earlier.candidates:  # It was set out of fold.
        temperature = {key: setup.earlier.head[key] for key in temperature}
    only_tapped = "during" in labelled and not any(
        label.layout in ("exact", "reports") for label in corpus.labels
    )
    return Settings(
        framing,
        durations,
        exclusive,
        head={
            "stages": options.stages,
            **temperature,
            "open_ends": options.open_ends,
            "background": options.background,
            "soft_edges": rate < RAW_RATE and usual * rate < _BRIEF_ROWS,
        },
        kinds=kinds,
        reporter={
            "noise": options.noise,
            "scale": noise,
            "learn_bias": options.learn_bias,
            "prob": FIRST_REPORTED if options.miss else 1.0,
            "max_offset": options.max_offset,
        },
        reach=_CLEAR_OF_REPORTS * noise * rate,
        clock=measure_clock(options, corpus.labels, setup.supervision),
        tap_error=TAP_ERROR * shortest if options.tap_error is None else options.tap_error,
        blur=options.context or _BLUR,
        likeliest=exclusive or len(names) == 1,
        method=asdict(_method(options, setup)),
        end_to_end=options.end_to_end,
        naive_bouts=[_NAIVE_STRETCH * shortest] * len(names) if only_tapped else durations,
    )
