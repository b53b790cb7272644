"""Files as their tools write them are read rightly, or refused with a way out that works."""

import json
import zipfile

import numpy as np
import pytest
import xlsxwriter
from scipy.io import savemat

from tests.data.test_label_tools import NOON, found, read, said, write_recording
from torch_wsar.data import DataError, check_corpus, read_dataset, read_recording
from torch_wsar.data.problems import Problem, report_problems

VALUES = np.random.default_rng(0).normal(size=(100, 3)).round(3)


def table(path, header, line, numbers=range(100)):
    rows = (line.format(i=i, v=",".join(map(str, row))) for i, row in zip(numbers, VALUES, strict=True))
    path.write_text("\n".join([header, *rows]))
    return path


def fatal(corpus):
    return " ".join(str(one) for one in check_corpus(corpus) if one.fatal)


def test_frames_need_a_rate_and_skipped_ones_are_a_gap(tmp_path):
    numbers = [*range(50), *range(75, 125)]
    path = table(
        tmp_path / "vole.csv",
        "scorer,net,net,net\nbodyparts,ear,ear,ear\ncoords,x,y,likelihood",
        "{i},{v}",
        numbers,
    )
    with pytest.raises(DataError, match=r"data\.rate"):
        read_recording(path)
    recording = read_recording(path, rate=25)
    assert recording.channels == ["x", "y", "likelihood"]
    np.testing.assert_allclose(recording.times, np.array(numbers) / 25)


def test_a_counter_beside_a_clock_is_no_channel_though_samples_were_lost(tmp_path):
    numbers = np.flatnonzero(np.random.default_rng(0).random(300) < 0.4)[:100]
    rows = (f"{i},{1000 + i * 16667},{a},{b},{c}" for i, (a, b, c) in zip(numbers, VALUES, strict=True))
    header = "OutputRate:,60Hz\n\nPacketCounter,SampleTimeFine,Acc_X,Acc_Y,Acc_Z"
    (tmp_path / "dot.csv").write_text("\n".join([header, *rows]))
    recording = read_recording(tmp_path / "dot.csv")
    assert recording.channels == ["Acc_X", "Acc_Y", "Acc_Z"]
    np.testing.assert_allclose(recording.times - recording.times[0], (numbers - numbers[0]) / 60, atol=1e-3)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_arrays(tmp_path, suffix):
    path = tmp_path / f"p.{suffix}"
    {"npy": np.save, "npz": np.savez, "mat": lambda to, x: savemat(to, {"acc": x})}[suffix](path, VALUES)
    np.testing.assert_allclose(read_recording(path, rate=50).values, VALUES, rtol=1e-6)


def test_a_pickle_is_not_opened(tmp_path):
    np.save(tmp_path / "p.npy", np.array([{"a": 1}], object))
    with pytest.raises(DataError, match=r"p\.npy"):
        read_recording(tmp_path / "p.npy", rate=50)


def test_rows_of_two_sensors_are_put_side_by_side(tmp_path):
    rows = (f"{20 * (i // 2)},{('acc', 'gyro')[i % 2]},{a},{b},{c}" for i, (a, b, c) in enumerate(VALUES))
    (tmp_path / "p.csv").write_text("\n".join(["time (ms),sensor,x,y,z", *rows]))
    np.testing.assert_allclose(read_recording(tmp_path / "p.csv").values, VALUES.reshape(50, 6), atol=1e-5)


def test_a_label_for_each_row(tmp_path):
    (tmp_path / "recordings").mkdir()
    rows = (f"{i / 10},{a},{'sit' if i < 40 else 'walk'}" for i, a in enumerate(VALUES[:, 0]))
    (tmp_path / "recordings" / "p.csv").write_text("\n".join(["time,x,activity", *rows]))
    assert found(read_dataset(tmp_path)) == [("sit", "exact", 0, 4), ("walk", "exact", 4, 10)]


def test_labels_in_samples_and_in_frames(tmp_path):
    write_recording(tmp_path, "p", np.arange(600) / 100, dated=False)
    labels = "start,end,label\n100,250,left\n"
    assert "data.label_times=samples" in fatal(read(tmp_path, labels))
    assert found(read(tmp_path, labels, label_times="samples")) == [("left", "", 1, 2.5)]
    assert found(read(tmp_path, labels, label_rate=50)) == [("left", "", 2, 5)]


def test_other_peoples_labels_stay_theirs(tmp_path):
    write_recording(tmp_path, "ann", np.arange(600.0), dated=False)
    corpus = read(tmp_path, "subject,start,end,label\nann,0,9,walk\nbob,20,29,brushing\n")
    assert corpus.names == ["walk"]


@pytest.mark.parametrize("title", ["Subject ID", "animal", "participant_id"])
def test_a_subject_beside_the_recording_is_the_group(tmp_path, title):
    for i, name in enumerate("abc"):
        write_recording(tmp_path, name, np.arange(600.0 + i), dated=False)
    rows = "a,ann,0,9,walk\nb,ann,0,9,\nc,bob,0,9,walk\n"
    assert read(tmp_path, f"recording,{title},start,end,label\n{rows}").groups == {
        "a": "ann",
        "b": "ann",
        "c": "bob",
    }


def test_a_subject_in_two_tables_is_one_group(tmp_path):
    (tmp_path / "recordings").mkdir()
    for day, values in (("mon", VALUES), ("tue", -VALUES)):
        rows = (f"{('ann', 'bob')[i // 50]},{i % 50},{a}" for i, a in enumerate(values[:, 0]))
        (tmp_path / "recordings" / f"{day}.csv").write_text("\n".join(["subject,time,x", *rows]))
    rows = "".join(f"{day}/{who},0,9,walk\n" for day in ("mon", "tue") for who in ("ann", "bob"))
    assert read(tmp_path, "recording,start,end,label\n" + rows).sorted_groups == ["ann", "bob"]


def test_a_duplicate_across_groups_is_refused(tmp_path):
    (tmp_path / "recordings").mkdir()
    for name in "ab":
        table(tmp_path / "recordings" / f"{name}.csv", "time,x,y,z", "{i},{v}")
    assert "the split leaks" in fatal(read(tmp_path, "recording,start,end,label\na,0,9,walk\nb,0,9,\n"))


def test_many_warnings_of_one_kind_hide_no_other(caplog):
    report_problems(
        [*(Problem(f"row {i}", f"it has {i} gaps.") for i in range(50)), Problem("p", "it is odd.")]
    )
    assert "it is odd" in caplog.text


@pytest.mark.parametrize(("first", "bed"), [(17, "23:00"), (18, "23:00"), (17, "23.00")])
def test_a_diarys_date_is_settled_by_the_recording(tmp_path, first, bed):
    write_recording(tmp_path, "p", 900.0 * np.arange(2 * 96))
    wake = "07.00" if "." in bed else "07:00"
    rows = "".join(f"p,2023-11-{first + day},{bed},{wake}\n" for day in range(2))
    corpus = read(tmp_path, "id,date,bedtime,waketime\n" + rows)
    assert [(label.start - NOON) / 3600 for label in corpus.labels] == [11, 19, 35, 43], said(corpus)


def test_tiers_at_the_same_time_are_not_pooled(tmp_path):
    write_recording(tmp_path, "p", np.arange(600.0), dated=False)
    tiers = "Begin Time - ss.msec\tEnd Time - ss.msec\tdoing\tmood\n1.0\t8.0\tfeed\t\n2.0\t9.0\t\tcalm\n"
    assert "data.tiers" in fatal(read(tmp_path, tiers))
    assert found(read(tmp_path, tiers, tiers=["doing"])) == [("feed", "exact", 1, 8)]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels.json", json.dumps([{"data": 0}]).replace("0", '{"a":' * 600 + "0" + "}" * 600)),
        (
            "labels.eaf",
            "<ANNOTATION_DOCUMENT>" + "<TIER>" * 20_000 + "</TIER>" * 20_000 + "</ANNOTATION_DOCUMENT>",
        ),
    ],
    ids=["json", "eaf"],
)
def test_deep_nesting_is_refused(tmp_path, name, content):
    write_recording(tmp_path, "p", np.arange(600.0))
    try:
        message = fatal(read(tmp_path, content, name))
    except DataError as error:
        message = str(error)
    assert name in message


def test_padding_does_not_hide_a_zip_bomb(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.bin", np.random.default_rng(0).bytes(1 << 20))
        archive.writestr("recordings/p.csv", b"0" * (1 << 27))
    try:
        message = fatal(read_dataset(tmp_path / "study.zip"))
    except DataError as error:
        message = str(error)
    assert "expands" in message


def test_a_stray_cell_in_a_workbook_is_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["time", "x"])
        sheet.write("XFD1048576", 1)
    with pytest.raises(DataError, match="stray cells"):
        read_recording(tmp_path / "p.xlsx")


def test_one_row_for_each_recording_may_say_that_nothing_happened(tmp_path):
    for i, name in enumerate("abcd"):
        write_recording(tmp_path, name, np.arange(600.0 + i), dated=False)
    assert read(tmp_path, "recording,label\na,fall\nb,\nc,\nd,fall\n").kind == "log"
    taps = "recording,time,label,kind\na,5,fall,during\nb,7,,during\n"
    assert {tap.kind for tap in read(tmp_path, taps).labels} == {"during"}
    assert {tap.kind for tap in read(tmp_path, taps + "a,99,,during\n").labels} == {"during_some"}
