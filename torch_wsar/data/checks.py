"""Find every problem in a data set at once, and describe what was understood."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.labels.bounds import outside
from torch_wsar.data.labels.contradictions import contradictions
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.units import Sizes, other_units, sensor_sizes

_WINDOW, _MOST_REPEATS = 16, 10
_MEANINGS = {
    "bags": "bags: what each names happened somewhere in it",
    "reports": "reports: rough times of starts, ends or events",
    "exact": "exact stretches: what each names fills it",
    "taps": "taps: moments during a bout",
    "log": "sets, or entries of a log",
}


def unpaired(
    labels: Iterable[Label], recordings: Mapping[str, Recording], *, certain: bool
) -> Iterator[Problem]:
    """Two starts, or two ends, in a row: fatal if no report may be missed."""
    streams = defaultdict(list)
    for label in labels:
        if label.kind in ("start", "end"):
            streams[label.recording, label.names].append(label)
    for (name, (activity,)), stream in streams.items():
        if len({label.kind for label in stream}) == 1 and len(stream) > 1 and not certain:
            continue
        # Noise can carry a start past its neighbouring end, so order alone is no fault.
        balance = sum(1 if label.kind == "start" else -1 for label in stream)
        ordered = sorted(stream, key=lambda label: (label.start, label.kind))
        expected = (ordered[0].kind == "start") - (ordered[-1].kind == "end")
        for before, label in pairwise(ordered if balance != expected else []):
            if before.kind == label.kind:
                fix = (
                    "Add the missing report, or allow misses with model.miss=true."
                    if certain
                    else "One report is taken as missed."
                )
                show = recordings[name].clock.show
                message = (
                    f"recording {name!r} has two {label.kind}s of {activity!r} in a row, at "
                    f"{show(before.start)} and {show(label.start)}. {fix}"
                )
                yield Problem(label.where or name, message, fatal=certain)


def _spellings(corpus: Corpus) -> Iterator[Problem]:
    first: dict[str, tuple[str, str]] = {}
    seen: set[str] = set()
    for label in corpus.labels:
        for name in set(label.names) - seen:
            seen.add(name)
            other, where = first.setdefault(name.casefold(), (name, label.where))
            if other != name:
                yield Problem(
                    label.where,
                    f"{name!r} differs only by case from {other!r} ({where}). Spell them alike.",
                    fatal=True,
                )
    groups = Counter(group.casefold() for group in set(corpus.groups.values()))
    for group in (group for group, count in groups.items() if count > 1):
        yield Problem(
            "labels",
            f"the group {group!r} is spelt in several ways, so a split could cut it. Spell them alike.",
            fatal=True,
        )
    true = {span.label for spans in (corpus.truth or {}).values() for span in spans}
    for name in sorted(true - seen):
        if name.casefold() in first:
            yield Problem(
                "truth",
                f"{name!r} differs only by case from the label {first[name.casefold()][0]!r}.",
                fatal=True,
            )


def _classes(corpus: Corpus) -> Iterator[Problem]:
    groups, first = defaultdict(set), dict[str, str]()
    for label in corpus.labels:
        for name in label.names:
            groups[name].add(corpus.groups[label.recording])
            first.setdefault(name, label.where)
    for name, own in groups.items():
        if len(own) == 1 and len(corpus.sorted_groups) > 1:
            yield Problem(
                first[name],
                f"{name!r} occurs only in the group {min(own)!r}, so it cannot be both learned and tested.",
            )


def _always_named(corpus: Corpus) -> Iterator[Problem]:
    if corpus.kind == "bags":
        for name in corpus.names:
            if all(name in label.names for label in corpus.labels):
                yield Problem(
                    "labels",
                    f"no bag lacks {name!r}, so nothing tells it from background. Add bags with an empty "
                    "label. If the rows say when it began and ended, set data.stretches to reports or exact.",
                )


def _repeated(corpus: Corpus) -> Iterator[Problem]:
    first: dict[Label, str] = {}
    repeats = []
    for label in corpus.labels:
        if label.where and not np.isnan(label.start):
            earlier = first.setdefault(label._replace(where=""), label.where)
            if earlier != label.where:
                repeats.append((label.where, earlier))
    for where, earlier in repeats[:_MOST_REPEATS]:
        yield Problem(where, f"it repeats {earlier}, and both are used.")
    if len(repeats) > _MOST_REPEATS:
        yield Problem("labels", f"{len(repeats) - _MOST_REPEATS:,} more rows repeat an earlier one.")


def _over_no_samples(recording: Recording, labels: Iterable[Label]) -> Iterator[Problem]:
    for label in labels:
        if (
            label.layout not in ("bags", "exact", "taps")
            or not recording.times[0] < label.start < recording.end
        ):
            continue
        step = 1 / recording.rate
        values = recording.values[recording.index(label.start - step / 2) : recording.index(label.end + step)]
        if not np.isfinite(values[:1]).any() and not np.isfinite(values).any():
            yield Problem(label.where or label.recording, "it covers no samples, as it lies in a gap.")


def fingerprints(recording: Recording) -> set[bytes]:
    """Hashes of a few stretches chosen by their content, so that a shifted or cropped copy shares some."""
    values = np.nan_to_num(recording.values[:2_000_000, :8])
    peaks = np.abs(np.diff(values.sum(1)))[:-_WINDOW]
    rows = np.argsort(-peaks, kind="stable")[:8]
    stretches = (values[row : row + _WINDOW] for row in rows)
    return {
        hashlib.sha256(stretch.tobytes()).digest()
        for stretch in stretches
        if len(np.unique(stretch, axis=0)) >= 0.75 * _WINDOW
    }


class _Survey(NamedTuple):
    """All that the check needs of one recording's samples."""

    fingerprints: set[bytes]
    sizes: Sizes
    problems: list[Problem]


def _survey(labelled: tuple[Recording, list[Label]]) -> _Survey:
    recording = labelled[0]
    return _Survey(fingerprints(recording), sensor_sizes(recording), list(_over_no_samples(*labelled)))


def _recordings(corpus: Corpus, surveys: Mapping[str, _Survey]) -> Iterator[Problem]:
    if not corpus.recordings:
        return
    usual = Counter(tuple(recording.channels) for recording in corpus.recordings.values()).most_common(1)[0][
        0
    ]
    owners: dict[bytes, str] = {}
    for name, recording in corpus.recordings.items():
        try:
            head = recording.between(recording.times[0], recording.times[0]).select(usual)
            if len(head.channels) < len(recording.channels):
                yield Problem(name, "it has channels that most recordings lack; they are not used.")
        except DataError as error:
            yield Problem("", f"{error} Choose the shared ones with data.channels.", fatal=True)
        for other in sorted({owners.setdefault(mark, name) for mark in surveys[name].fingerprints} - {name}):
            ours, theirs = corpus.groups[name], corpus.groups[other]
            leak = (
                f" They are in different groups ({ours!r} and {theirs!r}), so the split leaks. Remove one of "
                "them, or give both the same group."
            )
            leaks = ours != theirs and bool(corpus.labels)
            yield Problem(name, f"it duplicates recording {other!r}.{leak * leaks}", leaks)


def check_corpus(corpus: Corpus) -> list[Problem]:
    """Everything noted in reading and everything else that looks wrong, fatal problems first."""
    surveys = dict(zip(corpus.recordings, each(_survey, corpus.with_labels(), "Checking"), strict=True))
    found = [
        *corpus.problems,
        *outside(corpus.labels, corpus.recordings),
        *_spellings(corpus),
        *_classes(corpus),
        *_always_named(corpus),
        *_repeated(corpus),
        *(problem for survey in surveys.values() for problem in survey.problems),
        *other_units(corpus.recordings, {name: survey.sizes for name, survey in surveys.items()}),
        *contradictions(label for label in corpus.labels if label.where),
        *_recordings(corpus, surveys),
    ]
    found += unpaired((label for label in corpus.labels if label.where), corpus.recordings, certain=False)
    return sorted(found, key=lambda problem: not problem.fatal)


def describe_corpus(corpus: Corpus, most: int = 30) -> str:
    recordings = list(corpus.recordings.values())
    hours = sum(len(recording.times) / recording.rate for recording in recordings) / 3600
    lines = [
        f"{len(recordings)} recordings, {hours:,.2f} hours, in {len(corpus.sorted_groups)} groups: "
        f"{', '.join(corpus.sorted_groups[:most])}"
    ]
    for channels, count in Counter(tuple(recording.channels) for recording in recordings).items():
        lines.append(f"{len(channels)} channels in {count} recordings: {', '.join(channels[:most])}")
    for recording in recordings[:most]:
        span = f"{recording.clock.show(recording.times[0])} to {recording.clock.show(recording.end)}"
        lines.append(
            f"  {recording.name}: {len(recording.times):,} rows at {recording.rate:.4g} Hz, {span}, "
            f"{len(recording.gaps())} gaps"
        )
    if len(recordings) > most:
        rates = [recording.rate for recording in recordings[most:]]
        lines.append(f"  and {len(rates)} more, at {min(rates):.4g} to {max(rates):.4g} Hz")
    kind = corpus.kind
    if kind == "mixed":
        kind = ", ".join(f"{n:,} {name}" for name, n in Counter(one.layout for one in corpus.labels).items())
    lines.append(f"{len(corpus.labels):,} labels ({kind}); truth for {len(corpus.truth or {})} recordings")
    for (file, layout), count in list(Counter((one.file, one.layout) for one in corpus.labels).items())[
        :most
    ]:
        if file:
            lines.append(f"  {file} was read as {count:,} {_MEANINGS[layout]}")
    counts = Counter(name for label in corpus.labels for name in label.names or ["(none)"])
    for name, count in sorted(counts.items()):
        groups = {
            corpus.groups[label.recording] for label in corpus.labels if name in (label.names or ["(none)"])
        }
        lines.append(f"  {name}: {count:,} in {len(groups)} groups")
    return "\n".join(lines)
