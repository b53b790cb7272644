"""Taps, logs and exact stretches, alone and together."""

import numpy as np
import pytest

from tests import examples
from torch_wsar.data import check_corpus, read_dataset

BAGS = "recording,start,end,label\na,0,30,curl\na,30,60,\n"
TAPS = "recording,time,label,kind\n"
EXACT = "recording,start,end,label,kind\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "recordings").mkdir()
    for i, name in enumerate("abc"):
        examples.signal(np.random.default_rng(i), 60, []).write_csv(tmp_path / "recordings" / f"{name}.csv")

    def read(*tables, **options):
        for i, text in enumerate(tables):
            (tmp_path / f"{i}.csv").write_text(text)
        return read_dataset(tmp_path, labels=[f"{i}.csv" for i in range(len(tables))], **options)

    return read


def said(corpus):
    return "\n".join(map(str, check_corpus(corpus)))


@pytest.mark.parametrize(
    ("tables", "options", "kind", "kinds"),
    [
        ([TAPS + "a,5,curl,During"], {}, "taps", ["during"]),
        ([TAPS + "a,5,curl,during"], {"taps": "some"}, "taps", ["during_some"]),
        ([TAPS + "a,5,curl,during\na,9,,during\na,12,?,during"], {}, "taps", ["during_some"] * 2),
        ([TAPS + "a,5,curl,during\na,9,,during"], {"taps": "every"}, "taps", ["during"] * 2),
        (
            ["recording,time,label,kind,marked\na,5,curl,during,Some"],
            {"taps": "every"},
            "taps",
            ["during_some"],
        ),
        ([TAPS + "a,5,curl,during\nb,5,curl,start"], {}, "mixed", ["during", "start"]),
        ([EXACT + "a,5,9,curl,exact"], {}, "exact", ["exact"]),
        ([EXACT + "a,5,9,curl,exact"], {"exact": "some"}, "exact", ["exact_some"]),
        ([EXACT + "a,5,9,curl,exact\nb,0,60,curl,"], {}, "mixed", ["exact", ""]),
        ([EXACT + "a,5,9,curl,exact", TAPS + "a,40,curl,during"], {}, "mixed", ["exact_some", "during"]),
        ([TAPS + "a,5,curl,during", "recording,label\na,curl\na,curl"], {}, "mixed", ["during_some", "", ""]),
        (["recording,label\na,curl\nb,curl"], {}, "sets", ["", ""]),
        (["recording,label\na,curl\nb,\na,press"], {}, "log", ["", "", ""]),
    ],
)
def test_what_is_understood(read, tables, options, kind, kinds):
    corpus = read(*tables, **options)
    assert not [problem for problem in check_corpus(corpus) if problem.fatal]
    assert (corpus.kind, [label.kind for label in corpus.labels]) == (kind, kinds)


def test_a_guess_is_told_and_a_choice_is_not(read):
    assert "set data.taps=some" in said(read(TAPS + "a,5,curl,during"))
    assert "data.taps" not in said(read(TAPS + "a,5,curl,during", taps="every"))
    assert "Was it filled in?" in said(read(TAPS + "a,5,,during\na,8,,during"))
    assert "0.csv, row 2: kind is 'exakt'" in said(read(EXACT + "a,5,9,curl,exakt"))
    assert "either every or some" in said(read("recording,time,label,kind,marked\na,5,curl,during,all"))


@pytest.mark.parametrize(
    ("first", "second", "rows"),
    [
        (BAGS, TAPS + "a,10,curl,during\na,45,curl,during", ("1.csv, row 3", "0.csv, row 3")),
        (BAGS, EXACT + "a,10,20,press,exact", ("1.csv, row 2", "0.csv, row 2")),
        (BAGS, "recording,label\na,press\na,press", ("0.csv, row 2", "1.csv, row 2")),
        (BAGS, TAPS + "a,10,press,start", ("1.csv, row 2", "0.csv, row 2")),
        (BAGS, "recording,start,end,label\na,40,50,curl", ("1.csv, row 2", "0.csv, row 3")),
        (EXACT + "a,10,20,curl,exact", TAPS + "a,15,,during", ("1.csv, row 2", "0.csv, row 2")),
        (EXACT + "a,10,20,curl,exact", EXACT + "a,15,30,press,exact", ("1.csv, row 2", "0.csv, row 2")),
        (TAPS + "a,5,curl,during", TAPS + "a,5,press,during", ("1.csv, row 2", "0.csv, row 2")),
        (
            "recording,label\na,curl\na,press",
            TAPS + "a,5,press,during\na,25,curl,during",
            ("1.csv, row 2", "0.csv, row 2"),
        ),
        ("recording,label\na,curl\na,press", "recording,label\na,curl", ("1.csv, row 2", "0.csv, row 2")),
    ],
)
def test_contradictions_name_both_rows(read, first, second, rows):
    assert any(all(row in line for row in rows) for line in said(read(first, second)).splitlines())


def test_labels_that_agree_or_nearly_do_get_no_warning(read):
    corpus = read(
        BAGS,
        TAPS + "a,31,curl,during\na,50,,during\na,38,curl,end",
        EXACT + "a,20,31,curl,exact",
        "recording,label\na,curl",
        taps="every",
        exact="every",
    )
    assert "row" not in said(corpus)


def test_unlabelled_recordings_are_trained_on_unless_their_group_is_tested(read):
    taps = "recording,group,time,label,kind\na,ann,5,curl,during\nb,bo,5,curl,during"
    assert list(read(taps).recordings) == ["a", "b"]
    train, test = read(taps, unlabelled=True).split(0, 2)
    assert (list(train.recordings), list(test.recordings)) == (["b", "c"], ["a"])
    train, test = read(taps, "recording,group\nc,ann", unlabelled=True).split(0, 2)
    assert (list(train.recordings), list(test.recordings)) == (["b"], ["a"])


def test_a_table_of_groups_serves_rows_that_name_none(read):
    tables = ["recording,group,time,label,kind\na,ann,5,curl,during", TAPS + "b,5,curl,during"]
    assert "has no group" in said(read(*tables))
    assert read(*tables, "recording,group\nb,ann").groups == {"a": "ann", "b": "ann"}
