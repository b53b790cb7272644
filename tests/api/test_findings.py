"""Budgets, verdicts and records, from the commands and from Python."""

import json
import xml.etree.ElementTree as ET

import polars as pl
import pytest
import torch
import yaml
from polars.testing import assert_frame_equal

import torch_wsar as wsar
from tests.api.test_front_door import BRIEF, frames_of
from tests.cli.test_commands import command
from torch_wsar.api.configs import flat
from torch_wsar.data import DataError

GROUPS = pl.DataFrame({"recording": ["day0", "day1", "day2"], "group": ["=ann", "=ann", "<bo>"]})


def answered(checks, root):
    inside = checks.drop("label").join_where(
        pl.read_csv(root / "truth.csv"),
        pl.col("recording") == pl.col("recording_right"),
        pl.col("time") >= pl.col("start"),
        pl.col("time") < pl.col("end"),
    )
    return checks.drop("label").join(
        inside.select("recording", "time", "label"), ["recording", "time"], "left"
    )


def test_spot_checks_there_and_back(trained, roots, tmp_path, capsys):
    run, root, out = trained("bags")[0], roots["bags"], tmp_path / "out"
    GROUPS.write_csv(tmp_path / "groups.csv")
    arguments = f"checkpoint={run}", f"input={root}", f"groups={tmp_path / 'groups.csv'}", f"output={out}"
    assert command("predict", *arguments, "spot_checks=90", "seed=3") == 0
    plain, sure = pl.read_csv(out / "budget.csv"), pl.read_csv(out / "segments.csv")["confidence"]
    assert plain["group"].to_list() == [None, None, "<bo>", "<bo>", "'=ann", "'=ann"]
    assert plain["low"].null_count() == plain["high"].null_count() == 6
    report = (out / "report.html").read_text()
    assert "They have no intervals" in report
    assert str(run / "model.ckpt") in report
    assert "<bo>" not in report

    checks = answered(pl.read_csv(out / "spot_checks.csv"), root)
    checks.write_csv(out / "spot_checks.csv")
    assert (
        command(
            "predict", *arguments, f"checked={out / 'spot_checks.csv'}", "overwrite=true", "spot_checks=9"
        )
        == 0
    )
    assert_frame_equal(pl.read_csv(out / "spot_checks.csv"), checks)
    budget = pl.read_csv(out / "budget.csv")
    seconds = pl.read_csv(root / "truth.csv").group_by("label").agg((pl.col("end") - pl.col("start")).sum())
    assert budget["share"][:2].to_list() == pytest.approx(
        (seconds.sort("label")["end"] / 540).to_list(), abs=0.04
    )
    assert (budget["low"] < budget["high"]).all()
    accuracy = json.loads((out / "accuracy.json").read_text())
    assert accuracy["low"] > accuracy["trivial"]
    assert f"right at {accuracy['right']} of 90 spot checks" in capsys.readouterr().out
    assert "PPI++" in (out / "methods.txt").read_text()

    result = wsar.load(run).predict(
        frames_of(root), groups=dict(GROUPS.rows()), checked=checks, spot_checks=90, seed=3
    )
    assert_frame_equal(result.budget.drop("group"), budget.drop("group"))
    assert result.spot_checks["time"].to_list() == checks["time"].to_list()
    assert (
        result.segments["confidence"].to_list() == pl.read_csv(out / "segments.csv")["confidence"].to_list()
    )
    assert result.segments["confidence"].to_list() != sure.to_list()
    assert result.accuracy._asdict() == pytest.approx(accuracy)


def test_groups_may_come_among_the_labels(trained, roots):
    model, recordings = wsar.load(trained("bags")[0]), frames_of(roots["bags"])
    assert model.predict(recordings, GROUPS).recordings["group"].to_list() == GROUPS["group"].to_list()
    with pytest.raises(DataError, match="look like one"):
        model.predict(recordings, groups={"day0": "Ann", "day1": "ann"})
    with pytest.raises(DataError, match="columns recording and group"):
        model.predict(recordings, groups=roots["bags"] / "truth.csv")


@pytest.mark.parametrize("kind", ["bags", "reports", "timeline", "sets"])
def test_a_run_says_whether_it_worked_and_what_it_did(trained, kind):
    folder, metrics = trained(kind)
    labels, groups = (pl.read_csv(folder / f"held_out_{name}.csv") for name in ("labels", "groups"))
    report = (folder / "report.html").read_text()
    assert report.index(f"agrees with {labels['right'].sum():,} of {labels.height:,}") < report.index(
        "Metrics"
    )
    assert (groups["right"].sum(), groups["labels"].sum()) == (labels["right"].sum(), labels.height)
    assert set(pl.read_csv(folder / "frames.csv")["recording"]) == set(labels["recording"])
    if kind in ("bags", "sets"):  # Their metrics count the same thing.
        f1 = pl.read_csv(folder / "held_out_activities.csv")["f1"].mean()
        ours = f1 if kind == "bags" else labels["right"].mean()
        assert ours == pytest.approx(metrics["bag_f1" if kind == "bags" else "accuracy"], abs=1e-3)
    assert not metrics.get("clocks_share_off")
    assert "clocks_offset_seconds" not in metrics

    config, record = (
        yaml.safe_load((folder / "config.yaml").read_text()),
        json.loads((folder / "record.json").read_text()),
    )
    assert None not in flat(config).values()
    assert config["model"]["frame_rate"] == pytest.approx(1 / wsar.load(folder).predictor.step)
    (fold,) = record["folds"]
    assert (fold["test"]["groups"], fold["training"]["groups"]) == (["day0"], ["day1", "day2"])
    assert record["torch_wsar"] == wsar.__version__
    assert (folder / "methods.txt").read_text() == wsar.load(folder).methods
    assert "day0" not in repr({**torch.load(folder / "model.ckpt"), "state_dict": None})
    figures = sorted((folder / "figures").iterdir())
    assert len(figures) == report.count("<figure>") > 0
    assert all(ET.parse(figure).getroot().tag.endswith("svg") for figure in figures)


def test_rounds_are_scored_on_the_same_labels(roots, tmp_path, caplog):
    recordings, labels = frames_of(roots["bags"]), pl.read_csv(roots["bags"] / "labels.csv")
    few = labels.filter(pl.col("recording") != "day0", pl.col("start") < 90)
    first = wsar.train(recordings, few, trainer=BRIEF)
    assert first.record["trained_on"]["labels"] == {"bags": 6}
    assert first.verdict.groups["group"].to_list() == ["day1"]
    for key in ("start_from", "test_like"):
        second = wsar.train(recordings, labels, trainer=BRIEF, **{key: first.save(tmp_path)})
        assert_frame_equal(*(one.verdict.labels.drop("predicted", "right") for one in (first, second)))
        assert second.record["folds"][0]["training"]["groups"] == ["day0", "day2"]
    assert "6 new label(s) of the held-out groups (day1) are not used" in caplog.text
    with pytest.raises(DataError, match="not a part of these"):
        wsar.train(
            recordings, labels.filter(pl.col("recording") != "day1"), trainer=BRIEF, test_like=tmp_path
        )
