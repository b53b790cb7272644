"""Cut whole workouts into sets by their logs, so that a model of sets can learn from them."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np

from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.options.networks import TimelineOptions
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.core.predictions import Segment
from torch_wsar.tasks.runs.fitting import fit
from torch_wsar.tasks.runs.recipes import Config, recipe_of, settle

log = logging.getLogger(__name__)
# A set is cut with rest on each side, up to this share of the usual set's length.
_REST = 0.25


def needs_cutting(config: Config, corpus: Corpus) -> bool:
    layouts = recipe_of(config).layouts
    return corpus.kind == "log" and "sets" in layouts and "log" not in layouts


def _usual_timeline(config: Config, corpus: Corpus) -> Config:
    """``experiment=timeline`` with its defaults, on this run's seed and hardware."""
    hardware = {
        key: value
        for key, value in config["trainer"]["lightning"].items()
        if key not in ("logger", "callbacks")
    }
    trainer = asdict(TrainerOptions(progress=config["trainer"]["progress"], lightning=hardware))
    encoder = {"_target_": "torch_wsar.nn.ConvEncoder", "width": None, "levels": None, "dropout": None}
    own = {"model": asdict(TimelineOptions()), "encoder": encoder, "trainer": trainer}
    return settle({**config, **own, "supervision": "weak", "start_from": None}, corpus)


def _pieces(recording: Recording, sets: Sequence[Segment], rest: float) -> list[Recording]:
    """No piece reaches more than halfway to the next set."""
    halfway = [-np.inf, *((one.end + after.start) / 2 for one, after in pairwise(sets)), np.inf]
    return [
        recording.between(max(one.start - rest, earliest), min(one.end + rest, latest))
        for one, (earliest, latest) in zip(sets, pairwise(halfway), strict=True)
    ]


def cut_workouts(config: Config, corpus: Corpus, train: Corpus) -> Corpus:
    """A timeline learns from the logs of ``train``, and says where every entry lies. It reads no truth."""
    log.info("Finding the logged sets in %d recordings.", len(corpus.recordings))
    timeline, _ = fit(_usual_timeline(config, corpus), train, corpus.names)
    entries = {name: [label for label in own if label.names] for name, own in corpus.labels_of.items()}
    found = {
        name: timeline.predict(corpus.recordings[name], own).segments for name, own in entries.items() if own
    }
    lengths = [one.end - one.start for name in train.recordings for one in found.get(name, [])]
    rest = _REST * float(np.median(lengths))
    recordings, groups, labels, truth = {}, {}, list[Label](), dict[str, list[Span]]()
    for name, sets in found.items():
        for i, (label, piece) in enumerate(
            zip(entries[name], _pieces(corpus.recordings[name], sets, rest), strict=True)
        ):
            title = f"{name} (set {i + 1})"
            recordings[title], groups[title] = replace(piece, name=title), corpus.groups[name]
            labels.append(label._replace(recording=title))
            spans = [span for span in (corpus.truth or {}).get(name, []) if span.label in label.names]
            if inside := [span for span in spans if span.end > piece.times[0] and span.start < piece.end]:
                truth[title] = inside
    return replace(
        corpus, kind="sets", recordings=recordings, groups=groups, labels=labels, truth=truth or None
    )
