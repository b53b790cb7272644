"""How the commands grow with a study: ``python -m benchmarks.many_recordings [sizes]``.

Each recording is five minutes of three channels at 50 Hz. They are cached, under a limit of 256 open files.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.commands import run_command

RATE, BAG_SECONDS = 50, 30


def _write(root: Path, recordings: int, seconds: int) -> None:
    """A 2 Hz wave fills a random half of the bags."""
    (root / "recordings").mkdir(parents=True)
    rng, times, labels = np.random.default_rng(0), np.arange(seconds * RATE) / RATE, []
    for i in range(recordings):
        waving = rng.random(seconds // BAG_SECONDS) < 0.5
        wave = np.sin(4 * np.pi * times) * waving[(times // BAG_SECONDS).astype(int)]
        values = rng.normal(0, 0.05, (len(times), 3)) + wave[:, None] + [0, 0, 1]
        table = pl.DataFrame(values.round(3), schema=["x", "y", "z"]).with_columns(time=times)
        table.write_csv(root / "recordings" / f"day{i}.csv")
        labels += [
            (f"day{i}", k * BAG_SECONDS, (k + 1) * BAG_SECONDS, "wave" * on)
            for k, on in enumerate(waving.tolist())
        ]
    pl.DataFrame(labels, schema=["recording", "start", "end", "label"], orient="row").write_csv(
        root / "labels.csv"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[100, 1000])
    parser.add_argument("--seconds", type=int, default=300, help="in each recording")
    parser.add_argument("--jobs", default="1")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    print("| Recordings | Command | Seconds | Peak GB |\n|--:|---|--:|--:|")
    for size in options.sizes:
        with tempfile.TemporaryDirectory() as scratch:
            study, run = Path(scratch) / "study", Path(scratch) / "run"
            _write(study, size, options.seconds)
            training = [
                "experiment=bags",
                "trainer.epochs=2",
                "trainer.steps_per_epoch=20",
                "trainer.progress=false",
            ]
            commands = {
                "wsar-check": [f"data.root={study}"],
                "wsar-train": [f"data.root={study}", *training, f"output={run}"],
                "wsar-predict": [f"checkpoint={run}", f"input={study}", f"output={run}/answers"],
            }
            for name, arguments in commands.items():
                shared = f"data.cache={scratch}/cache", f"jobs={options.jobs}"
                seconds, gigabytes = run_command(name, *arguments, *shared)
                print(f"| {size:,} | `{name}` | {seconds:.0f} | {gigabytes:.2f} |", flush=True)


if __name__ == "__main__":
    main()
