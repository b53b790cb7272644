"""The timeline's settings, measured on the signal and the weak labels so that no user has to tune them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Span
from torch_wsar.nn.timeline import EVIDENCE
from torch_wsar.tasks.clocks.labels import usual_offset
from torch_wsar.tasks.core.magnitudes import measure_magnitudes
from torch_wsar.tasks.core.marks import measure_activity, reported_spans
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.tapped_share import tapped_share

# Seconds in a frame: a few to each beat of a limb, unless the labels are on quite another scale.
_FRAME = 0.2
_FEWEST_IN_A_BOUT, _MOST_IN_A_BOUT = 5, 200
# Until it is learned, a bout is taken to fill this much of the usual bag.
_BOUT_IN_BAG = 0.25
# Taps on only some bouts say nothing of how long one lasts. It is taken to be this many frames or samples.
_UNTOLD_BOUT = 150
# The first guess at the reports' noise, as a share of the usual bout. EM widens a narrow guess readily,
# but under a wide one the encoder never learns the boundaries that would narrow it.
_FIRST_NOISE = 0.05
# A reported bout counts for at most this many independent frames, since the encoder's errors last as long
# as bouts do. Bags do not tell how long that is.
_INDEPENDENT_IN_A_BOUT = 10
# Noise alone makes neighbouring bouts overlap a little. More than this share of one is taken as real.
_REAL_OVERLAP = 0.4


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
        activity = np.array([names.index(span.label) for span in spans], int)
        for start, end, row in zip(starts, ends, activity, strict=True):
            np.add.at(shared[row], activity, (np.minimum(ends, end) - np.maximum(starts, start)).clip(0))
    own = shared.diagonal().copy()
    np.fill_diagonal(shared, 0)
    return bool((shared.max(1) > _REAL_OVERLAP * own).any())


def usual_evidence(settings: Mapping[str, Any], step: float) -> float:
    """What a frame of ``step`` seconds counts for."""
    if not settings["kinds"]:
        return EVIDENCE
    return float(min(EVIDENCE, _INDEPENDENT_IN_A_BOUT * step / min(settings["durations"])))


def _rough_duration(corpus: Corpus, schema: Schema) -> float:
    """Seconds in a bout of any activity: half of the active time for each that is listed, or part of a bag.

    Training lengthens too short a guess more readily than it shortens too long a one.
    """
    spacings, rate = [], schema.rate
    for name, labels in corpus.labels_of.items():
        listed = Counter(label.kind for label in labels if label.names and label.layout in ("log", "taps"))
        bouts = max(listed[""], listed["during"])
        if bouts:
            spacings += [len(corpus.recordings[name].times) / rate / bouts] * bouts
    guesses = [tapped_share(corpus, schema) * float(np.median(spacings)) / 2] if spacings else []
    bags = [label.end - label.start for label in corpus.labels if label.layout == "bags"]
    if bags:
        guesses.append(_BOUT_IN_BAG * float(np.median(bags)))
    return min(guesses, default=_UNTOLD_BOUT * max(_FRAME, 1 / rate))


def _first_durations(corpus: Corpus, schema: Schema) -> dict[str, float]:
    """Each activity's, from the most precise labels that it has."""
    durations = {}
    for name in schema.labels:
        own = [label for label in corpus.labels if name in label.names]
        exact = [label.end - label.start for label in own if label.layout == "exact"]
        if exact:
            durations[name] = float(np.median(exact))
        elif any(label.layout == "reports" for label in own):
            durations[name] = measure_activity(corpus, name, schema.rate)["usual"]
    usual = float(np.median(list(durations.values()))) if durations else _rough_duration(corpus, schema)
    return {name: durations.get(name, usual) for name in schema.labels}


def _naive_stretch(corpus: Corpus) -> float:
    """The naive baseline's bouts, in first durations. Those measured on taps are only half of a bout."""
    precise = any(label.layout in ("exact", "reports") for label in corpus.labels)
    tapped = any(label.kind == "during" for label in corpus.labels)
    return 2.0 if tapped and not precise else 1.0


def measure_timeline(corpus: Corpus, schema: Schema) -> dict[str, Any]:
    durations, given = _first_durations(corpus, schema), {label.kind for label in corpus.labels}
    kinds = [kind for kind in ("start", "end") if kind in given]
    settings = {
        "kinds": kinds,
        "noise": _FIRST_NOISE * float(np.median(list(durations.values()))) if kinds else None,
        "overlapping": _overlapping(corpus, schema.labels),
    }
    shortest = min(durations.values())
    frame = float(np.clip(_FRAME, shortest / _MOST_IN_A_BOUT, shortest / _FEWEST_IN_A_BOUT))
    return settings | {
        "durations": list(durations.values()),
        "naive_stretch": _naive_stretch(corpus),
        "frame_rate": 1 / frame,
        "clock": usual_offset(corpus.labels),
        "magnitudes": measure_magnitudes(corpus, schema),
    }
