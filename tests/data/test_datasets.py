"""The readers of public data sets, on small files in the publishers' layouts."""

import gzip
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from torch_wsar.data import DataError, datasets
from torch_wsar.data.signals.windows import find_sensors


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_watch(tmp_path):
    corpus = datasets.read_watch()
    assert (len(corpus.recordings), len(corpus.names), corpus.sorted_groups[-2:]) == (140, 7, ["9", "10"])
    np.save(tmp_path / "other.npy", np.zeros(3))
    with pytest.raises(DataError, match="pickle"):
        datasets.read_watch(str(tmp_path / "other.npy"))


def test_hapt(tmp_path):
    write(tmp_path / "RawData" / "acc_exp03_user02.txt", "0.1 0.2 0.3\n" * 600)
    write(tmp_path / "RawData" / "labels.txt", "3 2 1 100 300\n3 2 7 401 410\n4 2 4 1 600\n")
    majority, presence = (
        datasets.read_hapt(str(tmp_path), (1, 7), 4, rule) for rule in ("majority", "presence")
    )
    assert [label.names for label in majority.labels] == [("walking",), (), ()]
    assert [label.names for label in presence.labels] == [("walking",), ("walking",), ("stand to sit",)]
    assert presence.truth["exp03_user02"][0] == (99 / 50, 6.0, "walking")


@pytest.mark.parametrize("missing", ["nan", ""])
def test_extrasensory(tmp_path, missing):
    start = int(datetime(2015, 8, 1, 20, tzinfo=ZoneInfo("America/Los_Angeles")).timestamp())
    rows = [
        f"{start + 60 * i},{missing if i % 7 == 0 else i % 5},{i % 3},"
        f"{missing if i < 10 else int(200 <= i < 400)},0,2"
        for i in range(1200)
    ]
    header = (
        "timestamp,raw_acc:magnitude_stats:time_entropy,discrete:time_of_day:between0and6,"
        "label:SLEEPING,label:SITTING,label_source"
    )
    (tmp_path / "ABCD.features_labels.csv.gz").write_bytes(gzip.compress("\n".join([header, *rows]).encode()))
    exact, noisy = (datasets.read_extrasensory(str(tmp_path), minutes) for minutes in (0, 30))
    (recording,) = exact.recordings.values()  # The second day is too short, and has no sleep.
    assert recording.values.shape == (720, 2)
    assert [label.start - start for label in exact.labels] == [200 * 60, 400 * 60]
    assert noisy.labels[0].start < exact.labels[0].start < exact.labels[1].start < noisy.labels[1].start


def test_dsads(tmp_path):
    for piece in (1, 2, 4):
        write(
            tmp_path / "data" / "a09" / "p3" / f"s{piece:02d}.txt",
            (",".join(map(str, range(45))) + "\n") * 125,
        )
    corpus = datasets.read_dsads(str(tmp_path), "left_arm")
    (recording,) = corpus.recordings.values()
    assert (recording.values[0].tolist(), len(recording.gaps()), corpus.names) == (
        list(range(18, 27)),
        1,
        ["walking"],
    )
    (whole,) = datasets.read_dsads(str(tmp_path), "all").recordings.values()
    assert whole.select(find_sensors(whole.channels)["left_arm_gyro"]).values[0].tolist() == [21, 22, 23]


def test_sar(tmp_path):
    places = ("Left_pocket", "Right_pocket", "Wrist", "Upper_arm", "Belt")
    names = ",".join(["time_stamp", *(sensor + axis for sensor in "ALGM" for axis in "xyz"), ""])
    rows = [
        ",,".join("1.39E+12," + ",".join(str(100 * p + c) for c in range(12)) for p in range(5))
        + f",{activity}"
        for activity in ["walking"] * 5 + ["upsatirs", "upstairs"] * 2
    ]
    write(
        tmp_path / "Participant_4.csv",
        "\n".join([",".join(place + "," * 13 for place in places), ",".join([names] * 5), *rows]),
    )
    corpus = datasets.read_sar(str(tmp_path), "wrist")
    assert {label.names[0]: len(corpus.recordings[label.recording].times) for label in corpus.labels} == {
        "walking": 5,
        "upstairs": 4,
    }
    assert next(iter(corpus.recordings.values())).values[0].tolist() == list(range(200, 212))


def test_steps_are_roughened(tmp_path):
    write(
        tmp_path / "recordings" / "walk.csv", "time,x\n" + "".join(f"{i / 2},{i % 7}\n" for i in range(6000))
    )
    write(
        tmp_path / "labels.csv",
        "recording,time,label,kind\n" + "".join(f"walk,{i},step,event\n" for i in range(5, 2990)),
    )
    corpus = datasets.read_steps(str(tmp_path), jitter=0.1)
    times = np.array([label.start for label in corpus.labels if label.kind == "event"])
    assert (len(times) / len(corpus.truth["walk"]), np.std(times - times.round())) == pytest.approx(
        (0.8, 0.1), abs=0.02
    )


def test_published_archives(public_data):
    assert len(datasets.read_hapt(str(public_data("hapt.zip"))).sorted_groups) == 22
    assert len(datasets.read_dsads(str(public_data("dsads.zip")), participant=1).recordings) == 7
