"""How quickly ``wsar-label`` answers: ``python -m benchmarks.page [FOLDER]``. It needs Chromium.

It times zooms on a simulated week at 100 Hz, from the turn of the wheel until the new outline is painted.
Given the suite's folder, it also times a round of training on the taps of ``cows``.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from tests.browser import chromium, served, visit

WEEK, RATE = 7 * 86400, 100
ZOOM = """async (factor) => {
  const start = performance.now();
  await viewer.zoom(factor);
  await new Promise((painted) => requestAnimationFrame(() => requestAnimationFrame(painted)));
  return performance.now() - start;
}"""


def main() -> None:
    with TemporaryDirectory() as folder, chromium() as context:
        context.set_default_timeout(600_000)
        values = np.random.default_rng(0).standard_normal((3, WEEK * RATE), np.float32)
        table = pl.DataFrame({"time": np.arange(WEEK * RATE) / RATE, **dict(zip("abc", values, strict=True))})
        table.write_parquet(Path(folder, "week.parquet"))
        with served(folder) as address:
            start, page = time.perf_counter(), visit(context, address)
            print(f"A week opens in {time.perf_counter() - start:.1f} s once it has been read.")
            zooms = [page.evaluate(ZOOM, factor) for factor in [0.5] * 23 + [2] * 23]
            print(f"A zoom takes {np.median(zooms):.0f} ms, and at most {max(zooms):.0f}.")
            page.close()
        for data in sys.argv[1:]:
            with served(
                Path(data, "cows.zip"), "data.labels=labels/taps.csv", f"output={folder}/cows"
            ) as address:
                page, start = visit(context, address), time.perf_counter()
                page.click("#retrain")
                for what, selector in (
                    ("predictions", ".gutter >> text=Model"),
                    ("a score", "#rounds td >> text=trivial"),
                ):
                    page.wait_for_selector(selector)
                    print(f"cows has {what} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
