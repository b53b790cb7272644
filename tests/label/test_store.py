import datetime
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from tests.label.conftest import mark, opened
from torch_wsar.data import DataError, read_dataset
from torch_wsar.label import store

START = datetime.datetime(2024, 3, 2, 23, 59, 30)
CLOCKS = {
    "seconds from 500": ("time", 500 + np.arange(1200) / 10, []),
    "epoch milliseconds": ("timestamp", 1_700_000_000_000 + 100 * np.arange(1200), []),
    "dates in a zone": (
        "time",
        [str(START + datetime.timedelta(seconds=i / 10 + 1e-3)) for i in range(1200)],
        ["data.timezone=Asia/Tokyo"],
    ),
    "a rate, and labels that count samples": (
        "x",
        np.sin(np.arange(1200)),
        ["data.rate=10", "data.label_times=samples"],
    ),
}


def said(corpus):
    return sorted(
        (
            round(one.start - corpus.recordings[one.recording].times[0], 3),
            round(one.end - one.start, 3),
            one.names,
            one.kind,
        )
        for one in corpus.labels
    )


@pytest.mark.parametrize("clock", CLOCKS)
def test_training_reads_what_was_saved_on_any_clock(tmp_path, clock):
    title, times, options = CLOCKS[clock]
    pl.DataFrame({title: times, "y": np.cos(np.arange(1200))}).write_csv(tmp_path / "007.csv")
    calls = opened(tmp_path, *options)
    for name in ("=1+1", "<b>步行, fast"):
        calls.rename(new=name)
    marks = [mark(5.25, 5.25, "=1+1"), mark(9, 9), mark(12, 12, "?"), mark(20, 45.5, "<b>步行, fast")]
    marks += [mark(50, 60), mark(70, 110, "=1+1", "<b>步行, fast", kind="bag")]
    calls.edit("007", add=[*marks, mark(3, 3, "=1+1", kind="check")])
    shown = opened(tmp_path, *options).recording("007")["labels"]
    assert [one | {key: round(one[key], 3) for key in ("start", "end")} for one in shown] == marks
    reading = dict(option.removeprefix("data.").split("=") for option in options)
    corpus = read_dataset(tmp_path, **reading | {"rate": 10} if "rate" in reading else reading)
    assert list(corpus.recordings) == ["007"]
    assert not [problem for problem in corpus.problems if problem.fatal or "wsar_label" in str(problem)]
    assert said(corpus) == [
        (5.25, 0, ("=1+1",), "during_some"),
        (9, 0, (), "during_some"),
        (20, 25.5, ("<b>步行, fast",), "exact_some"),
        (50, 10, (), "exact_some"),
        (70, 40, ("=1+1", "<b>步行, fast"), ""),
    ]
    assert "'=1+1" in (tmp_path / "wsar_label" / "labels" / "taps.csv").read_text()


def test_earlier_labels_are_shown_joined_and_never_rewritten(unlabelled):
    earlier = (
        "recording,group,start,end,label\nday0,ann,0,60,curl\nday0,bob,60,180,press\nday1,cy,0,90,curl\n"
    )
    (unlabelled / "labels.csv").write_text(earlier)
    calls = opened(unlabelled)
    assert [one["names"] for one in calls.recording("day0")["earlier"]] == [["curl"], ["press"]]
    calls.edit("day0", add=[mark(100, 100, "press")])
    calls.edit("day2", add=[mark(10, 10, "curl")])
    calls.group("day2", "cy")
    with pytest.raises(DataError, match="never rewritten"):
        calls.rename("curl", "lift")
    corpus = read_dataset(unlabelled)
    assert not any(problem.fatal for problem in corpus.problems)
    assert {(corpus.groups[one.recording], one.start) for one in corpus.labels if one.layout == "taps"} == {
        ("bob", 100),
        ("cy", 10),
    }
    assert (unlabelled / "labels.csv").read_text() == earlier


def test_saved_labels_add_to_a_recordings_own_column(tmp_path):
    table = {"time": np.arange(100), "x": np.sin(np.arange(100)), "label": ["walk"] * 30 + [""] * 70}
    pl.DataFrame(table).write_csv(tmp_path / "p1.csv")
    opened(tmp_path).edit("p1", add=[mark(80, 80, "walk")])
    assert sorted(one.layout for one in read_dataset(tmp_path).labels) == ["exact", "taps"]


def test_a_zips_labels_are_saved_beside_it(unlabelled):
    archive = shutil.make_archive(unlabelled, "zip", unlabelled)
    calls = opened(archive)
    calls.edit("day1", add=[mark(4, 4, calls.rename(new="curl"))])
    assert len(read_dataset(archive, labels=unlabelled.parent / "study.wsar_label" / "labels").labels) == 1


def test_two_servers_lose_none_of_each_others_labels(unlabelled):
    both = [opened(unlabelled), opened(unlabelled)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: both[i % 2].edit("day0", add=[mark(i, i)]), range(12)))
    assert sorted(one["start"] for one in both[0].recording("day0")["labels"]) == list(range(12))
    both[0].edit("day0", remove=[mark(3, 3)])
    with pytest.raises(DataError, match="another tab"):
        both[1].edit("day0", remove=[mark(3, 3)], add=[mark(30, 30)])
    assert len(both[1].recording("day0")["labels"]) == 11


def test_a_change_that_dies_between_two_files_loses_nothing(unlabelled, monkeypatch):
    calls, write = opened(unlabelled), store.write_table
    calls.edit("day0", add=[mark(1, 1), mark(5, 5)])

    def only_stretches(path, table):
        if path.name != "stretches.csv":
            raise OSError("killed")
        write(path, table)

    monkeypatch.setattr(store, "write_table", only_stretches)
    with pytest.raises(OSError, match="killed"):
        calls.edit("day0", remove=[mark(5, 5)], add=[mark(4, 6)])
    assert calls.recording("day0")["labels"] == [mark(1, 1), mark(5, 5), mark(4, 6)]


def test_renaming_reaches_every_label_and_refuses_what_would_not_read_back(unlabelled):
    calls = opened(unlabelled)
    for name in ("a", "b", "c"):
        calls.rename(new=name)
    calls.edit("day0", add=[mark(1, 1, "a"), mark(5, 9, "a", "b", kind="bag")])
    assert calls.rename("a", "  a  curl ") == "a curl"
    calls.rename("c", None)
    assert calls.state()["activities"] == ["a curl", "b"]
    assert read_dataset(unlabelled).names == ["a curl", "b"]
    for old, new in (
        (None, "B"),
        (None, "NA"),
        (None, "x|y"),
        (None, "?"),
        (None, " "),
        ("b", None),
        ("a", "z"),
    ):
        with pytest.raises(DataError):
            calls.rename(old, new)
    for wrong in (mark(1, 1, "a"), mark(900, 900), mark(5, 5, kind="exact"), mark(np.nan, np.nan)):
        with pytest.raises(DataError):
            calls.edit("day0", add=[wrong])
    assert len(calls.recording("day0")["labels"]) == 2


def test_a_table_that_a_spreadsheet_saved_is_kept(unlabelled):
    calls, path = opened(unlabelled), unlabelled / "wsar_label" / "labels" / "taps.csv"
    calls.edit("day0", add=[mark(2, 2, calls.rename(new="curl"))])
    path.write_text(path.read_text().replace(",", ";").replace("\n", "\r\n"), encoding="utf-8-sig")
    calls.edit("day0", add=[mark(7.5, 7.5)])
    assert calls.recording("day0")["labels"] == [mark(2, 2, "curl"), mark(7.5, 7.5)]
    path.write_text(path.read_text().replace("7.5", "soon"))
    with pytest.raises(DataError, match="row 3"):
        calls.recording("day0")
    pl.read_csv(path).with_columns(remark=pl.lit("mine")).write_csv(path)
    with pytest.raises(DataError, match="would lose"):
        calls.edit("day0", add=[mark(9, 9)])
    assert "mine" in path.read_text()


@pytest.mark.parametrize("check", [False, True])
def test_no_moment_is_asked_twice(unlabelled, check):
    asked = set()
    for answer in ([], ["?"], [], ["?"]):
        moment = opened(unlabelled).ask(check)
        asked.add((moment["recording"], moment["time"]))
        answered = mark(moment["time"], moment["time"], *answer, kind="check" if check else "tap")
        opened(unlabelled).edit(moment["recording"], add=[answered])
    assert len(asked) == 4
    assert len(read_dataset(unlabelled).labels) == (0 if check else 2)


def test_listed_spot_checks_are_each_asked_once(unlabelled, tmp_path):
    listed = {("day0", 10.1), ("day0", 50.1), ("day2", 7.3)}
    rows = "".join(f"{name},{time},,during,some\n" for name, time in listed)
    (tmp_path / "checks.csv").write_text(f"recording,time,label,kind,marked\n{rows}")
    calls = opened(unlabelled, f"spot_checks={tmp_path / 'checks.csv'}")
    while moment := calls.ask(True):
        calls.edit(moment["recording"], add=[mark(moment["time"], moment["time"], kind="check")])
    assert sorted(
        pl.read_csv(unlabelled / "wsar_label" / "spot_checks.csv")["recording", "time"].rows()
    ) == sorted(listed)
