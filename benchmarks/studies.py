"""Make further studies in the suite's layout, from public data that has a truth.

``python -m benchmarks.studies DATA OUTPUT``

``DATA`` holds any of ``dsads.zip``, ``gym.zip``, ``hapt.zip``, ``steps.zip``, ``suite/workouts.zip`` and
the folder ``extrasensory``. Every study gets bags, reports, taps and a log by the same rules, in proportion
to its usual bout.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data import Corpus, Recording, Span, read_dataset
from torch_wsar.data.corpus import bouts, runs
from torch_wsar.data.datasets import read_dsads, read_extrasensory, read_hapt

# In usual bouts: the length of a bag, and the noise of a report.
BAG, NOISE = 3.0, 0.2
FEWEST_BAGS = 6  #: In a recording.
UNREPORTED = 0.2
UNANSWERED = 1800.0  #: Seconds.
Rows = Iterator[dict[str, Any]]


class Session(NamedTuple):
    recording: Recording
    group: str
    truth: list[Span]  #: In order. An empty label is unknown.


def joined(name: str, group: str, pieces: Sequence[tuple[Recording, Sequence[Span]]]) -> Session:
    """The pieces end to end, on a clock that begins at zero."""
    rate, rows, truth = pieces[0][0].rate, 0, []
    for piece, spans in pieces:
        shift = rows / rate - piece.times[0]
        truth += [Span(span.start + shift, span.end + shift, span.label) for span in spans]
        rows += len(piece.times)
    values = np.concatenate([piece.values for piece, _ in pieces])
    return Session(Recording(np.arange(rows) / rate, values, pieces[0][0].channels, name), group, truth)


def _by_group(corpus: Corpus) -> dict[str, list[Recording]]:
    groups = defaultdict(list)
    for name, recording in corpus.recordings.items():
        groups[corpus.groups[name]].append(recording)
    return groups


def sports(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Each person's activities, cut into pieces of 10 to 40 s and shuffled. There is no background."""
    corpus = read_dsads(str(data), "right_arm")
    for group, recordings in _by_group(corpus).items():
        pieces = []
        for recording in recordings:
            activity, start = corpus.labels_of[recording.name][0].names[0], 0.0
            while start + 10 <= recording.end:
                piece = recording.between(start, start + rng.uniform(10, 40)).select(recording.channels[:6])
                pieces.append((piece, [Span(piece.times[0], piece.end, activity.replace(",", ""))]))
                start = piece.end
        session = joined(f"person{group}", group, [pieces[i] for i in rng.permutation(len(pieces))])
        merged = list[Span]()
        for span in session.truth:
            if merged and merged[-1].label == span.label:
                span = span._replace(start=merged.pop().start)
            merged.append(span)
        yield session._replace(truth=merged)


def gym(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Each day's sets, with their rests, in the order that they were done."""
    corpus = read_dataset(data)
    for day, recordings in _by_group(corpus).items():
        yield joined(f"day{day}", day, [(one, (corpus.truth or {})[one.name]) for one in recordings])


def few(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Every fifth exercise of ``workouts``. The other twelve, which nobody labels, are background."""
    corpus = read_dataset(data, labels="labels/taps.csv")
    kept = sorted(corpus.names)[4::5]
    for name, recording in corpus.recordings.items():
        truth = sorted(span for span in (corpus.truth or {})[name] if not span.label or span.label in kept)
        if any(span.label for span in truth):
            yield Session(recording, corpus.groups[name], truth)


def postures(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """HAPT's six lasting activities. Transitions are background, and unlabelled time is unknown."""
    corpus = read_hapt(str(data), range(1, 7))
    for name, recording in corpus.recordings.items():
        truth, end = [], 0.0
        for span in sorted((corpus.truth or {})[name]):
            if span.start > end + 0.1:
                truth.append(Span(end, span.start, ""))
            if span.label in corpus.names:
                truth.append(span)
            end = span.end
        yield Session(recording, corpus.groups[name], [*truth, Span(end, recording.end, "")])


def phases(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """HAPT as two activities with phases: postures and their changes, and stairs and their landings."""
    corpus = read_hapt(str(data), range(1, 13))
    kinds = dict.fromkeys(corpus.names, "resting") | {"upstairs": "stairs", "downstairs": "stairs"}
    del kinds["walking"]
    for name, recording in corpus.recordings.items():
        labelled, truth = sorted(span for span in (corpus.truth or {})[name] if span.label), []
        for kind, group in groupby(labelled, lambda span: kinds.get(span.label)):
            spans = list(group)
            if kind:
                truth.append(Span(spans[0].start, spans[-1].end, kind))
        yield Session(recording, corpus.groups[name], truth)


def walks(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Bouts of steps with no pause of 2 s, which fill four fifths of the time."""
    corpus = read_dataset(data)
    for name, labels in corpus.labels_of.items():
        found = bouts(np.unique([label.start for label in labels]), 2.0)
        truth = [Span(bout[0], bout[-1], "walking") for bout in found if len(bout) > 2]
        yield Session(corpus.recordings[name], corpus.groups[name], truth)


def sleep(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Days of 225 features of a phone, one row every two minutes."""
    corpus = read_extrasensory(str(data))
    for name, recording in corpus.recordings.items():
        yield Session(recording, corpus.groups[name], sorted((corpus.truth or {})[name]))


def _rejoined(truth: Sequence[Span]) -> list[Span]:
    """A bout goes on through a short stretch for which there is no answer."""
    kept = list[Span]()
    for span in sorted(truth):
        if span.label and len(kept) > 1:
            before, gap = kept[-2:]
            unanswered = gap == Span(before.end, span.start, "") and gap.end - gap.start <= UNANSWERED
            if unanswered and before.label == span.label:
                span = span._replace(start=before.start)
                del kept[-2:]
        kept.append(span)
    return kept


def daily(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """The days of ``sleep``, as lying, sitting and walking. Bouts last from minutes to a whole night."""
    columns = {"lying": "label:LYING_DOWN", "sitting": "label:SITTING", "walking": "label:FIX_walking"}
    types = dict.fromkeys(["timestamp", *columns.values()], pl.Float64)
    corpus = read_extrasensory(str(data))
    for name, recording in corpus.recordings.items():
        path = next(data.glob(f"{corpus.groups[name]}.*"))
        table = pl.read_csv(path, columns=list(types), schema_overrides=types)
        times = pl.DataFrame({"timestamp": recording.times})
        answers = times.join_asof(table, on="timestamp", strategy="forward", tolerance=150)
        edges, truth = np.append(recording.times, recording.end), []
        flags = {label: answers[column].to_numpy() == 1 for label, column in columns.items()}
        flags[""] = np.isnan(answers[columns["walking"]].to_numpy())
        for label, own in flags.items():
            truth += [Span(edges[first], edges[last], label) for first, last in runs(own)]
        yield Session(recording, corpus.groups[name], _rejoined(truth))


def summarised(recording: Recording, seconds: float) -> Recording:
    """One row for so many seconds: each channel's mean, deviation and mean change between samples."""
    size = round(seconds * recording.rate)
    rows = len(recording.times) // size
    samples = recording.values[: rows * size].reshape(rows, size, -1)
    summaries = {
        "mean": samples.mean(1),
        "sd": samples.std(1),
        "change": np.abs(np.diff(samples, axis=1)).mean(1),
    }
    channels = [f"{summary}_of_{channel}" for summary in summaries for channel in recording.channels]
    values = np.concatenate(list(summaries.values()), 1)
    return Recording(recording.times[: rows * size : size], values, channels, recording.name)


def epochs(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """``workouts`` as a device that stores epochs of 4 s would give it. A set lasts about five rows."""
    corpus = read_dataset(data, labels="labels/taps.csv")
    for name, recording in corpus.recordings.items():
        yield Session(summarised(recording, 4.0), corpus.groups[name], sorted((corpus.truth or {})[name]))


STUDIES: dict[str, tuple[str, Callable[[Path, np.random.Generator], Iterator[Session]]]] = {
    "sports": ("dsads.zip", sports),
    "gym": ("gym.zip", gym),
    "few": ("suite/workouts.zip", few),
    "postures": ("hapt.zip", postures),
    "phases": ("hapt.zip", phases),
    "walks": ("steps.zip", walks),
    "sleep": ("extrasensory", sleep),
    "daily": ("extrasensory", daily),
    "epochs": ("suite/workouts.zip", epochs),
}


def bags(recording: Recording, spans: Sequence[Span], usual: float, rng: np.random.Generator) -> Rows:
    count = max(FEWEST_BAGS, round((recording.end - recording.times[0]) / (BAG * usual)))
    edges = np.linspace(recording.times[0], recording.end, count + 1)
    for start, end in pairwise(edges):
        names = {span.label for span in spans if span.start < end and span.end > start}
        yield {"start": start, "end": end, "label": "|".join(sorted(names))}


def reports(recording: Recording, spans: Sequence[Span], usual: float, rng: np.random.Generator) -> Rows:
    for span in spans:
        times = np.sort(rng.normal([span.start, span.end], NOISE * usual))
        if rng.random() >= UNREPORTED:
            for kind, time in zip(("start", "end"), times.clip(*recording.times[[0, -1]]), strict=True):
                yield {"time": time, "label": span.label, "kind": kind}


def taps(recording: Recording, spans: Sequence[Span], usual: float, rng: np.random.Generator) -> Rows:
    for span in spans:
        yield {"time": rng.uniform(span.start, span.end), "label": span.label, "kind": "during"}


def log(recording: Recording, spans: Sequence[Span], usual: float, rng: np.random.Generator) -> Rows:
    for span in spans:
        yield {"label": span.label}


def write_study(sessions: Sequence[Session], folder: Path, rng: np.random.Generator) -> None:
    for part in ("recordings", "labels"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    truth = []
    for recording, _, spans in sessions:
        table = pl.DataFrame(recording.values, recording.channels, orient="row", nan_to_null=True)
        table.insert_column(0, pl.Series("time (s)", recording.times))
        table.write_csv(folder / "recordings" / f"{recording.name}.csv")
        truth += [{"recording": recording.name, **span._asdict()} for span in spans]
    pl.DataFrame(truth).write_csv(folder / "truth.csv")
    usual = float(np.median([row["end"] - row["start"] for row in truth if row["label"]]))
    for kind in (bags, reports, taps, log):
        rows = [
            {"recording": recording.name, "group": group, **row}
            for recording, group, spans in sessions
            for row in kind(recording, [span for span in spans if span.label], usual, rng)
        ]
        pl.DataFrame(rows).write_csv(folder / "labels" / f"{kind.__name__}.csv")
    print(f"{folder}: {len(sessions)} recordings, with bouts of about {usual:,.0f} s")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    options = parser.parse_args(arguments)
    for name, (source, read) in STUDIES.items():
        if (options.data / source).exists():
            rng = np.random.default_rng(0)
            write_study(list(read(options.data / source, rng)), options.output / name, rng)


if __name__ == "__main__":
    main()
