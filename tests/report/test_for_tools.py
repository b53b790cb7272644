"""Predictions by day, and in the files of labelling tools."""

import json

import numpy as np
import polars as pl
import pytest

from tests.cli.test_commands import command
from tests.data.test_label_tools import NOON, found, write_recording
from torch_wsar.data import Clock, DataError, Recording, Span, check_corpus, read_dataset
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.report.for_tools import TOOLS, files_for_tool
from torch_wsar.report.reports import write_prediction_report
from torch_wsar.tasks import Prediction
from torch_wsar.tasks.core.predictions import frame_table, tabulate
from torch_wsar.tasks.core.summary import summary_table

NAME = '<b a="1">&café'


def predicted(recording, spans, events=()):
    chances = np.zeros((len(recording.times), 2))
    prediction = Prediction(recording, [NAME, "sip"], recording.times, 1 / recording.rate, chances)
    for start, end in spans:
        prediction.add_segment(start, end, NAME)
    prediction.repetitions = [Span(time, time, "sip") for time in events]
    return prediction


def write_for_tool(folder, tool, predictions):
    for name, text in files_for_tool(tool, predictions):
        write_atomically(folder / name, text)


def accept(folder):
    """As when someone has accepted the predictions in Label Studio."""
    for path in folder.glob("label_studio/*"):
        (task,) = json.loads(path.read_text())
        path.write_text(json.dumps([task | {"annotations": task["predictions"]}]))


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("tool", TOOLS)
def test_what_is_written_for_a_tool_reads_back(tmp_path, tool, dated):
    write_recording(tmp_path, "p1", np.arange(90.0), dated=dated)
    zero = NOON * dated
    recording = read_dataset(tmp_path).recordings["p1"]
    write_for_tool(tmp_path, tool, [predicted(recording, zero + np.array([[2, 9], [30, 41]]), [zero + 20])])
    assert "corrected" in read_dataset_or_fault(tmp_path, labels=tool)
    accept(tmp_path)
    wanted = [(NAME, "exact", 2, 9), (NAME, "exact", 30, 41), ("sip", "event", 20)]
    assert sorted(found(read_dataset(tmp_path, labels=tool, uncorrected="use"), 1, zero)) == wanted


def read_dataset_or_fault(root, **options):
    try:
        corpus = read_dataset(root, **options)
    except DataError as error:
        return str(error)
    return next((str(one) for one in check_corpus(corpus) if one.fatal), corpus)


@pytest.mark.parametrize("tool", ["elan", "audacity"])
def test_only_corrected_exports_are_labels(tmp_path, tool):
    for name in ("p1", "p2"):
        write_recording(tmp_path, name, np.arange(90.0), dated=False)
    recordings = read_dataset(tmp_path).recordings.values()
    write_for_tool(tmp_path, tool, [predicted(one, [(2, 9), (30, 41)]) for one in recordings])
    (path,) = tmp_path.glob(f"{tool}/p2.*")
    path.write_text(path.read_text().replace('"41000"', '"45000"').replace("\t41.", "\t45."))
    assert {label.recording for label in read_dataset(tmp_path, labels=tool).labels} == {"p2"}


@pytest.mark.parametrize("tool", TOOLS)
def test_any_name_and_an_empty_prediction_read_back(tmp_path, tool):
    names = ["mon/ann", "2024-05-13T09:00", "@anna", "../up", "idle"]
    rows = [(name, float(t), float(np.sin(t * (i + 1)))) for i, name in enumerate(names) for t in range(60)]
    (tmp_path / "recordings").mkdir()
    pl.DataFrame(rows, ["subject", "time", "x"], orient="row").write_csv(tmp_path / "recordings" / "all.csv")
    recordings = read_dataset(tmp_path).recordings.values()
    write_for_tool(tmp_path, tool, [predicted(one, [(2, 9)] * (one.name != "idle")) for one in recordings])
    assert {path.name for path in tmp_path.iterdir()} == {"recordings", tool}
    accept(tmp_path)
    labels = read_dataset(tmp_path, labels=tool, uncorrected="use").labels
    assert {one.recording: one.names for one in labels} == dict.fromkeys(names, (NAME,)) | {"idle": ()}


def test_label_studio_gets_times_as_the_recording_writes_them(tmp_path):
    (tmp_path / "recordings").mkdir()
    rows = "".join(f"13/05/2024 09:00:{second:02},{second % 7}\n" for second in range(60))
    (tmp_path / "recordings" / "p.csv").write_text("time,x\n" + rows)
    recording = read_dataset(tmp_path).recordings["p"]
    ((_, text),) = files_for_tool("label_studio", [predicted(recording, [recording.times[[2, 9]]])])
    value = json.loads(text)[0]["predictions"][0]["result"][0]["value"]
    assert (value["start"], value["end"]) == ("13/05/2024 09:00:02", "13/05/2024 09:00:09")


def test_no_activity_loses_its_column():
    recording, names = Recording(np.arange(9.0), np.zeros((9, 1)), ["x"], "p"), ["time", "time (label)"]
    table = frame_table(Prediction(recording, names, recording.times, 1.0, np.tile([0.25, 0.5], (9, 1))))
    assert table.row(3) == ("p", 3.0, 0.25, 0.5)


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
    assert sorted(path.name for path in tmp_path.glob("[!.]*/day*")) == ["day0.eaf", "day0.txt"]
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
