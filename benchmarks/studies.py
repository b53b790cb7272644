"""Make further studies in the suite's layout, from public data that has a truth.

``python -m benchmarks.studies DATA OUTPUT``

``DATA`` holds ``suite/workouts.zip``, the folder ``extrasensory``, or both. They show what the suite does
not: much movement that nobody labels, hundreds of slow features, and bouts of a few rows. Every study gets
bags, reports, taps and a log by the same rules, in proportion to its usual bout.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torch_wsar.data import Recording, Span, read_dataset
from torch_wsar.data.datasets import read_extrasensory

# In usual bouts: the length of a bag, and the noise of a report.
BAG, NOISE = 3.0, 0.2
FEWEST_BAGS = 6  #: In a recording.
UNREPORTED = 0.2
Rows = Iterator[dict[str, Any]]


class Session(NamedTuple):
    recording: Recording
    group: str
    truth: list[Span]  #: In order. An empty label is unknown.


def few(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Every fifth exercise of ``workouts``. The other twelve, which nobody labels, are background."""
    corpus = read_dataset(data, labels="labels/taps.csv")
    kept = sorted(corpus.names)[4::5]
    for name, recording in corpus.recordings.items():
        truth = sorted(span for span in (corpus.truth or {})[name] if not span.label or span.label in kept)
        if any(span.label for span in truth):
            yield Session(recording, corpus.groups[name], truth)


def sleep(data: Path, rng: np.random.Generator) -> Iterator[Session]:
    """Days of 225 features of a phone, one row every two minutes."""
    corpus = read_extrasensory(str(data))
    for name, recording in corpus.recordings.items():
        yield Session(recording, corpus.groups[name], sorted((corpus.truth or {})[name]))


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
    "few": ("suite/workouts.zip", few),
    "sleep": ("extrasensory", sleep),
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
