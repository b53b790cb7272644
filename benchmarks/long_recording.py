"""``wsar-predict`` on days of CSV at 100 Hz: ``python -m benchmarks.long_recording [days ...]``.

It is apart from the table because it takes minutes, and 0.3 GB of disk for each day.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.commands import run_command


def _write(path: Path, hours: int) -> None:
    """Minutes of stillness and of a 2 Hz wave, by turns."""
    rng, rows = np.random.default_rng(0), np.arange(360_000)
    values = rng.normal(0, 0.05, (len(rows), 3)) + (np.sin(rows * 0.04 * np.pi) * (rows // 6000 % 2))[:, None]
    hour = pl.DataFrame(values.round(3), schema=["x", "y", "z"])
    with path.open("wb") as stream:
        for i in range(hours):
            hour.with_columns(time=1_700_000_000_000 + 10 * (rows + i * len(rows))).write_csv(
                stream, include_header=not i
            )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        (root / "recordings").mkdir()
        _write(root / "recordings" / "hour.csv", 1)
        (root / "labels.csv").write_text(
            "start,end,label\n"
            + "".join(f"{30 * i},{30 * i + 30},{'wave' * (i // 2 % 2)}\n" for i in range(120))
        )
        run_command(
            "wsar-train",
            "experiment=bags",
            f"data.root={root}",
            "folds=0",
            "trainer.epochs=1",
            f"output={root}/run",
        )
        for days in map(int, sys.argv[1:] or (1, 7, 10)):
            _write(root / "long.csv", 24 * days)
            seconds, gigabytes = run_command(
                "wsar-predict", f"checkpoint={root}/run", f"input={root}/long.csv", f"output={root}/{days}"
            )
            print(
                f"{days} days: {seconds:.0f} s, {gigabytes:.2f} GB, report "
                f"{(root / str(days) / 'report.html').stat().st_size / 1e6:.2f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
