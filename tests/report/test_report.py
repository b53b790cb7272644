import csv
import re

import numpy as np
import polars as pl
import pytest

from torch_wsar.api.outputs import write_tables
from torch_wsar.data import Clock, Label, Recording, Span
from torch_wsar.data.tables.writing import atomic
from torch_wsar.report.reports import write_prediction_report
from torch_wsar.tasks import Prediction
from torch_wsar.tasks.core.predictions import Offset, offset_table, tabulate

NAMES = ["<script>alert(1)</script>", "=1+1", "$\\frac$", "time", "步行", "-2"]


def prediction(frames, step):
    rng, times = np.random.default_rng(0), 1.7e9 + step * np.arange(frames)
    recording = Recording(
        times,
        rng.normal(size=(frames, 2)).astype(np.float32),
        ["<b>x", "y"],
        "@SUM(A1)<i>",
        Clock("date", zone="Asia/Tokyo"),
    )
    out = Prediction(
        recording,
        NAMES,
        times,
        step,
        rng.random((frames, len(NAMES))),
        given=[Label("", (NAMES[0],), times[2], times[9])],
    )
    for column in range(len(NAMES)):
        out.add_runs(column, out.probabilities[:, column] > 0.9)
    out.repetitions = [Span(time, time, NAMES[1]) for time in times[::7]]
    return [out]


def test_names_stay_text(tmp_path):
    predictions = prediction(100, 0.1)
    write_tables(tmp_path, tabulate(predictions), offset_table({"=1+2": Offset(1, 0, 2, 0, 1)}))
    write_prediction_report(tmp_path / "report.html", predictions, tabulate(predictions))
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>alert" not in page
    assert not re.search(r"<(b>|i>)|(src|href)=\"(?!#|data:)", page.partition("<script>")[0])
    cells = {
        cell
        for path in tmp_path.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    }
    assert {"'=1+1", "'@SUM(A1)<i>", "time (label)"} <= cells
    assert {cell for cell in cells if cell.startswith(("=", "@", "+", "-"))} <= {"-2", "'-2"}
    assert pl.read_csv(tmp_path / "frames.csv")["time"][0] == "2023-11-15 07:13:20.000+09:00"


def test_a_week_fits_in_ten_megabytes(tmp_path):
    predictions = prediction(7 * 86400 // 4, 4.0)
    write_prediction_report(tmp_path / "report.html", predictions, tabulate(predictions))
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with atomic(tmp_path / "kept") as stream:
            stream.write(b"new")
            raise OSError("disk full")

    (tmp_path / "kept").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
