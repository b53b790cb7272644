import shutil
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from torch_wsar.data import DataError, check_corpus, describe_corpus, read_dataset

START = datetime(2024, 3, 14, 13, tzinfo=UTC).timestamp()
CLEAN = (
    "recording,group,start,end,label\nday1,a,2024-03-14 14:10:00,2024-03-14 "
    "14:20:00,café|walk\nday2,b,2024-03-14 14:00:00,2024-03-14 14:30:00,\n"
)
OPTIONS = {"timezone": "Europe/Berlin"}


@pytest.fixture
def root(tmp_path):
    (tmp_path / "data" / "recordings").mkdir(parents=True)
    for seed, name in enumerate(("day1", "day2")):
        pl.DataFrame(
            {"time": START + np.arange(3600), "x": np.random.default_rng(seed).random(3600)}
        ).write_csv(tmp_path / "data" / "recordings" / f"{name}.csv")
    return tmp_path / "data"


def read(root, labels, **options):
    (root / "labels.csv").write_bytes(labels if isinstance(labels, bytes) else labels.encode())
    return read_dataset(root, **options)


def assert_clean(corpus):
    assert not [problem for problem in check_corpus(corpus) if problem.fatal]
    assert [label[:4] for label in corpus.labels] == [
        ("day1", ("café", "walk"), START + 600, START + 1200),
        ("day2", (), START, START + 1800),
    ]
    assert corpus.groups == {"day1": "a", "day2": "b"}


ORDINARY = {
    "clean": CLEAN,
    "semicolons": "Diary\n\n" + CLEAN.replace(",", ";") + ";;;;\n",
    "header case": CLEAN.replace(
        "recording,group,start,end,label", " Recording,Subject,Start Time,END,Activity "
    ),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "file names": CLEAN.replace("day1", "DAY1.csv"),
    "day first": CLEAN.replace("2024-03-14", "14/03/2024"),
    "times of day": CLEAN.replace("2024-03-14 ", "").replace(":00,", ","),
    "zoned": CLEAN.replace(" 14:", "T13:").replace(":00,", ":00Z,"),
    "epoch": "recording,group,start,end,label\n"
    f"day1,a,{START + 600:.0f}000,{START + 1200:.0f}000,café|walk\n"
    f"day2,b,{START:.0f}000,{START + 1800:.0f}000,\n",
    "elapsed": "recording,group,start (min),end (min),label\nday1,a,10,20, café | walk\nday2,b,0,30\n",
}


@pytest.mark.parametrize(("name", "page"), [("café", "cp1252"), ("běh", "cp1250"), ("бег", "cp1251")])
def test_a_code_page_is_never_guessed(root, name, page):
    late = CLEAN.replace("café", "sit") + "day1,a,2024-03-14 14:30:00,2024-03-14 14:31:00,sit\n" * 3000
    content = (late + f"day1,a,2024-03-14 14:40:00,2024-03-14 14:41:00,{name}\n").encode(page)
    (fault,) = (one for one in check_corpus(read(root, content, **OPTIONS)) if one.fatal)
    assert "data.encoding" in str(fault)
    assert name in read(root, content, encoding=page, **OPTIONS).names


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_tables(root, name):
    assert_clean(read(root, ORDINARY[name], **OPTIONS))


def test_a_workbook_in_a_zip(root, tmp_path):
    pl.read_csv(CLEAN.encode(), try_parse_dates=True).write_excel(root / "Labels.xlsx", position="B3")
    assert_clean(read_dataset(shutil.make_archive(tmp_path / "export", "zip", tmp_path, "data"), **OPTIONS))


def test_every_problem_is_found_at_once(root):
    table = pl.read_csv(root / "recordings" / "day1.csv")
    table[100:].with_columns(pl.col("time") + 50).write_csv(root / "recordings" / "copy.csv")
    (root / "recordings" / "broken.csv").write_text("time,x\n")
    rows = [
        "day1,a,600,start,Walk",
        "day2,b,700,start,walk",
        "day3,b,1,end,walk",
        "day2,b,9999,end,walk",
        "day1,a,noon,end,Walk",
        "day1,a,5,begin,Walk",
        "copy,c,5,event,hop",
    ]
    corpus = read(root, "\n".join(["recording,group,time,kind,label", *rows]))
    found = "\n".join(map(str, check_corpus(corpus)))
    expected = (
        "broken.csv: no row",
        "row 3: 'walk' differs only by case",
        "row 4: there is no recording 'day3'",
        "row 5: time 2024-03-14 15:46:39",
        "row 6: 'noon'",
        "row 7: kind is 'begin'",
        "'hop' occurs only in the group 'c'",
        "the split leaks",
    )
    assert [text for text in expected if text not in found] == []
    assert "3 recordings" in describe_corpus(corpus)


def test_a_forgotten_time_zone_is_pointed_out(root):
    assert any(
        problem.fatal and "data.timezone" in problem.message for problem in check_corpus(read(root, CLEAN))
    )


def test_a_recording_is_cut_between_its_groups(root):
    corpus = read(root, "recording,group,start,end,label\nday1,mon,0,600,a\nday1,tue,1400,3000,a\n")
    assert {name: len(own.times) for name, own in corpus.recordings.items()} == {
        "day1 (mon)": 1000,
        "day1 (tue)": 2600,
    }
    train, test = corpus.split(0, 2)
    assert (train.sorted_groups, test.sorted_groups, len(test.labels)) == (["tue"], ["mon"], 1)


@pytest.mark.parametrize(("name", "encoding"), [("ходьба", "cp1251"), ("ウォーキング", "cp932")])
def test_a_doubtful_code_page_is_asked_for(root, name, encoding):
    content = CLEAN.replace("café", name).encode(encoding)
    assert "data.encoding" in str(check_corpus(read(root, content, **OPTIONS))[0])
    assert name in read(root, content, encoding=encoding, **OPTIONS).names


def test_labels_from_named_files(roots, tmp_path):
    root = shutil.copytree(roots["bags"], tmp_path / "study")
    header, *rows = (root / "labels.csv").read_text().splitlines(keepends=True)
    (root / "more labels").mkdir()
    (root / "more labels" / "early.csv").write_text(header + "".join(rows[:12]))
    (tmp_path / "late.csv").write_text(header + "".join(rows[12:]))
    (root / "diary.csv").write_text("recording,time,label,kind\nday0,3,curl,start\n")
    wanted = [label[:4] for label in read_dataset(root).labels]
    zipped = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "study")
    for place, late in ((root, "../late.csv"), (zipped, tmp_path / "late.csv")):
        corpus = read_dataset(place, labels=["more labels/early.csv", late])
        assert [label[:4] for label in corpus.labels] == wanted
    assert read_dataset(zipped, labels="diary.csv").kind == "reports"
    assert read_dataset(root, labels=["labels.csv", "diary.csv"]).kind == "mixed"
    with pytest.raises(DataError, match=r"names dairy\.csv.*diary\.csv"):
        read_dataset(root, labels="dairy.csv")


def test_truth_with_an_empty_label_is_unknown(roots, tmp_path):
    root = shutil.copytree(roots["bags"], tmp_path / "study")
    (root / "truth.csv").write_text("recording,start,end,label\nday0,1,2,\n")
    assert read_dataset(root).truth == {"day0": [(1, 2, "")]}
