"""Each task learns its simulated data set, and predicts from its checkpoint alone."""

import json
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import expit

from tests import examples
from tests.examples import WEAK_REPORTS
from torch_wsar.cli.program import read_config
from torch_wsar.data import DataError, datasets, read_dataset, read_recording
from torch_wsar.fit.event_picking import pick_by_count, pick_by_matches
from torch_wsar.tasks import load_task, predict
from torch_wsar.tasks.runs.recipes import settle


def test_sets_are_named_located_and_counted(trained, roots):
    folder, metrics = trained("sets")
    assert json.loads((folder / "metrics.json").read_text()) == metrics
    assert (
        metrics["accuracy"],
        metrics["reps_mae"],
        metrics["workout_accuracy"],
        metrics["workout_reps_within_1"],
    ) == (1, 0, 1, 1)
    assert metrics["segment_iou"] > 0.9
    tables = predict(folder / "model.ckpt", roots["sets"] / "recordings" / "set00.csv")
    assert tables.segments.columns == ["recording", "start", "end", "label", "confidence", "repetitions"]
    assert tables.frames.columns == ["recording", "time", "curl", "press"]
    assert (
        tables.repetitions.height
        == tables.counts.sort("probability")["repetitions"][-1]
        == tables.segments["repetitions"][0]
    )
    assert (tables.repetitions["end"] - tables.repetitions["start"]).median() == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_the_count_follows_the_signal(tmp_path):
    """Every real set has 20 repetitions, so half of one must give about 10."""
    examples.run(tmp_path, "experiment=watch", "develop=true", "trainer.steps_per_epoch=50")
    task, halves = load_task(tmp_path), []
    for recording in list(datasets.read_watch().split(0, 5)[1].recordings.values())[::2]:
        halves.append(predict(task, recording.between(0, recording.end / 2)).segments["repetitions"][0])
    assert np.mean(np.abs(np.array(halves) - 10) <= 1) >= 0.85


@pytest.mark.parametrize(
    "options", [("model.use_repetitions=false",), ("supervision=full", "encoder=recurrent")]
)
def test_sets_in_other_ways(trained, no_report, options):
    metrics = trained("sets", *options)[1]
    assert (metrics["accuracy"], metrics["reps_within_1"]) == (1, 1)


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("supervision=full",),
        ("supervision=naive",),
        ("model=bags",),
        ("model=bags", "supervision=full"),
        ("model=bags", "supervision=naive"),
        ("model=attention",),
        ("model=arhmm", "model.states=4", "model.iterations=4"),
        (
            "model=arhmm_discriminative",
            "model.states=4",
            "model.iterations=1",
            "model.discriminative_steps=10",
            "model.members=2",
        ),
        ("model=marmil", "model.iterations=4", "+tune.grid.states=[1,4]", "model.order=1"),
        ("model=mi_svm",),
        ("model=dpmil", "model.components=3"),
    ],
    ids=" ".join,
)
def test_bags(trained, roots, options):
    folder, metrics = trained("bags", *options)
    assert metrics["frame_auc"] > 0.93
    assert metrics["bag_auc"] > 0.85
    assert predict(folder, roots["bags"]).frames["recording"].n_unique() == 3
    if "model=marmil" in options:
        assert torch.load(folder / "model.ckpt")["config"]["model"]["states"] == 4


@pytest.mark.slow
def test_members_differ_and_their_probabilities_are_averaged(roots, tmp_path, no_report):
    options = "experiment=bags", f"data.root={roots['bags']}", "model=arhmm", "model.states=6"
    examples.run(tmp_path / "run", *options, "model.iterations=1", "model.members=2", "folds=0")
    task, corpus = load_task(tmp_path / "run"), read_dataset(roots["bags"])
    recording = corpus.recordings["day0"]
    bags = task.bags(recording, corpus.labels_of["day0"])

    @torch.no_grad()
    def answers():
        prediction = task.predict(recording)
        return prediction.probabilities, expit(task.bag_logits(prediction, bags))

    together, models, alone = answers(), task.models, []
    for own in (models[:2], models[2:]):
        task.models, task.settings.members = own, 1
        alone.append(answers())
    for mean, first, second in zip(together, *alone, strict=True):
        assert not np.allclose(first, second)
        np.testing.assert_allclose(mean, (first + second) / 2, atol=1e-6)
    with pytest.raises(ValueError, match=r"model\.members is 0"):
        examples.run(tmp_path / "refused", *options, "model.members=0")


@pytest.mark.parametrize("options", [(), ("model=bags",)], ids=["timeline", "paper"])
def test_a_bags_label_overrules_the_signal(trained, roots, tmp_path, options):
    (tmp_path / "labels.csv").write_text(
        "recording,start,end,label,proportion\nday0,0,20,,\nday0,20,28,press,100%\n"
    )
    plain, given = (
        predict(trained("bags", *options)[0], roots["bags"] / "recordings" / "day0.csv", labels).frames
        for labels in (None, tmp_path / "labels.csv")
    )
    assert (
        given.filter(pl.col("time") < 20)["curl"].sum()
        < 0.01 * plain.filter(pl.col("time") < 20)["curl"].sum()
    )
    early = pl.col("time").is_between(20, 27)
    assert given.filter(early)["press"].mean() > plain.filter(early)["press"].mean() + 0.05


@pytest.mark.parametrize("options", [WEAK_REPORTS, ["supervision=naive"], ["supervision=full"]], ids=" ".join)
def test_reports_of_spans_and_events_at_once(trained, no_report, options):
    metrics = trained("reports", *options)[1]
    assert (
        min(
            metrics["event_f1"],
            metrics["frame_f1"],
            metrics["frame_f1_given_reports"],
            metrics["bout_accuracy"],
        )
        > 0.8
    )


@pytest.mark.slow
def test_a_bout_of_events_ends(trained, no_report):
    """On the likelihood alone, this seed lists events all day long and takes them for unreported."""
    metrics = trained("reports", *WEAK_REPORTS, "seed=5")[1]
    assert metrics["event_count_ratio"] < 2
    assert metrics["bout_accuracy"] > 0.9


def test_reported_times_are_corrected(trained, roots):
    boundaries = predict(
        trained("reports", *WEAK_REPORTS)[0], roots["reports"], roots["reports"] / "labels.csv"
    ).boundaries
    starts = boundaries.filter(kind="start").sort("recording", "time")
    true = pl.read_csv(roots["reports"] / "truth.csv").filter(label="press")["start"]
    assert (starts["time"] - true).abs().mean() < 0.7 * (starts["reported"] - true).abs().mean()
    assert (boundaries["low"] <= boundaries["high"]).all()


def test_unexplainable_reports_are_named(trained, roots, tmp_path):
    root = shutil.copytree(roots["reports"], tmp_path / "data")
    with (root / "labels.csv").open("a") as stream:
        stream.write("day1,179,press,end\n")
    with pytest.raises(DataError, match=r"row \d+: recording 'day1' has two ends of 'press' in a row"):
        examples.run(tmp_path, "experiment=reports", f"data.root={root}", "model.miss=false")
    for rows, message in (
        ("day0,999,press,end\n", "outside recording 'day0'"),
        ("day0,50,curl,event\n" * 80, "day0: no segmentation explains the event"),
    ):
        (root / "labels.csv").write_text("recording,time,label,kind\n" + rows)
        with pytest.raises(DataError, match=message):
            predict(trained("reports", *WEAK_REPORTS)[0], root, root / "labels.csv")


def test_impossible_examples_are_counted_and_skipped(roots, tmp_path, caplog):
    root = shutil.copytree(roots["reports"], tmp_path / "data")
    with (root / "labels.csv").open("a") as stream:
        stream.write("day1,90,press,end\n" * 600)
    options = ["experiment=reports", "model=reports", f"data.root={root}", "trainer.steps_per_epoch=4"]
    metrics = examples.run(tmp_path, *options)
    assert metrics["impossible_examples"] > 0
    assert np.isfinite(metrics["training_loss"])
    assert caplog.text.count("Some examples are skipped") == 1


def test_weak_training_never_reads_the_truth(trained, roots, tmp_path):
    root = shutil.copytree(roots["bags"], tmp_path / "data", ignore=shutil.ignore_patterns("truth.csv"))
    examples.run(tmp_path, "experiment=bags", f"data.root={root}")
    torch.testing.assert_close(
        *(list(load_task(folder).parameters()) for folder in (tmp_path, trained("bags")[0])), rtol=0, atol=0
    )


@pytest.mark.parametrize("model", ["discriminant", "mi_wrapper", "simple_mi", "concatenate"])
def test_bags_of_sensors(roots, tmp_path, model):
    options = [
        "experiment=har_mil",
        "data=cropped_sets",
        f"data.root={roots['sets']}",
        f"model={model}",
        "learner=tree",
    ]
    metrics = examples.run(tmp_path, *options, "folds=2", "shuffled_folds=2")
    assert min(metrics["accuracy_shuffled"], metrics["accuracy_by_subject"]) > 0.9
    if model == "discriminant":
        assert min(metrics["accuracy_noisy_acc"], metrics["accuracy_saturated_gyro"]) > 0.9
    if model in ("discriminant", "mi_wrapper"):
        assert min(metrics["accuracy_without_acc"], metrics["accuracy_stuck_gyro"]) > 0.9
    segments = predict(
        tmp_path, read_recording(roots["sets"] / "recordings" / "set01.csv").between(7, 13)
    ).segments
    assert segments["label"].to_list() == ["press"]


@pytest.mark.parametrize(("exercises", "epochs"), [(2, 20), (12, 24), (40, 30)])
def test_the_counter_trains_longer_for_more_exercises(roots, exercises, epochs):
    corpus, config = read_dataset(roots["sets"]), read_config("train", ["experiment=sets", "data.root=x"])
    labels = [corpus.labels[0]._replace(names=(f"move {i}",)) for i in range(exercises)]
    assert settle(config, replace(corpus, labels=labels))["trainer"]["epochs"] == epochs


@pytest.mark.parametrize("model", ["mixture", "mixture_gibbs", "forest", "perceptron"])
def test_segmented_classification_with_rest(roots, tmp_path, model):
    assert (
        examples.run(
            tmp_path, "experiment=classify", f"data.root={roots['sets']}", "data.rest=true", f"model={model}"
        )["accuracy"]
        == 1
    )
    assert load_task(tmp_path).schema.labels == ["curl", "press", "rest"]


def test_joint_decoding_and_the_papers_own_training(trained, roots):
    folder, metrics = trained(
        "reports", "model=reports", "model.decoding=joint", "model.boundaries=true", "model.l2=1"
    )
    assert min(metrics["event_f1"], metrics["frame_f1"], metrics["frame_f1_given_reports"]) > 0.8
    assert set(predict(folder, roots["reports"]).frames.drop("recording", "time").to_numpy().ravel()) == {
        0,
        1,
    }
    task = load_task(folder)
    weights = [head.linear.weight for head in task.heads]
    for weight, pull in zip(weights, torch.autograd.grad(task.module.log_prior(), weights), strict=True):
        assert (weight != 0).any(1).all()
        torch.testing.assert_close(pull, -weight / len(weights) * 100 / task.settings.crop)


def test_the_commonest_class(roots, tmp_path, no_report):
    examples.run(tmp_path, "experiment=classify", f"data.root={roots['sets']}", "model=commonest", "folds=0")
    assert predict(tmp_path, roots["sets"]).segments["confidence"].to_list() == [0.5] * 12


@pytest.mark.parametrize("method", ["baum_welch", "viterbi"])
def test_sets_are_found_with_no_boundaries(roots, tmp_path, no_report, method):
    options = f"data.root={roots['sets']}", f"model.method={method}", "model.rest_states=1"
    metrics = examples.run(tmp_path, "experiment=segment", *options)
    assert metrics["accuracy"] == 1
    assert (
        min(metrics["segment_iou"], metrics["segment_iou_given_label"])
        > 0.8
        > metrics["segment_iou_baseline"]
    )


def test_mi_graph_judges_whole_bags(trained, roots):
    folder, metrics = trained("bags", "model=mi_graph")
    assert metrics["bag_auc"] > 0.85
    assert "frame_auc" not in metrics
    frames = predict(folder, roots["bags"]).frames
    assert 1 < frames["curl"].n_unique() < frames.height / 5


def test_unlabelled_recordings_are_clustered(roots, tmp_path):
    examples.run(
        tmp_path,
        "experiment=cluster",
        "data=files",
        f"data.root={roots['sets'] / 'recordings'}",
        "model.runs=2",
    )
    assert predict(tmp_path, roots["sets"]).segments["label"].to_list() == ["cluster 1", "cluster 2"] * 6
    assert load_task(tmp_path).settings.mirror == []


@pytest.mark.slow
def test_clusters_can_ignore_the_wrist(roots, tmp_path, no_report):
    root = tmp_path / "both"
    root.mkdir()
    for path in sorted((roots["sets"] / "recordings").glob("*.csv")):
        right = pl.read_csv(path).with_columns(pl.col("acc_x") + 5)
        right.write_csv(root / f"{path.stem}_right.csv")
        right.with_columns(-pl.col("acc_x", "gyro_y", "gyro_z")).write_csv(root / f"{path.stem}_left.csv")
    files, options = sorted(root.glob("*.csv")), ("data=files", f"data.root={root}", "model.runs=1")

    def same_on_both_wrists(folder, mirror):
        examples.run(folder, "experiment=cluster", *options, "model.rounds=2", f"model.mirror={mirror}")
        task = load_task(folder)
        found = [task.predict(read_recording(path)).segments[0].label for path in files]
        assert len(set(found)) > 1
        return found[::2] == found[1::2]

    assert same_on_both_wrists(tmp_path / "mirrored", "[acc_x,gyro_y,gyro_z]")
    assert same_on_both_wrists(tmp_path / "found", "null")
    assert load_task(tmp_path / "found").settings.mirror == ["acc_x", "gyro_y", "gyro_z"]
    assert not same_on_both_wrists(tmp_path / "as_worn", "[]")
    with pytest.raises(ValueError, match="must list some of"):
        same_on_both_wrists(tmp_path / "refused", "[pulse]")


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("trick_coin", "state_accuracy_gibbs", "state_accuracy_em"),
        ("segment_synthetic", "frame_accuracy", "frame_accuracy_flat"),
        ("cluster_synthetic", "ami", "ami_flat"),
    ],
)
def test_studies(tmp_path, name, ours, theirs):
    metrics = examples.run(
        tmp_path, f"experiment={name}", "study.runs=1" if "cluster" in name else "study.runs=3"
    )
    assert metrics[ours] > max(0.7, metrics[theirs])


def test_prediction_matches_channels_rate_and_clock(trained, roots, tmp_path, caplog):
    folder, path = trained("bags")[0], roots["bags"] / "recordings" / "day0.csv"
    table = pl.read_csv(path)
    fine = np.arange(0, table["time"][-1], 0.02)
    columns = {
        f"{name.upper()} (g)": np.interp(fine, table["time"], table[name])
        for name in reversed(examples.CHANNELS)
    }
    other = pl.DataFrame(
        {"battery": fine % 3, **columns, "Epoch": (1.7e12 + 1000 * fine).round().astype(int)}
    )
    other.write_csv(tmp_path / "day0.csv")
    ours, theirs = predict(folder, path).segments, predict(folder, tmp_path / "day0.csv").segments
    np.testing.assert_allclose((theirs["start"] - 1.7e12) / 1000, ours["start"], atol=0.5)
    assert "units" not in caplog.text
    other.with_columns(pl.col("^ACC.*$") * 9.81).write_csv(tmp_path / "day0.csv")
    assert predict(folder, tmp_path / "day0.csv").segments["start"].equals(theirs["start"])
    assert "converted to g" in caplog.text
    other.drop("ACC_X (g)").write_csv(tmp_path / "day0.csv")
    with pytest.raises(DataError, match="no channel 'acc_x'"):
        predict(folder, tmp_path / "day0.csv")


def test_the_two_ways_of_picking_events():
    sharp, flat = np.zeros(70), np.full(70, 0.1)
    sharp[[10, 20, 60]] = 0.9
    assert pick_by_count(sharp, 2).tolist() == pick_by_matches(sharp, 3).tolist() == [10, 20, 60]
    assert len(pick_by_count(flat + 0.01 * np.sin(np.arange(70)), 2)) == 7
    assert len(pick_by_matches(flat, 3)) == 10
