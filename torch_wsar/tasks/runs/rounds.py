"""Score each round of labelling on the first round's held-out labels, so that rounds can be compared."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from torch_wsar.data import Corpus, DataError, Label
from torch_wsar.data.tables.cells import name_key
from torch_wsar.tasks.runs.checkpoint import read_checkpoint
from torch_wsar.tasks.runs.recipes import Config

log = logging.getLogger(__name__)
#: Digests of the ``groups`` and the ``labels`` that a model was tested on. They hold no name.
HeldOut = dict[str, list[str]]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _group_digest(group: str) -> str:
    return _digest(name_key(group))


def _label_digest(label: Label) -> str:
    """Further labels can change whether a tap is read as one of ``every`` or of ``some``."""
    times = f"{label.start:.3f} {label.end:.3f}"
    kind = label.kind.removesuffix("_some")
    return _digest(name_key(label.recording), sorted(label.names), times, kind, label.repetitions)


def held_out(test: Corpus) -> HeldOut:
    return {
        "groups": sorted(map(_group_digest, test.sorted_groups)),
        "labels": sorted(map(_label_digest, test.labels)),
    }


def _among(labels: list[Label], wanted: Counter[str]) -> Iterator[Label]:
    for label in labels:
        if wanted[digest := _label_digest(label)] > 0:
            wanted[digest] -= 1
            yield label


def earlier_split(config: Config, corpus: Corpus) -> tuple[Corpus, Corpus] | None:
    """That of ``test_like``, or else of ``start_from`` if it was scored on labels of this study."""
    path = config["test_like"] or config["start_from"]
    if config["test_like"] and config["folds"] is not None:
        raise ValueError("test_like repeats one split, so it cannot be used with folds.")
    if not path or config["folds"] is not None:
        return None
    before = read_checkpoint(path).get("held_out") or {"groups": [], "labels": []}
    groups = set(corpus.groups.values())
    held = {group for group in groups if _group_digest(group) in before["groups"]}
    test, wanted = corpus.only(held), Counter(before["labels"])
    kept = list(_among(test.labels, wanted))
    if not kept or not corpus.only(groups - held).labels:
        if config["test_like"]:
            raise DataError(f"test_like is {path}, whose held-out labels are not a part of these.")
        return None
    if lost := wanted.total():
        log.warning(
            "Warning: %d held-out label(s) of %s are gone or changed, so scores may not compare.", lost, path
        )
    if new := len(test.labels) - len(kept):
        log.warning(
            "Warning: %d new label(s) of the held-out groups (%s) are not used, so that scores compare "
            "with %s. folds=0 trains on them.",
            *(new, ", ".join(sorted(held)[:8]), path),
        )
    return corpus.only(groups - held), replace(test, labels=kept).labelled()
