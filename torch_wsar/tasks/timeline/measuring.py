"""The timeline's settings, measured on the signal and the weak labels so that no user has to tune them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Span
from torch_wsar.lightning import first_durations
from torch_wsar.nn.timeline import EVIDENCE
from torch_wsar.tasks.clocks.labels import usual_offset
from torch_wsar.tasks.core.magnitudes import measure_magnitudes
from torch_wsar.tasks.core.marks import reported_spans
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.windows import find_windows

#: Seconds in a frame: a few to each beat of a limb, unless the labels are on quite another scale.
FRAME = 0.2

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


def usual_evidence(settings: Mapping[str, Any], step: float) -> float:
    """What a frame of ``step`` seconds counts for."""
    if not settings["kinds"]:
        return EVIDENCE
    shortest = settings.get("shortest", min(settings["durations"]))  # Older checkpoints lack it.
    return float(min(EVIDENCE, _INDEPENDENT_IN_A_BOUT * step / shortest))


def _encoder_levels(usual_bout: float, step: float) -> int:
    """Both are in seconds."""
    for levels in range(1, _MOST_LEVELS):
        reach, next_reach = (2**levels - 1) * step, (2 ** (levels + 1) - 1) * step
        if reach >= _OF_A_MOVEMENT and next_reach > _OF_A_BOUT * usual_bout:
            return levels
    return _MOST_LEVELS


def _naive_stretch(corpus: Corpus) -> float:
    """The naive baseline's bouts, in first durations. Those measured on taps fill two fifths of the time."""
    precise = any(label.layout in ("exact", "reports") for label in corpus.labels)
    tapped = any(label.kind == "during" for label in corpus.labels)
    return 2.5 if tapped and not precise else 1.0


def naive_bouts(settings: Mapping[str, Any]) -> list[float]:
    """The seconds that the naive baseline gives each activity's bouts. Under taps alone they are alike."""
    durations, stretch = settings["durations"], settings.get("naive_stretch", 1.0)
    if stretch == 1:
        return list(durations)
    return [stretch * min(durations)] * len(durations)


def measure_timeline(corpus: Corpus, schema: Schema) -> dict[str, Any]:
    kinds = [kind for kind in ("start", "end") if any(label.kind == kind for label in corpus.labels)]
    windows = (
        window
        for recording, labels in corpus.with_labels()
        for window in find_windows(Given(recording, labels, schema.labels, 1, kinds), {}, cut=False)
    )
    examples = ({"x": range(one.last - one.first), **one.target} for one in windows)
    medians = first_durations(examples, len(schema.labels), schema.rate)
    settings = {
        "kinds": kinds,
        "noise": _FIRST_NOISE * float(np.median(medians)) if kinds else None,
        "overlapping": _overlapping(corpus, schema.labels),
    }
    shortest = min(medians)
    frame = float(np.clip(FRAME, shortest / _MOST_IN_A_BOUT, shortest / _FEWEST_IN_A_BOUT))
    return settings | {
        "durations": medians,
        "shortest": shortest,
        "naive_stretch": _naive_stretch(corpus),
        "frame_rate": 1 / frame,
        "bout_evidence": float(_INDEPENDENT_IN_A_BOUT),
        "levels": _encoder_levels(float(np.median(medians)), max(frame, 1 / schema.rate)),
        "clock": usual_offset(corpus.labels),
        "magnitudes": measure_magnitudes(corpus, schema),
    }
