"""The timeline from the command line: what it measures, learns, chooses and warns of."""

import json
import shutil

import numpy as np
import polars as pl
import pytest

import torch_wsar as wsar
from benchmarks import suite
from tests import examples
from torch_wsar.cli.program import read_config
from torch_wsar.data import Corpus, DataError, Label, Recording, Span, read_dataset
from torch_wsar.lightning import TimelineModule
from torch_wsar.tasks import Prediction, load_task, predict
from torch_wsar.tasks.runs.recipes import settle
from torch_wsar.tasks.scoring.diagnosis import diagnose
from torch_wsar.tasks.scoring.frames import compare, frame_updates
from torch_wsar.tasks.scoring.pooling import pool

LONGER = ("trainer.epochs=6", "trainer.steps_per_epoch=15")


def test_bags_give_whole_bouts_where_naive_does_not(trained):
    (folder, weak), naive = trained("bags"), trained("bags", "supervision=naive")[1]
    assert isinstance(load_task(folder).module, TimelineModule)
    assert weak["frame_f1"] > 0.9 > 0.8 > naive["frame_f1"] > naive["frame_f1_baseline"]
    assert weak["bag_f1"] > weak["bag_f1_baseline"]
    assert weak["frame_ece"] < 0.1
    assert "Reliability" in (folder / "report.html").read_text()


def test_a_diary_is_learned_and_corrected(trained, roots):
    folder, metrics = trained("timeline", *LONGER)
    assert (
        min(metrics["frame_f1"], metrics["frame_f1_given_reports"]) > 0.9 > metrics["frame_f1_reports_alone"]
    )
    assert 0.8 < metrics["start_noise_seconds"] < 2.2
    assert 0.05 < metrics["start_share_missed"] < 0.35
    root = roots["timeline"]
    boundaries, truth = predict(folder, root, root / "labels.csv").boundaries, pl.read_csv(root / "truth.csv")
    assert boundaries.height == pl.read_csv(root / "labels.csv").height
    for kind in ("start", "end"):
        rows = boundaries.filter(kind=kind).with_row_index().join(truth, on=["recording", "label"])
        errors = rows.group_by("index").agg((pl.col("time", "reported") - pl.col(kind)).abs().min()).mean()
        assert errors["time"][0] < 0.85 * errors["reported"][0]


def test_a_model_of_reports_takes_bags_and_names_what_it_cannot_take(trained, roots, tmp_path):
    folder, day, path = (
        trained("timeline", *LONGER)[0],
        roots["timeline"] / "recordings" / "day0.csv",
        tmp_path / "l.csv",
    )
    path.write_text("start,end,label\n0,60,\n60,60.3,curl|press\n")
    assert predict(folder, day, path).frames.filter(pl.col("time") < 59)["curl"].max() == 0
    for text, message in (
        ("time,label,kind\n" + "50,curl,start\n" * 40, "no timeline explains .* row 3"),
        ("time,label,kind\n50,curl,event\n", "no place on a timeline"),
    ):
        path.write_text(text)
        with pytest.raises(DataError, match=message):
            predict(folder, day, path)


def test_activities_whose_reports_overlap_are_predicted_together(tmp_path):
    rng, spans = np.random.default_rng(0), []
    for start in range(10, 200, 50):
        spans += [(start, start + 24, "curl"), (start + 8, start + 30, "press")]
    recordings = {f"day{i}": examples.signal(rng, 210, spans, 0.5) for i in range(3)}
    labels = [
        {"recording": name, "time": time, "label": move, "kind": kind}
        for name in recordings
        for start, end, move in spans
        for kind, time in (("start", start), ("end", end))
    ]
    root = examples.write(
        tmp_path / "data", recordings, labels, [(name, *span) for name in recordings for span in spans]
    )
    assert examples.run(tmp_path / "run", "experiment=reports", f"data.root={root}")["frame_f1"] > 0.9
    frames = predict(tmp_path / "run", root / "recordings" / "day0.csv").frames
    assert (
        frames.filter(pl.col("time").is_between(22, 30)).select("curl", "press").min_horizontal().min() > 0.5
    )


def diary_of(hours, rate, channels=("x", "y", "z")):
    times = np.arange(int(4 * hours * 3600 * rate)) / rate
    values = np.random.default_rng(0).normal(size=(len(times), len(channels))).astype(np.float32)
    labels = [
        Label("a", ("nap",), 3600 * hours * at, 3600 * hours * at, kind)
        for at, kind in ((1, "start"), (2, "end"))
    ]
    return Corpus("reports", {"a": Recording(times, values, list(channels), "a")}, {"a": "a"}, labels)


def test_many_slow_channels_are_shifted_further():
    corpora = [diary_of(6, 1 / 60, [f"feature{i}" for i in range(count)]) for count in (1, 100, 400)]
    assert [wsar.prepare(corpus)[0].module.augmentation.offset for corpus in corpora] == pytest.approx(
        [0.07, 0.7, 1.0]
    )


def test_settings_follow_the_labels_and_the_signal():
    found = []
    for corpus in (diary_of(20 / 3600, 25), diary_of(6, 1)):
        model, data = wsar.prepare(corpus)
        found.append(
            (
                model.predictor.step,
                model.module.augmentation.rotation,
                len(model.module.encoder.front_end),
                data.steps,
            )
        )
    assert found == [(0.2, 10, 2, 40), (108, 0, 1, 40)]
    assert wsar.prepare(corpus, model={"frame_rate": 1})[1].steps == int(0.45 * (24 * 3600) ** 0.5)


def settled(roots, layout, *overrides, experiment=None):
    config = read_config("train", [f"experiment={experiment or layout}", "data.root=x", *overrides])
    return settle(config, read_dataset(roots[layout]))


def test_only_the_labels_change_the_model(roots):
    assert settled(roots, "bags")["model"]["kind"] == "timeline"
    paper = settled(roots, "bags", "model=bags")
    assert (paper["encoder"]["levels"], paper["trainer"]["epochs"]) == (4, 24)
    events = settled(roots, "reports", "model.noise=late", "model.augment.gain=0.3")
    usual = settled(roots, "reports", "model=events")
    assert events["model"] == usual["model"] | {
        "noise": "late",
        "augment": usual["model"]["augment"] | {"gain": 0.3},
    }
    assert (events["encoder"]["dropout"], events["trainer"]) == (0.3, usual["trainer"])
    assert settled(roots, "timeline", "model.noise=late", experiment="reports")["model"]["kind"] == "timeline"


def test_events_have_no_place_on_a_timeline(roots, tmp_path):
    with pytest.raises(DataError, match="Use experiment=reports"):
        examples.run(tmp_path, "experiment=timeline", f"data.root={roots['reports']}")


def prediction_of(chances, step=1.0, given=()):
    chances = np.array(chances, np.float32)
    times = np.arange(int(len(chances) * step * 10)) / 10
    recording = Recording(times, np.zeros((len(times), 1), np.float32), ["x"], "a")
    prediction = Prediction(
        recording, ["eat", "sit"], step * np.arange(len(chances)), step, chances, given=given
    )
    for column in range(2):
        prediction.add_runs(column, chances[:, column] > 0.5)
    return prediction


def test_scores_do_not_depend_on_the_models_frames():
    truth = [Span(2.5, 6, "eat"), Span(8, 10, ""), Span(7, 8, "sit")]
    coarse = prediction_of([[0, 0], [0.8, 0], [0.8, 0], [0, 0], [0, 0.9]], 2.0)
    fine = prediction_of(coarse.probabilities.repeat(4, 0), 0.5)
    one, other = (
        pool(frame_updates(compare(p, truth, p.labels, 0.1), p.labels), p.labels) for p in (coarse, fine)
    )
    assert one.metrics == other.metrics
    assert one.metrics["frame_f1/eat"] == pytest.approx(2 * 3.5 / (4 + 3.5))
    assert one.metrics["frame_f1_baseline/eat"] == pytest.approx(2 * 3.5 / (8 + 3.5))
    # Four seconds at 0.8 of which 3.5 are right, and four at 1 of which three are.
    assert one.metrics["frame_ece"] == pytest.approx((0.3 + 1) / 8)


def test_no_model_option_changes_the_truth_of_events(roots, tmp_path, no_report):
    options = [
        "experiment=reports",
        f"data.root={roots['reports']}",
        "model=events",
        "trainer.steps_per_epoch=1",
        "trainer.epochs=1",
    ]
    seen = []
    for i, extra in enumerate(
        ([], ["model.longest=0.5", "model.tolerance=9", "model.frame_rate=4"], ["score.tolerance=0.1"])
    ):
        metrics = examples.run(tmp_path / str(i), *options, *extra)
        seen.append([metrics[f"{name}_baseline"] for name in ("event_f1", "frame_f1", "bout_accuracy")])
    assert seen[0] == seen[1] != seen[2]


@pytest.mark.parametrize(
    ("chances", "bags", "metrics", "message"),
    [
        ([[1, 0], [0, 1]], ["eat", "sit"], {"bag_f1": 0.9, "bag_f1_baseline": 0.6}, None),
        ([[1, 0], [0, 0]], ["eat", "sit"], {}, "'sit' is never predicted"),
        ([[1, 0]] * 30 + [[0, 1]], ["eat", "sit"], {}, "'eat' is predicted nearly everywhere"),
        (
            [[1, 1], [0, 1], [0, 0]],
            ["eat", "sit"],
            {},
            "'eat' is nearly always predicted together with 'sit'",
        ),
        ([[1, 0], [0, 1]], ["eat sit", "sit", ""], {}, "'eat' nearly always comes with 'sit'"),
        ([[1, 0], [0, 1]], ["eat", "sit"], {"bag_f1": 0.5, "bag_f1_baseline": 0.6}, "no better than"),
    ],
)
def test_a_run_that_did_not_work_says_so(chances, bags, metrics, message):
    labels = [Label("a", tuple(names.split()), 0, 1) for names in bags]
    prediction = prediction_of(chances, given=labels)
    warnings = diagnose(
        Corpus("bags", {"a": prediction.recording}, {"a": "a"}, labels), [prediction], metrics
    )
    assert [message in warning for warning in warnings] == ([] if message is None else [True])


def test_an_activity_lost_from_a_log_comes_with_advice():
    labels = [Label("a", ("eat",)), Label("a", ("sit",))]
    prediction = prediction_of([[1, 0], [0, 0]], given=labels)
    (warning,) = diagnose(Corpus("log", {"a": prediction.recording}, {"a": "a"}, labels), [prediction], {})
    assert warning.startswith("'sit' is never predicted")
    assert warning.endswith("Add taps for a few recordings.")


def test_a_log_of_one_activity_is_warned_of():
    labels = [Label("a", ("eat",))] * 2
    prediction = prediction_of([[1, 0], [0, 0]], given=labels)
    (warning,) = diagnose(Corpus("log", {"a": prediction.recording}, {"a": "a"}, labels), [prediction], {})
    assert warning.startswith("the logs name only 'eat'")


def test_logs_of_one_entry_each_are_diagnosed_though_they_read_as_sets():
    prediction = prediction_of([[1, 0], [0, 1]], given=[])
    corpus = Corpus("sets", {"a": prediction.recording}, {"a": "a"}, [Label("a", ("eat",))])
    assert not diagnose(corpus, [prediction], {"accuracy": 1.0, "accuracy_baseline": 1.0})
    lone, trivial = diagnose(corpus, [prediction], {"log_accuracy": 0.5, "log_accuracy_baseline": 1.0})
    assert lone.startswith("the logs name only 'eat'")
    assert trivial.startswith("log_accuracy is 0.500, no better")


@pytest.mark.parametrize(
    ("logs", "count", "warned"),
    [
        (["abab", "abab", "", "ababa"], None, True),
        (["abab", "abab", "ababa"], 12, False),
        (["abab", "bbaa", "aab"], None, False),
        (["abab", "", ""], None, False),
    ],
)
def test_logs_that_follow_a_script_are_warned_of(logs, count, warned):
    names, prediction = {"a": "eat", "b": "sit"}, prediction_of([[1, 0], [0, 1]], given=[])
    labels = [Label(str(i), (names[one],), repetitions=count) for i, log in enumerate(logs) for one in log]
    groups = {str(i): "one" for i in range(len(logs))}
    corpus = Corpus("log", dict.fromkeys(groups, prediction.recording), groups, labels)
    assert ["much the same order" in warning for warning in diagnose(corpus, [prediction], {})] == [
        True
    ] * warned


@pytest.mark.slow
def test_the_suite_runs_a_row_once(roots, tmp_path, capsys, monkeypatch, no_report):
    study = shutil.copytree(roots["bags"], tmp_path / "data" / "swim")
    (study / "labels").mkdir()
    (study / "labels.csv").rename(study / "labels" / "bags.csv")
    shutil.make_archive(study, "zip", study)
    runs = []

    def train_here(command, *_):
        from tests.cli.test_commands import command as wsar

        runs.append(command)
        return None if wsar("train", *command[2:]) else 1.0

    monkeypatch.setattr(suite, "cpu_seconds", train_here)
    monkeypatch.setattr(suite, "AT_ONCE", 1)
    arguments = [str(study.parent), "--only", "swim/bags", "--baselines", "--output", str(tmp_path / "out")]
    for _ in range(2):
        suite.main([*arguments, "--overrides", "trainer.epochs=1", "trainer.steps_per_epoch=4"])
    lines = capsys.readouterr().out.splitlines()
    cells, mean = (lines[i].strip("| ").split(" | ") for i in (-6, -1))
    assert mean[:4] == ["all", "1", *cells[2:4]]
    stored = [
        json.loads((tmp_path / "out" / f"swim_bags_{one}" / "metrics.json").read_text())
        for one in suite.SUPERVISIONS
    ]
    assert (len(runs), cells[0]) == (3, "swim/bags")
    assert cells[3:6] == [f"{metrics['frame_f1']:.3f}" for metrics in stored]
    assert (tmp_path / "out" / "labels.png").stat().st_size
    with pytest.raises(SystemExit, match="no row walk"):
        suite.main([str(study.parent), "--only", "walk"])
