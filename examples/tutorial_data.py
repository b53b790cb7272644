"""Write the simulated files that docs/tutorial.md uses, into ./tutorial."""

from pathlib import Path

import numpy as np
import polars as pl

RATE, START = 20, np.datetime64("2024-05-13T09:00:00.000")
MOVES = {
    "walking": (0.55, [0.5, 0.1, 0.0]),
    "brushing": (0.3, [0.0, 0.2, 0.7]),
    "curl": (2.5, [1.0, 0.8, 0.0]),
    "press": (2.0, [0.1, 0.0, 0.9]),
}
rng = np.random.default_rng(0)


def clock(seconds: np.ndarray | float) -> np.ndarray:
    return START + np.round(1000 * np.asarray(seconds)).astype("timedelta64[ms]")


def save(path: str, table: pl.DataFrame) -> None:
    (Path("tutorial") / path).parent.mkdir(parents=True, exist_ok=True)
    table.write_csv(Path("tutorial") / path, datetime_format="%Y-%m-%d %H:%M:%S%.3f")


def record(path: str, seconds: float, spans: list[tuple[float, float, str]]) -> None:
    times = np.arange(int(seconds * RATE)) / RATE
    values = rng.normal([0, 1, 0], 0.08, (len(times), 3))
    for start, end, name in spans:
        period, size = MOVES[name]
        values += ((times >= start) & (times < end))[:, None] * np.outer(
            1 - np.cos(2 * np.pi * (times - start) / period), size
        )
    save(
        path,
        pl.DataFrame(values.round(3), schema=["acc_x", "acc_y", "acc_z"]).insert_column(
            0, pl.Series("time", clock(times))
        ),
    )


def main() -> None:
    bags, reports, sets, taps = [], [], [], []
    for person in ("p1", "p2", "p3", "p4"):
        starts = np.arange(20, 520, 70) + rng.uniform(-15, 15, 8)
        spans = [
            (start, start + rng.uniform(15, 30), str(rng.choice(["walking", "brushing"]))) for start in starts
        ]
        for folder in ("bags", "reports", "taps", "unlabelled"):
            record(f"{folder}/recordings/{person}.csv", 600, spans)
        for start in range(0, 600, 60):
            seen = sorted({name for first, last, name in spans if first < start + 60 and last > start})
            bags.append((person, str(clock(start)), str(clock(start + 60)), "|".join(seen)))
        reports += [
            (person, str(clock(time + rng.normal(0, 2))), name, kind)
            for *times, name in spans
            for kind, time in zip(("start", "end"), times, strict=True)
        ]
        taps += [(person, str(clock((first + last) / 2)), name, "during") for first, last, name in spans]
        for i, name in enumerate(("curl", "press") * 2):
            count = int(rng.integers(6, 13))
            record(
                f"sets/recordings/{person}_{i}.csv",
                12 + count * MOVES[name][0],
                [(6, 6 + count * MOVES[name][0], name)],
            )
            sets.append((f"{person}_{i}", person, name, count))
    save("bags/labels.csv", pl.DataFrame(bags, ["recording", "start", "end", "label"], orient="row"))
    save("reports/labels.csv", pl.DataFrame(reports, ["recording", "time", "label", "kind"], orient="row"))
    save("taps/labels.csv", pl.DataFrame(taps, ["recording", "time", "label", "kind"], orient="row"))
    save("morning_log.csv", pl.DataFrame({"label": ["walking", "brushing"]}))
    save("sets/labels.csv", pl.DataFrame(sets, ["recording", "group", "label", "repetitions"], orient="row"))
    record("morning.csv", 180, [(30, 55, "walking"), (100, 125, "brushing")])
    record("workout.csv", 120, [(10, 35, "curl"), (60, 76, "press")])


if __name__ == "__main__":
    main()
