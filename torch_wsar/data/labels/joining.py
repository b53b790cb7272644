"""Several tables of labels as one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

from torch_wsar.data.corpus import EVERY, SOME, Label, by_recording
from torch_wsar.data.labels.bounds import keep_inside
from torch_wsar.data.labels.contradictions import left_out
from torch_wsar.data.labels.rows import Labels
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording

_OPTIONS = {"during": ("taps", "data.taps"), "exact": ("exact stretches", "data.exact")}


def _looks_complete(marks: Sequence[Label], others: Sequence[Label]) -> bool:
    """Whoever marks every occurrence taps nothing only where there is none. No other table adds any."""
    elsewhere = by_recording(others)
    for name, own in by_recording(marks).items():
        if not all(mark.names for mark in own) and (len(own) > 1 or own[0].layout != "taps"):
            return False
        rest, names = elsewhere.get(name, []), {mark.names for mark in own}
        marked_twice = any(label.kind == own[0].kind and label.names in names for label in rest)
        if marked_twice or len([label for label in rest if label.layout == "log"]) > len(own):
            return False
        if any(left_out(own, rest)):
            return False
    return any(mark.names for mark in marks)


def _guessed(part: Labels, others: Sequence[Label], problems: list[Problem]) -> list[Label]:
    """Settle whether its taps and stretches mark every occurrence, where nobody has said."""
    labels = part.labels
    for kind in EVERY:
        marks, (what, option) = [label for label in labels if label.kind == kind], _OPTIONS[kind]
        if not marks or kind not in part.unstated:
            continue
        if _looks_complete(marks, others):
            message = f"its {what} were taken to mark every occurrence. If only some, set {option}=some."
        else:
            message = f"its {what} were taken to mark only some occurrences. If all, set {option}=every."
            labels = [label._replace(kind=SOME[kind]) if label.kind == kind else label for label in labels]
        problems.append(Problem(marks[0].file, message))
    return labels


def _second_logs(parts: Sequence[Labels]) -> list[Problem]:
    problems, first = [], dict[str, Label]()
    for part in parts:
        logs = by_recording(label for label in part.labels if label.layout == "log" and label.names)
        for name, (label, *_) in logs.items():
            if name in first:
                message = f"recording {name!r} already has a set or a log ({first[name].where}). Keep one."
                problems.append(Problem(label.where, message, fatal=True))
            first.setdefault(name, label)
    return problems


def _kind(parts: Sequence[Labels], labels: Sequence[Label]) -> str:
    layouts = {label.layout for label in labels if label.names or label.layout != "log"}
    if len(layouts) > 1:
        return "mixed"
    if not layouts:
        return parts[0].kind
    if layouts == {"log"}:
        rows = Counter(label.recording for label in labels)
        return "log" if max(rows.values()) > 1 or not all(label.names for label in labels) else "sets"
    return layouts.pop()


def join_labels(
    parts: Sequence[Labels], recordings: Mapping[str, Recording], problems: list[Problem]
) -> Labels:
    """Its kind is the layout that they share, or ``mixed``. Labels outside their recording are left out."""
    labels, owned = [], [by_recording(part.labels) for part in parts]
    for part, own in zip(parts, owned, strict=True):
        others = [
            label for other in owned if other is not own for name in own for label in other.get(name, ())
        ]
        labels += _guessed(part, others, problems)
    problems += _second_logs(parts)
    kept = keep_inside(labels, recordings, problems)
    labels, groups = list(compress(labels, kept)), [group for part in parts for group in part.groups]
    return Labels(_kind(parts, labels), labels, list(compress(groups, kept)))
