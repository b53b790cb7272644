"""A trained timeline's alignment of its own weak labels, as a corpus for others to learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby

import numpy as np
import torch

from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.tasks.core.examples import Example
from torch_wsar.tasks.timeline.dataset import Windows
from torch_wsar.tasks.timeline.given import Given
from torch_wsar.tasks.timeline.predictor import TimelinePredictor
from torch_wsar.tasks.timeline.windows import WINDOW

# No more frames are aligned than this many rounds would see.
_ROUNDS = 3


def _joined(windows: Sequence[Example], most: int) -> Iterator[Example]:
    """Those that touch become one of up to ``most`` rows, as a single bag is too short for a wide encoder."""
    for _, own in groupby(windows, lambda one: one.recording.name):
        run, *rest = sorted(own, key=lambda one: one.first)
        for window in rest:
            if window.first <= run.last and window.last - run.first <= most:
                run = run._replace(last=max(run.last, window.last))
            else:
                yield run
                run = window
        yield run


def _spans(predictor: TimelinePredictor, piece: Recording, labels: Sequence[Label], weak: bool) -> list[Span]:
    """The likeliest timeline given the labels; or without ``weak``, the labels at their word."""
    settings, names = predictor.settings, predictor.schema.labels
    given = Given(piece, labels, names, predictor.stride, settings.kinds)
    if not weak:
        bags = [Span(bag.start, bag.end, name) for bag in given.bags for name in bag.names]
        return given.at_their_word(settings.naive_bouts) + bags
    if given.log is None:
        moments = ("reports", "taps")
        labels = [
            one for one in labels if one.layout not in moments or piece.times[0] <= one.start < piece.end
        ]
    prediction = predictor.decode(piece, predictor.scores(piece), labels, settings.kinds * given.reported)
    return [Span(*segment[:3]) for segment in prediction.segments]


@torch.no_grad()
def aligned_corpus(predictor: TimelinePredictor, corpus: Corpus, supervision: str, seed: int) -> Corpus:
    """Its recordings are the labelled pieces, and its ``truth`` is what they are taken to hold."""

    @cache
    def labels_of(name: str) -> list[Label]:
        labelled = corpus.recordings[name], corpus.labels_of[name]
        return predictor.moved(*labelled, predictor.clock_offset(*labelled))

    windows = Windows(predictor.settings, predictor.schema, corpus.labelled(), "weak").examples
    pieces = [one for one in _joined(windows, WINDOW * predictor.stride) if one.last - one.first > 1]
    order = np.random.default_rng(seed).permutation(len(pieces))
    frames = np.cumsum([(pieces[place].last - pieces[place].first) / predictor.stride for place in order])
    recordings, groups, truth = {}, {}, {}
    for place in sorted(order[: 1 + np.searchsorted(frames, _ROUNDS * predictor.settings.method["memory"])]):
        whole, first, last, _ = pieces[place]
        name = f"{whole.name}, from row {first + 1}"
        piece = replace(whole, times=whole.times[first:last], values=whole.values[first:last])
        recordings[name], groups[name] = piece.renamed(name), corpus.groups[whole.name]
        if supervision == "full":
            truth[name] = (corpus.truth or {}).get(whole.name, [])
        else:
            truth[name] = _spans(predictor, piece, labels_of(whole.name), supervision == "weak")
    whole_pieces = [Label(name, (), one.times[0], one.end, "exact") for name, one in recordings.items()]
    return Corpus("exact", recordings, groups, whole_pieces, truth)
