"""First guesses at how long each activity's bouts last, from whatever labels there are."""

from collections import Counter

import numpy as np

from torch_wsar.data import Corpus
from torch_wsar.kernels.jit import Array
from torch_wsar.tasks.core.marks import reported_lengths, to_rows
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.tapped_share import tapped_share

#: Seconds in a frame: a few to each beat of a limb, unless the labels are on quite another scale.
FRAME = 0.2
# Until it is learned, a bout is taken to fill this much of the usual bag.
_BOUT_IN_BAG = 0.25
# Taps on only some bouts say nothing of how long one lasts. It is taken to be this many frames or samples.
_UNTOLD_BOUT = 150
# A missing end and a missing start join two bouts. So no length counts for more than this quantile.
_TRUSTED_LENGTHS = 0.9
# Taps with this many times the room of others are on longer bouts, which start out so many times as long.
# Bouts differ more than their rooms do, since half of each room belongs to a neighbour.
_ROOMY, _IF_ROOMY = 1.5, 4.0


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
    return min(guesses, default=_UNTOLD_BOUT * max(FRAME, 1 / rate))


def _roomy(corpus: Corpus) -> set[str]:
    """With a tap on every bout, the activities whose taps lie much further from the next than others do.

    Only the nearest tap counts, since a bout beside a long break has room on one side however brief it is.
    """
    activities, rooms = list[str](), list[float]()
    for name, labels in corpus.labels_of.items():
        taps = sorted((one.start, one.names[0]) for one in labels if one.kind == "during" and one.names)
        if len(taps) > 1:
            gaps = np.diff(to_rows(corpus.recordings[name], (time for time, _ in taps)))
            rooms += np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)).tolist()
            activities += [activity for _, activity in taps]
    roomy = set()
    for activity in set(activities):
        own = np.array(activities) == activity
        if 1 < own.sum() < len(own):
            error = np.std(rooms, where=own, ddof=1) / np.sqrt(own.sum())
            if np.mean(rooms, where=own) - error > _ROOMY * np.mean(rooms, where=~own):
                roomy.add(activity)
    return roomy


def bout_lengths(corpus: Corpus, schema: Schema) -> list[Array]:
    """The seconds in each activity's bouts, from its most precise labels; one guess if they do not tell."""
    lengths = {}
    for name in schema.labels:
        own = [label for label in corpus.labels if name in label.names]
        exact = [label.end - label.start for label in own if label.layout == "exact"]
        if exact:
            lengths[name] = np.array(exact)
        elif any(label.layout == "reports" for label in own):
            lengths[name] = reported_lengths(corpus, name)[1] / schema.rate
    medians = [np.median(own) for own in lengths.values()]
    guess = np.median(medians) if medians else _rough_duration(corpus, schema)
    roomy = _roomy(corpus)
    for name in set(schema.labels) - set(lengths):
        lengths[name] = np.array([_IF_ROOMY * guess if name in roomy else guess])
    return [lengths[name] for name in schema.labels]


def first_duration(lengths: Array) -> float:
    """The median, unless most of the activity's time lies in far longer bouts, as in nights beside naps.

    The chain forgives a bout for being short, but would rather lose a long one than believe it.
    """
    ordered = np.sort(lengths).clip(max=np.quantile(lengths, _TRUSTED_LENGTHS, method="lower"))
    of_a_moment = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return float(max(np.median(lengths), of_a_moment / 2))
