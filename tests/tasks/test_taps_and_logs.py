"""Learning from taps, logs, exact stretches and mixtures; aligning them; and asking for more."""

import shutil
from functools import cache

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import labels as benchmark
from tests import examples
from tests.cli.test_commands import command
from torch_wsar.data import DataError, Label, Recording, Span
from torch_wsar.metrics.segments import likeness
from torch_wsar.tasks import Prediction, load_task, predict
from torch_wsar.tasks.core.marks import clear_cut
from torch_wsar.tasks.core.schema import name_digest
from torch_wsar.tasks.timeline.questions import choose_questions

# The toy's two moves strictly alternate. In four epochs, one swallows the rests on one seed in five.
BRIEF = ("trainer.epochs=6", "trainer.steps_per_epoch=15")


@pytest.fixture
def tapped(trained):
    return trained("timeline", "data.labels=taps.csv", *BRIEF)


@pytest.fixture
def study(roots, tmp_path):
    return shutil.copytree(roots["timeline"], tmp_path / "study")


def keep(study, name, *days):
    pl.read_csv(study / name).filter(pl.col("recording").is_in(days)).write_csv(study / name)


@pytest.mark.parametrize(("name", "score"), [("taps", "tap_accuracy"), ("exact", "exact_f1")])
def test_each_layout_gives_whole_bouts(trained, no_report, name, score):
    metrics = trained("timeline", f"data.labels={name}.csv", *BRIEF)[1]
    assert min(metrics["frame_f1"], metrics["frame_f1_given_labels"]) > 0.85
    assert metrics[score] > metrics[f"{score}_baseline"]


def test_a_mixture_with_an_unlabelled_recording_and_validation(study, tmp_path, no_report):
    keep(study, "labels.csv", "day0", "day1")
    keep(study, "log.csv", "day1")
    keep(study, "taps.csv", "day0", "day2")
    (study / "bags.csv").write_text("recording,start,end,label\nday2,0,30,curl\nday1,0,30,curl\n")
    for seed, name in enumerate(("spare", "day3")):
        examples.signal(np.random.default_rng(seed), 30, [(8, 16, "press")], 0.5).write_csv(
            study / "recordings" / f"{name}.csv"
        )
    (study / "few.csv").write_text(
        "recording,start,end,label,kind\nday3,8,16,press,exact\nday3,20,30,,exact\n"
    )
    options = [
        "data.labels=[labels.csv,log.csv,taps.csv,bags.csv,few.csv]",
        "data.taps=some",
        "data.unlabelled=true",
    ]
    metrics = examples.run(
        tmp_path / "run",
        "experiment=timeline",
        f"data.root={study}",
        *options,
        "trainer.validation=0.3",
        *BRIEF,
    )
    assert metrics["frame_f1"] > 0.8
    assert "impossible_examples" not in metrics
    assert {"reported_frame_f1", "tap_accuracy", "validation_loss"} <= set(metrics)


@pytest.mark.parametrize("files", [["log.csv"], ["taps.csv"], ["log.csv", "labels.csv"]])
def test_alignment(tapped, roots, files):
    root = roots["timeline"]
    tables, truth = predict(tapped[0], root, [root / name for name in files]), pl.read_csv(root / "truth.csv")
    assert tables.segments["label"].to_list() == truth["label"].to_list()
    assert (tables.segments["start"] - truth["start"]).abs().mean() < 0.7
    assert (tables.segments["end"] - truth["end"]).abs().max() <= 7 * 0.2  # The encoder's reach.
    bounds = tables.boundaries
    assert ((bounds["low"] <= bounds["time"]) & (bounds["time"] <= bounds["high"])).all()
    assert bounds["reported"].null_count() == (36 if "log.csv" in files else 0)
    assert bounds.height == 36 + 30 * ("labels.csv" in files)
    if "log.csv" in files:
        assert (
            tables.segments["repetitions"].to_list() == pl.read_csv(root / "log.csv")["repetitions"].to_list()
        )


@pytest.mark.xfail(reason="Ends are late by 0.55 to 0.8 s, with the seed.")
def test_aligned_ends_are_as_near_as_starts(tapped, roots):
    root = roots["timeline"]
    ends = predict(tapped[0], root, root / "log.csv").segments["end"]
    assert (ends - pl.read_csv(root / "truth.csv")["end"]).abs().mean() < 0.7


def test_a_log_keeps_its_counts_beside_taps(tapped, roots):
    root = roots["timeline"]
    segments = predict(tapped[0], root, [root / "log.csv", root / "taps.csv"]).segments
    assert segments["repetitions"].to_list() == pl.read_csv(root / "log.csv")["repetitions"].to_list()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_model_without_reports_cuts_a_long_diary_where_it_is_asked():
    assert clear_cut({("curl", "start"): np.array([48.0])}, {"curl": 0.0}, 50, 10, 100, 2) == 50


def test_a_few_taps_and_a_stretch_prevail_over_the_signal(tapped, roots, tmp_path):
    first = pl.read_csv(roots["timeline"] / "truth.csv").row(0, named=True)
    (tmp_path / "taps.csv").write_text(f"time,label,kind\n{first['start'] + 2},curl,during\n1,,during\n")
    (tmp_path / "exact.csv").write_text("start,end,label,kind\n170,178,curl,exact\n")
    source, files = (
        roots["timeline"] / "recordings" / "day0.csv",
        [tmp_path / "taps.csv", tmp_path / "exact.csv"],
    )
    tables = predict(tapped[0], source, files, exact="some")
    assert tables.boundaries["time"].to_list() == pytest.approx([first["start"], first["end"]], abs=1)
    assert tables.segments.height == 7
    assert tables.segments.select("start", "end").row(-1) == pytest.approx((170, 178), abs=0.3)


def test_taps_that_cannot_be_in_order_are_named(tapped, roots, tmp_path):
    (tmp_path / "taps.csv").write_text("time,label,kind\n" + "50,curl,during\n" * 5)
    with pytest.raises(DataError, match=r"5 bouts \(from taps.csv, row 2\) cannot be laid in order"):
        predict(tapped[0], roots["timeline"] / "recordings" / "day0.csv", tmp_path / "taps.csv")


def test_questions_are_answered_and_trained_on(tapped, study, tmp_path, no_report):
    assert (
        command(
            "predict",
            f"checkpoint={tapped[0]}",
            f"input={study}",
            f"output={tmp_path / 'out'}",
            "questions=9",
        )
        == 0
    )
    asked, truth = pl.read_csv(tmp_path / "out" / "questions.csv"), pl.read_csv(study / "truth.csv")
    assert (asked.height, asked["label"].null_count(), set(asked["kind"])) == (9, 9, {"during"})
    segments, taps = pl.read_csv(tmp_path / "out" / "segments.csv"), pl.read_csv(study / "taps.csv")
    inside = pl.col("time").is_between("start", "end")
    answered = segments.join(taps, "recording").filter(inside).select("recording", "start", "end")
    assert answered.height > 12
    assert answered.join(asked, "recording").filter(inside).is_empty()
    answers = [
        "".join(
            truth.filter(pl.col("recording") == name, pl.col("start") <= time, pl.col("end") > time)["label"]
        )
        for name, time in asked.select("recording", "time").rows()
    ]
    asked.with_columns(label=pl.Series(answers)).write_csv(study / "answers.csv")
    options = [
        "experiment=timeline",
        f"data.root={study}",
        "data.labels=[taps.csv,answers.csv]",
        "trainer.epochs=1",
    ]
    options += ["trainer.steps_per_epoch=1", f"start_from={tapped[0]}"]
    assert examples.run(tmp_path / "again", *options, "trainer.learning_rate=1e-4")["frame_f1"] > 0.85
    with pytest.raises(DataError, match="does not fit"):
        examples.run(tmp_path / "wider", *options, "encoder.width=16")
    with (study / "answers.csv").open("a") as file:
        file.write("day1,2,row,during,some\n")
    examples.run(tmp_path / "more", *options, "trainer.freeze_encoder=true")
    old, new = load_task(tapped[0]), load_task(tmp_path / "more")
    assert new.schema.labels == ["curl", "press", "row"]
    torch.testing.assert_close(new.encoder.state_dict(), old.encoder.state_dict())


def test_questions_are_in_mid_bout_of_each_class_and_never_where_there_is_a_tap():
    chances, times = np.zeros((1000, 2), np.float32), np.arange(1000.0)
    for first in range(0, 900, 60):
        chances[first : first + 30, 0] = 0.9
    chances[900:930, 1], chances[930:] = 0.9, np.nan
    prediction = Prediction(Recording(times, chances, ["x", "y"], "p1"), ["a", "b"], times, 1.0, chances)
    prediction.add_runs(0, chances[:, 0] > 0.5)
    every = [question.time for question in choose_questions([prediction], 100, {})]
    assert sorted(every) == list(range(15, 930, 30))
    assert 915 in every[:12]  # The only bout of b, of 31.
    prediction.given = [Label("p1", (), 40.0, 40.0, "during_some")]
    left = [question.time for question in choose_questions([prediction], 100, {name_digest("p1"): [901.0]})]
    assert set(every) - set(left) == {45, 915}


def test_a_log_without_counts_gives_whole_bouts(tmp_path, no_report):
    root = examples.workouts(tmp_path / "study")
    pl.read_csv(root / "labels.csv").drop("repetitions").write_csv(root / "labels.csv")
    options = [f"data.root={root}", "trainer.epochs=12", "trainer.steps_per_epoch=12"]
    metrics = examples.run(tmp_path / "run", "experiment=timeline", *options)
    assert metrics["frame_f1"] > 0.8
    assert metrics["log_accuracy"] > metrics["log_accuracy_baseline"]


@pytest.mark.slow
def test_a_log_trains_a_counter_on_whole_workouts(tmp_path, no_report, monkeypatch):
    monkeypatch.setattr("torch_wsar.tasks.timeline.dataset._MOST_STEPS", 10)
    root = examples.workouts(tmp_path / "study")
    metrics = examples.run(tmp_path / "run", "experiment=sets", f"data.root={root}", "trainer.epochs=1")
    assert metrics["accuracy"] == 1
    assert metrics["reps_within_1"] > metrics["reps_within_1_baseline"]


@given(*[st.text("abc", max_size=5)] * 2)
def test_edits(found, wanted):
    @cache
    def slowly(a, b):
        if not a or not b:
            return len(a + b)
        return min(slowly(a[1:], b) + 1, slowly(a, b[1:]) + 1, slowly(a[1:], b[1:]) + (a[0] != b[0]))

    assert likeness(list(found), list(wanted)) == 1 - slowly(found, wanted) / max(len(found), len(wanted), 1)


def test_shuffling_a_script_moves_each_bout_with_its_signal():
    spans = [Span(10.0 * i + 2, 10.0 * i + 6, str(i)) for i in range(5)]
    values = np.zeros((50, 1), np.float32)
    for i, span in enumerate(spans):
        values[int(span.start) : int(span.end)] = i + 1
    recording, moved = benchmark._shuffled(
        Recording(np.arange(50.0), values, ["x"]), spans, np.random.default_rng(0)
    )
    assert [span.label for span in moved] != [span.label for span in spans]
    for span in moved:
        assert (recording.values[int(span.start) : int(span.end)] == int(span.label) + 1).all()
