import numpy as np
import pytest
import torch
from scipy.special import expit

from tests import examples
from torch_wsar.data import Recording
from torch_wsar.tasks import load_task, predict
from torch_wsar.tasks.bags.calibration import fit_slope, stretches, tempered
from torch_wsar.tasks.core.roles import Example


@pytest.mark.parametrize(("true", "found"), [(0.3, 0.3), (0.7, 0.7), (3.0, 1.0)])
def test_the_slope_is_recovered_but_never_sharpens(true, found):
    rng = np.random.default_rng(0)
    log_odds = 4 * rng.normal(size=20_000)
    labels, chances = rng.random(len(log_odds)) < expit(true * log_odds), expit(log_odds)
    chances[::7] = np.nan
    assert fit_slope(chances, labels) == pytest.approx(found, rel=0.05)


def test_an_activity_that_no_bag_names_is_left_alone():
    assert fit_slope(np.array([0.9, 0.8, np.nan]), np.array([0, 0, 1])) == 1


def test_what_is_certain_stays_so():
    chances = torch.tensor([[0.0, 1.0, 0.5, 0.9]])
    assert tempered(chances, torch.full((4,), 0.5))[0].tolist() == pytest.approx([0, 1, 0.5, 0.75])


def test_stretches_keep_each_bag_on_its_own_rows():
    recording = Recording(np.arange(9000.0), np.arange(9000, dtype=np.float32)[:, None], ["x"], "one")
    bags = [Example(recording, first, first + 50, first) for first in range(30, 8900, 100)]
    parts = list(stretches(bags, 1, np.random.default_rng(0)))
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
