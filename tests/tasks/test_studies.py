"""The further studies that benchmarks/studies.py makes."""

import numpy as np
import pytest

from benchmarks import studies, suite
from torch_wsar.data import Recording, Span, read_dataset
from torch_wsar.data.corpus import covered


def test_every_kind_of_label_is_true_to_the_signal(tmp_path):
    values = np.zeros((15, 100, 1), np.float32)
    values[:, 30:70] = np.array([1, 2, 1] * 5)[:, None, None]
    truth = [Span(10 * i + 2.95, 10 * i + 6.95, name) for i, name in enumerate("aba" * 5)]
    recordings = [
        Recording(np.arange(1500) / 10, values.reshape(-1, 1), ["x"], name) for name in ("one", "two")
    ]
    sessions = [studies.Session(one, one.name, truth) for one in recordings]
    studies.write_study(sessions, tmp_path, np.random.default_rng(0))
    kinds = ("bags", "reports", "taps", "log")
    read = {kind: read_dataset(tmp_path, labels=f"labels/{kind}.csv") for kind in kinds}
    assert [corpus.kind for corpus in read.values()] == list(kinds)
    recording, truth = read["log"].recordings["two"], read["log"].truth["two"]
    levels, names = recording.values[:, 0], {1: "a", 2: "b"}
    for level, name in names.items():
        np.testing.assert_array_equal(covered(truth, name, recording.times), levels == level)
    assert [entry.names[0] for entry in read["log"].labels_of["two"]] == ["a", "b", "a"] * 5
    for tap in read["taps"].labels_of["two"]:
        assert tap.names == (names[levels[round(10 * tap.start)]],)
    for bag in read["bags"].labels_of["two"]:
        inside = recording.between(bag.start + 0.1, bag.end - 0.1).values
        assert set(bag.names) >= {names[level] for level in inside[inside > 0]}
    starts = np.array([report.start for report in read["reports"].labels if report.kind == "start"])
    assert 18 <= len(starts) < 30
    assert np.std(starts % 10 - 3) == pytest.approx(0.8, rel=0.4)


def test_the_suite_runs_them_only_when_they_are_named():
    assert {row.study for row in suite.pick_rows([])}.isdisjoint(studies.STUDIES)
    assert len(suite.STRETCHES) == 32 == 4 * len(suite.pick_rows(["bags"]))
    assert len(suite.pick_rows(list(studies.STUDIES))) == 4 * len(studies.STUDIES)
    assert [row.name for row in suite.pick_rows(["few/log"])] == ["few/log"]


def test_an_epoch_summarises_its_own_samples_and_a_part_of_one_is_dropped():
    values = np.array([[0, 2, 0, 2, 5, 5, 5, 5, 9]], np.float32).T
    epochs = studies.summarised(Recording(100 + np.arange(9) / 2, values, ["x"]), 2.0)
    assert list(epochs.channels) == ["mean_of_x", "sd_of_x", "change_of_x"]
    assert epochs.times.tolist() == [100, 102]
    assert epochs.values.tolist() == [[1, 1, 2], [5, 0, 0]]
