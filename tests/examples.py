"""Small simulated data sets in the users' file layout, with a signal that is easy to learn."""

from unittest import mock

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from torch_wsar.api.configs import keys_in
from torch_wsar.cli.program import read_config
from torch_wsar.cli.run import train

RATE = 20
CHANNELS = [f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"]
MOVES = {"curl": np.array([2.0, 0, 0, 0, 1, 0]), "press": np.array([0, 0, 2.0, 1, 0, 0])}
QUICK = [
    "trainer.epochs=2",
    "trainer.steps_per_epoch=30",
    "trainer.batch_frames=600",
    "trainer.progress=false",
    "effort=1",
]
#: Spans and events at once take longer to learn.
WEAK_REPORTS = ("trainer.epochs=4",)


def signal(rng, seconds, spans, period=2.0):
    """Noise, and in each (start, end, name) span a lopsided wave on that move's channels."""
    times = np.arange(int(seconds * RATE)) / RATE
    values = rng.normal(0, 0.1, (len(times), 6))
    values[:, 1] += 1
    for start, end, name in spans:
        inside = (times >= start) & (times < end)
        phase = 2 * np.pi * (times[inside] - start) / period
        values[inside] += MOVES[name] * np.stack([1 - np.cos(phase)] * 3 + [np.sin(phase)] * 3, 1)
    return pl.DataFrame(values.round(4), schema=CHANNELS).insert_column(0, pl.Series("time", times))


def write(root, recordings, labels, truth):
    (root / "recordings").mkdir(parents=True)
    for name, table in recordings.items():
        table.write_csv(root / "recordings" / f"{name}.csv")
    pl.DataFrame(labels).write_csv(root / "labels.csv")
    pl.DataFrame(truth, schema=["recording", "start", "end", "label"], orient="row").write_csv(
        root / "truth.csv"
    )
    return root


def sets(root):
    rng, recordings, labels, truth = np.random.default_rng(0), {}, [], []
    for i in range(12):
        name = f"set{i:02d}"
        move = list(MOVES)[i % 2]
        count = int(rng.integers(5, 10))
        start = rng.uniform(3, 6)
        recordings[name] = signal(rng, start + 2 * count + 4, [(start, start + 2 * count, move)])
        labels.append({"recording": name, "group": f"day{i // 4}", "label": move, "repetitions": count})
        truth.append((name, start, start + 2 * count, move))
    return write(root, recordings, labels, truth)


def _days(rng, period):
    spans = {
        f"day{i}": [
            (start, start + 2 * int(rng.integers(3, 6)), list(MOVES)[k % 2])
            for k, start in enumerate(np.arange(8, 170, 27) + rng.uniform(-4, 4, 6))
        ]
        for i in range(3)
    }
    return {name: signal(rng, 180, own, period) for name, own in spans.items()}, spans


def workouts(root):
    """A log of each day's sets, with their counts. The moves come in no fixed order."""
    rng, spans = np.random.default_rng(0), {}
    for day in range(5):
        starts, counts = np.arange(8, 170, 27) + rng.uniform(-4, 4, 6), rng.integers(5, 12, 6)
        spans[f"day{day}"] = list(
            zip(starts, starts + counts, rng.choice(list(MOVES), 6).tolist(), strict=True)
        )
    truth = [(name, *span) for name, own in spans.items() for span in own]
    labels = [
        {"recording": name, "label": move, "repetitions": round(end - start)}
        for name, start, end, move in truth
    ]
    return write(root, {name: signal(rng, 180, own, 1.0) for name, own in spans.items()}, labels, truth)


def bags(root):
    recordings, spans = _days(np.random.default_rng(0), 0.5)
    labels = []
    for name, own in spans.items():
        for start in range(0, 180, 15):
            present = sorted({move for first, last, move in own if first < start + 15 and last > start})
            share = sum(max(0, min(last, start + 15) - max(first, start)) for first, last, _ in own) / 15
            labels.append(
                {
                    "recording": name,
                    "start": start,
                    "end": start + 15,
                    "label": "|".join(present),
                    "proportion": share if len(present) == 1 and start % 2 else None,
                }
            )
    return write(root, recordings, labels, [(name, *span) for name, own in spans.items() for span in own])


def majority_bags(root, wrong):
    """Bags of 3 s that name what fills most of them, but for a share that name anything."""
    rng = np.random.default_rng(0)
    recordings, spans = _days(rng, 0.5)
    labels = []
    for name, own in spans.items():
        for start in range(0, 180, 3):
            most = [move for first, last, move in own if min(last, start + 3) - max(first, start) > 1.5]
            label = rng.choice(["", *MOVES]) if rng.random() < wrong else "".join(most)
            labels.append({"recording": name, "start": start, "end": start + 3, "label": str(label)})
    return write(root, recordings, labels, [(name, *span) for name, own in spans.items() for span in own])


def reports(root):
    """Presses are reported by their starts and ends, and curls one by one as events."""
    rng = np.random.default_rng(0)
    recordings, spans = _days(rng, 1.0)
    labels, truth = [], []
    for name, own in spans.items():
        for start, end, move in own:
            events = np.arange(start + 0.5, end, 1.0)
            marks = (
                [("start", start, 0.7), ("end", end, 0.7)]
                if move == "press"
                else [("event", time, 0.15) for time in events]
            )
            labels += [
                {"recording": name, "time": time + rng.normal(0, noise), "label": move, "kind": kind}
                for kind, time, noise in marks
            ]
            truth += (
                [(name, start, end, move)]
                if move == "press"
                else [(name, time, time, move) for time in events]
            )
    return write(root, recordings, labels, truth)


def unlike_people(root):
    """Starts and ends of one activity, 0.5 s off. For the last of three people it is the other move."""
    rng = np.random.default_rng(0)
    recordings, spans = _days(rng, 0.5)
    truth = [
        (name, start, end, "lift")
        for (name, bouts), own in zip(spans.items(), ("curl", "curl", "press"), strict=True)
        for start, end, move in bouts
        if move == own
    ]
    labels = [
        {"recording": name, "time": time + rng.normal(0, 0.5), "label": "lift", "kind": kind}
        for name, start, end, _ in truth
        for kind, time in (("start", start), ("end", end))
    ]
    return write(root, recordings, labels, truth)


def _other_layouts(root, spans, rng):
    """The same bouts as taps.csv, log.csv and exact.csv."""
    rows = [(name, *span) for name, bouts in spans.items() for span in bouts]
    bouts = pl.DataFrame(rows, schema=["recording", "start", "end", "label"], orient="row")
    moments = bouts["start"] + (bouts["end"] - bouts["start"]) * rng.random(len(bouts))
    bouts.select("recording", "label", time=moments, kind=pl.lit("during")).write_csv(root / "taps.csv")
    counts = (2 * (pl.col("end") - pl.col("start"))).round().cast(int)
    bouts.select("recording", "label", repetitions=counts).write_csv(root / "log.csv")
    bouts.with_columns(kind=pl.lit("exact")).write_csv(root / "exact.csv")


def timeline(root):
    """A diary of both moves, 1.5 s off, that leaves out every sixth bout."""
    rng = np.random.default_rng(0)
    recordings, spans = _days(rng, 0.5)
    labels = [
        {"recording": name, "time": time + rng.normal(0, 1.5), "label": move, "kind": kind}
        for day, (name, bouts) in enumerate(spans.items())
        for start, end, move in bouts[:day] + bouts[day + 1 :]
        for kind, time in (("start", start), ("end", end))
    ]
    write(root, recordings, labels, [(name, *span) for name, bouts in spans.items() for span in bouts])
    _other_layouts(root, spans, rng)
    return root


def run(folder, *overrides, rendered=False):
    """What wsar-train does, in this process; returns the metrics.

    The report's plots are built, but are rendered only if asked: that takes Matplotlib a second.
    """
    config = read_config("train", [*QUICK, *map(str, overrides)])
    given = keys_in(list(map(str, overrides)))
    if rendered:
        return train(config, folder, given)
    with mock.patch.object(Figure, "savefig", lambda figure, stream, **_: stream.write("<svg/>")):
        return train(config, folder, given)
