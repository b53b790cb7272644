"""Predictions by day, and in the files of labelling tools."""

import json

import numpy as np
import polars as pl
import pytest

from tests.cli.test_commands import command
from tests.data.test_label_tools import NOON, found, write_recording
from torch_wsar.data import Clock, Recording, Span, read_dataset
from torch_wsar.report.for_tools import TOOLS, write_for_tool
from torch_wsar.report.reports import write_prediction_report
from torch_wsar.tasks import Prediction
from torch_wsar.tasks.core.predictions import tabulate
from torch_wsar.tasks.core.summary import summary_table

NAME = '<b a="1">&café'


def predicted(recording, spans, events=()):
    chances = np.zeros((len(recording.times), 2))
    prediction = Prediction(recording, [NAME, "sip"], recording.times, 1 / recording.rate, chances)
    for start, end in spans:
        prediction.add_segment(start, end, NAME)
    prediction.repetitions = [Span(time, time, "sip") for time in events]
    return prediction


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("tool", TOOLS)
def test_what_is_written_for_a_tool_reads_back(tmp_path, tool, dated):
    write_recording(tmp_path, "p1", np.arange(90.0), dated=dated)
    zero = NOON * dated
    recording = read_dataset(tmp_path).recordings["p1"]
    write_for_tool(tmp_path, tool, [predicted(recording, zero + np.array([[2, 9.5], [30, 41]]), [zero + 20])])
    if tool == "label_studio":  # As when someone has accepted the predictions.
        (task,) = json.loads((tmp_path / tool / "p1.json").read_text())
        (tmp_path / tool / "p1.json").write_text(json.dumps([task | {"annotations": task["predictions"]}]))
    wanted = [(NAME, "exact", 2, 9.5), (NAME, "exact", 30, 41), ("sip", "event", 20)]
    assert sorted(found(read_dataset(tmp_path, labels=tool), 1, zero)) == wanted


def test_a_subjects_name_cannot_leave_the_folder(tmp_path):
    recordings = [Recording(np.arange(9.0), np.zeros((9, 1)), ["x"], name) for name in ("../up", "..:up")]
    write_for_tool(tmp_path, "audacity", [predicted(one, [(1, 2)]) for one in recordings])
    assert sorted(path.name for path in tmp_path.rglob("*.txt")) == ["_._up.txt", "_._up_.txt"]
    assert [path.name for path in tmp_path.iterdir()] == ["audacity"]


def test_days_end_at_local_midnight_through_daylight_saving(tmp_path):
    saturday_noon = 1698487200.0  # In Berlin, where the Sunday has 25 hours.
    times = saturday_noon + 60.0 * np.arange(49 * 60)
    values = np.random.default_rng(0).random((len(times), 1))
    recording = Recording(times, values, ["x"], "p", Clock("date", zone="Europe/Berlin"))
    hours = saturday_noon + 3600 * np.array([[11.0, 20], [36, 36.5]])
    predictions = [predicted(recording, hours, saturday_noon + 3600 * np.array([1.0, 2, 40]))]
    table = summary_table(predictions)
    assert table.filter(label=NAME).select("day", "minutes", "bouts", "recorded_minutes").rows() == [
        ("2023-10-28", 60, 1, 720),
        ("2023-10-29", 510, 1, 1500),
        ("2023-10-30", 0, 0, 720),
    ]
    assert table.filter(label="sip")["count"].to_list() == [2, 0, 1]
    write_prediction_report(tmp_path / "report.html", predictions, tabulate(predictions))
    assert ">2023-10-29</text>" in (tmp_path / "report.html").read_text()


def test_the_commands(trained, roots, tmp_path, capsys):
    given = [
        f"checkpoint={trained('bags')[0]}",
        f"input={roots['bags']}/recordings/day0.csv",
        f"output={tmp_path}",
    ]
    assert command("predict", *given, "export=[elan,audacity]") == 0
    assert sorted(path.name for path in tmp_path.glob("[!.]*/*")) == ["day0.eaf", "day0.txt"]
    assert (
        pl.read_csv(tmp_path / "summary.csv")["bouts"].sum() == pl.read_csv(tmp_path / "segments.csv").height
    )
    assert (
        command(
            "check", f"data.root={roots['bags']}", "experiment=reports", "data.columns={proportion:ignore}"
        )
        == 0
    )
    assert "reports: rough times" in capsys.readouterr().out
