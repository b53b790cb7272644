"""The timeline's settings, measured on the signal and the weak labels so that no user has to tune them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_wsar.data import Corpus, Recording
from torch_wsar.data.signals.windows import sensor_columns
from torch_wsar.nn.timeline import EVIDENCE
from torch_wsar.tasks.core.marks import measure_activity, reported_spans
from torch_wsar.tasks.core.schema import Schema, moments

#: From this rate on, channels are taken to be a movement itself, and not summaries such as counts.
RAW_RATE = 5.0
# Seconds in a frame: a few to each beat of a limb, unless the labels are on quite another scale.
_FRAME = 0.2
_FEWEST_IN_A_BOUT, _MOST_IN_A_BOUT = 5, 200
# Until it is learned, a bout is taken to fill this much of the usual bag.
_BOUT_IN_BAG = 0.25
# The first guess at the reports' noise, as a share of the usual bout. EM widens a narrow guess readily,
# but under a wide one the encoder never learns the boundaries that would narrow it.
_FIRST_NOISE = 0.05
# A reported bout counts for at most this many independent frames, since the encoder's errors last as long
# as bouts do. Bags do not tell how long that is.
_INDEPENDENT_IN_A_BOUT = 10
# Noise alone makes neighbouring bouts overlap a little. More than this share of one is taken as real.
_REAL_OVERLAP = 0.4
# The rows of each recording from which a sensor's usual length is measured.
_SAMPLED_ROWS = 100_000


def _reports_overlap(corpus: Corpus, names: list[str]) -> bool:
    """Whether much of some activity's reported time lies inside one other activity's."""
    shared = np.zeros((len(names), len(names)))
    for name, labels in corpus.labels_of.items():
        paired = {label.names for label in labels if label.kind == "start"}
        paired &= {label.names for label in labels if label.kind == "end"}
        spans = reported_spans(corpus.recordings[name], labels, [one for one in names if (one,) in paired])
        starts, ends = np.array([span[:2] for span in spans]).reshape(-1, 2).T
        activity = np.array([names.index(span.label) for span in spans], int)
        for start, end, row in zip(starts, ends, activity, strict=True):
            np.add.at(shared[row], activity, (np.minimum(ends, end) - np.maximum(starts, start)).clip(0))
    own = shared.diagonal().copy()
    np.fill_diagonal(shared, 0)
    return bool((shared.max(1) > _REAL_OVERLAP * own).any())


def _magnitudes(corpus: Corpus, schema: Schema) -> dict[str, Any] | None:
    """The arguments of :class:`Magnitudes`, if there are three-axis sensors."""
    sensors = sensor_columns(tuple(schema.channels))
    if not sensors or schema.rate < RAW_RATE:
        return None
    sizes = []
    for recording in corpus.recordings.values():
        rows = slice(None, None, 1 + len(recording.times) // _SAMPLED_ROWS)
        lengths = np.linalg.norm(recording.values[rows][:, sensors], axis=2)
        sizes.append(Recording(recording.times[rows], lengths, [str(axes) for axes in sensors]))
    mean, std = moments(sizes)
    std = np.where(std > 1e-3 * mean, std, np.maximum(mean, 1e-9))  # A unit vector's length says nothing.
    return {"sensors": sensors, "mean": schema.mean + mean.tolist(), "std": schema.std + std.tolist()}


def usual_evidence(settings: Mapping[str, Any], step: float) -> float:
    """What a frame of ``step`` seconds counts for."""
    if not settings["kinds"]:
        return EVIDENCE
    return float(min(EVIDENCE, _INDEPENDENT_IN_A_BOUT * step / min(settings["durations"])))


def measure_timeline(corpus: Corpus, schema: Schema) -> dict[str, Any]:
    if corpus.kind == "bags":
        bag = float(np.median([label.end - label.start for label in corpus.labels]))
        durations = dict.fromkeys(schema.labels, _BOUT_IN_BAG * bag)
        settings: dict[str, Any] = {"kinds": [], "noise": None, "overlapping": False}
    else:
        measured = {name: measure_activity(corpus, name, schema.rate) for name in schema.labels}
        durations = {name: one["usual"] for name, one in measured.items()}
        settings = {
            "kinds": [
                kind for kind in ("start", "end") if any(kind in one["kinds"] for one in measured.values())
            ],
            "noise": _FIRST_NOISE * float(np.median(list(durations.values()))),
            "overlapping": _reports_overlap(corpus, schema.labels),
        }
    shortest = min(durations.values())
    frame = float(np.clip(_FRAME, shortest / _MOST_IN_A_BOUT, shortest / _FEWEST_IN_A_BOUT))
    return settings | {
        "durations": list(durations.values()),
        "frame_rate": 1 / frame,
        "magnitudes": _magnitudes(corpus, schema),
    }
