import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import expit

from tests import examples
from torch_wsar.data import Recording
from torch_wsar.tasks import load_task, predict
from torch_wsar.tasks.bags.common import sample_stretches
from torch_wsar.tasks.core.calibration import fit_slope, tempered
from torch_wsar.tasks.core.examples import Example
from torch_wsar.tasks.reports import recipe
from torch_wsar.tasks.reports.predictor import ReportsPredictor


@pytest.mark.parametrize(("true", "found"), [(0.3, 0.3), (0.7, 0.7), (3.0, 1.0)])
def test_the_slope_is_recovered_but_never_sharpens(true, found):
    rng = np.random.default_rng(0)
    log_odds = 4 * rng.normal(size=20_000)
    labels, chances = rng.random(len(log_odds)) < expit(true * log_odds), expit(log_odds)
    chances[::7] = np.nan
    assert fit_slope(chances, labels) == pytest.approx(found, rel=0.05)


def test_targets_may_be_chances_themselves():
    log_odds = np.linspace(-10, 10, 101)
    assert fit_slope(expit(log_odds), expit(0.4 * log_odds)) == pytest.approx(0.4, abs=1e-3)


def test_an_activity_that_no_bag_names_is_left_alone():
    assert fit_slope(np.array([0.9, 0.8, np.nan]), np.array([0, 0, 1])) == 1


def test_what_is_certain_stays_so():
    chances = torch.tensor([[0.0, 1.0, 0.5, 0.9]])
    assert tempered(chances, torch.full((4,), 0.5))[0].tolist() == pytest.approx([0, 1, 0.5, 0.75])


def test_stretches_keep_each_bag_on_its_own_rows():
    recording = Recording(np.arange(9000.0), np.arange(9000, dtype=np.float32)[:, None], ["x"], "one")
    bags = [Example(recording, first, first + 50, first) for first in range(30, 8900, 100)]
    parts = list(sample_stretches(bags, 2000, 10, np.random.default_rng(0)))
    assert len(parts) == 5
    assert sum(len(own) for _, own in parts) == len(bags)
    for part, own in parts:
        assert [part.values[bag.last - 1, 0] for bag in own] == [bag.target + 49 for bag in own]


def test_careless_labels_make_the_saved_model_less_sure_and_change_no_decision(no_report, tmp_path):
    root = examples.majority_bags(tmp_path / "study", wrong=0.15)
    examples.run(tmp_path, "experiment=bags", "model=majority", f"data.root={root}", "folds=0")
    task, source = load_task(tmp_path), next((root / "recordings").iterdir())
    assert task.slopes.max() < 0.95
    calibrated = predict(task, source).frames.drop("recording", "time").to_numpy()
    task.slopes = None
    plain = predict(task.double(), source).frames.drop("recording", "time").to_numpy()
    assert np.abs(calibrated - 0.5).mean() < np.abs(plain - 0.5).mean() - 0.01
    assert ((calibrated > 0.5) == (plain > 0.5)).all()


REPORTS = ("experiment=reports", "model=reports", "model.calibrate=true", "folds=0", "encoder.width=8")


@pytest.mark.slow
def test_reports_are_checked_on_people_that_a_model_has_not_seen(no_report, tmp_path, monkeypatch):
    seen, checked = {}, []
    train, given_reports = recipe._train, ReportsPredictor.given_reports

    def note_training(predictor, corpus, training):
        seen[predictor] = set(corpus.recordings)
        train(predictor, corpus, training)

    def note_check(predictor, plain, *given):
        checked.append((plain.recording.name, seen[predictor]))
        return given_reports(predictor, plain, *given)

    monkeypatch.setattr(recipe, "_train", note_training)
    monkeypatch.setattr(ReportsPredictor, "given_reports", note_check)
    root = examples.unlike_people(tmp_path / "study")
    examples.run(tmp_path, *REPORTS, f"data.root={root}")
    assert sorted(checked) == [("day0", {"day1"}), ("day1", {"day0", "day2"}), ("day2", {"day1"})]

    task, source = load_task(tmp_path), root / "recordings" / "day0.csv"
    assert task.slopes < 0.8

    def chances(**given):
        return predict(task, source, **given).frames["lift"].to_numpy()

    reports = tmp_path / "reports.csv"
    pl.read_csv(root / "labels.csv").filter(recording="day0").write_csv(reports)
    calibrated, given = chances(), chances(labels=reports)
    task.slopes = None
    assert np.abs(calibrated - 0.5).mean() < np.abs(chances() - 0.5).mean() - 0.01
    assert ((calibrated > 0.5) == (chances() > 0.5)).all()
    np.testing.assert_array_equal(given, chances(labels=reports))


def test_one_group_is_trained_on_but_not_calibrated(no_report, tmp_path, caplog):
    root = examples.unlike_people(tmp_path / "study")
    pl.read_csv(root / "labels.csv").with_columns(group=pl.lit("me")).write_csv(root / "labels.csv")
    examples.run(tmp_path, *REPORTS, f"data.root={root}", "trainer.steps_per_epoch=2")
    assert "needs two training groups" in caplog.text
    assert load_task(tmp_path).slopes == 1
