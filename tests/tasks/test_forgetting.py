"""Bags that leave out some of what happened."""

from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch

from tests import examples
from torch_wsar.nn import TimelineLabels
from torch_wsar.tasks import load_task
from torch_wsar.tasks.timeline import forgetting
from torch_wsar.tasks.timeline.forgetting import doubt_omissions
from torch_wsar.tasks.timeline.refreshing import Seen

FRAMES = 40


def bag(beliefs, named):
    """Each activity is believed so much in eight frames of its own."""
    active = torch.full((FRAMES, len(beliefs)), 1e-3)
    for a, belief in enumerate(beliefs):
        active[8 * a : 8 * (a + 1), a] = belief
    scores = torch.cat([1 - active.sum(1, keepdim=True), active], 1).logit()
    labels = TimelineLabels(named=None if named is None else torch.tensor([named]))
    return Seen(scores[None], torch.ones(FRAMES, dtype=torch.bool), labels, None, False, 0.0)


def simulated(left_out):
    """Two activities, each in a third of the bags. The encoder is far less sure of the second."""
    rng = np.random.default_rng(0)
    present = rng.random((1200, 2)) < 1 / 3
    named = present & (rng.random(present.shape) >= left_out)
    beliefs = np.where(present, rng.uniform(0.5, 0.95, present.shape), rng.uniform(0, 0.4, present.shape))
    pairs = zip((beliefs * [1, 0.3]).tolist(), named.astype(int).tolist(), strict=True)
    return [bag(*pair) for pair in pairs], present, named


def flags(windows):
    return torch.cat([window.labels.named for window in windows]).numpy()


@pytest.mark.parametrize("left_out", [0.1, 0.2, 0.4])
def test_the_share_left_out_is_recovered_and_those_bags_are_doubted(left_out):
    windows, present, named = simulated(left_out)
    doubted, share = doubt_omissions(windows)
    assert share == pytest.approx(left_out, abs=0.04)
    assert (flags(doubted)[present & ~named] == -1).all()
    assert (flags(doubted)[~present] == 0).mean() > 0.95 - left_out / 10
    assert (flags(doubted)[named] == 1).all()
    assert (flags(windows) == named).all()


@pytest.mark.parametrize("left_out", [0, 0.02])
def test_sound_bags_stay_facts(left_out):
    windows, _, named = simulated(left_out)
    doubted, share = doubt_omissions(windows)
    assert share == pytest.approx(left_out, abs=0.02)
    assert (flags(doubted) == named).all()


def test_the_share_does_not_fall_when_the_encoder_learns_the_omissions_by_heart():
    doubted, share = doubt_omissions(
        [bag([0.9], [1])] * 10 + [bag([0.01], [0])] * 9 + [bag([0.2], [0])], 0.06
    )
    assert share == 0.06
    assert flags(doubted)[10:, 0].tolist() == [0] * 9 + [-1]


def test_however_poor_the_encoder_half_of_the_bags_without_an_activity_stay_facts():
    doubted, share = doubt_omissions([bag([0.01 * (1 + i)], [int(i < 10)]) for i in range(30)])
    assert share == 1
    assert flags(doubted)[:, 0].tolist() == [1] * 10 + [0] * 10 + [-1] * 10


def test_where_most_bags_name_an_activity_all_of_the_others_can_be_doubted():
    doubted, _ = doubt_omissions([bag([0.5 + 0.01 * i], [int(i % 5 > 0)]) for i in range(40)])
    assert flags(doubted)[:, 0].tolist() == [-1, 1, 1, 1, 1] * 8


def test_a_bag_that_parts_two_lookalikes_stays_a_fact():
    mixed_up = bag([0.5, 0.5], [0, 1])
    mixed_up.scores[0, :8] = torch.tensor([0.05, 0.55, 0.4]).logit()
    others = [bag([0.5, 0.5], [1, 1])] * 4 + [bag([0.01, 0.01], [0, 0])] * 4
    doubted, _ = doubt_omissions([mixed_up, bag([0.55, 0.5], [0, 1]), *others])
    assert flags(doubted)[:2, 0].tolist() == [0, -1]


def test_other_labels_unnamed_activities_and_missing_data_are_left_alone():
    unseen = bag([0.9, 0.9], [0, 0])._replace(observed=torch.zeros(FRAMES, dtype=torch.bool))
    other = bag([0.9, 0.9], None)
    doubted, _ = doubt_omissions([other, unseen, bag([0.9, 0.9], [0, 0]), *[bag([0.8, 0.1], [1, 0])] * 4])
    assert doubted[0] is other
    assert flags(doubted[1:3]).tolist() == [[0, 0], [-1, 0]]


@pytest.fixture
def forgetful(roots, tmp_path):
    """Every third bag that named something names nothing."""
    labels = pl.read_csv(roots["bags"] / "labels.csv").drop("proportion")
    forgotten = (pl.col("label") != "").cum_sum() % 3 == 0
    labels.with_columns(label=pl.when(~forgotten).then("label")).write_csv(tmp_path / "forgetful.csv")
    return "experiment=bags", f"data.root={roots['bags']}", f"data.labels={tmp_path / 'forgetful.csv'}"


def test_forgetful_bags_still_give_whole_bouts_and_a_warning(forgetful, tmp_path, no_report, caplog):
    def runs(miss):  # With so few bags, any one seed says little.
        options = *forgetful, "trainer.epochs=6", "trainer.steps_per_epoch=15", f"model.miss={miss}"
        return [examples.run(tmp_path / f"{miss}{seed}", *options, f"seed={seed}") for seed in range(4)]

    doubting, trusting = runs("true"), runs("false")
    f1, trusting_f1 = (np.mean([run["frame_f1"] for run in own]) for own in (doubting, trusting))
    assert f1 > max(0.92, trusting_f1 + 0.05)
    assert caplog.text.count("the bags seem to leave out") == len(doubting)
    assert 0.1 < doubting[0]["bag_share_missed"] < 0.5
    assert "bag_share_missed" not in trusting[0]
    assert load_task(tmp_path / "true0").figures()["bag_share_missed"] == doubting[0]["bag_share_missed"]


def test_an_activity_that_is_in_every_bag_survives_the_bags_that_forget_it(tmp_path, no_report):
    rng, days = np.random.default_rng(0), [f"day{day}" for day in range(3)]
    bouts = [(start + 3, start + 30, "curl") for start in range(0, 180, 30)]
    labels = [
        {"recording": day, "start": start, "end": start + 10, "label": "" if start % 50 == 20 else "curl"}
        for day in days
        for start in range(0, 180, 10)
    ]
    recordings = {day: examples.signal(rng, 180, bouts, 1.0) for day in days}
    examples.write(tmp_path / "study", recordings, labels, [(day, *bout) for day in days for bout in bouts])
    options = f"data.root={tmp_path / 'study'}", "trainer.epochs=6", "trainer.steps_per_epoch=15"
    assert examples.run(tmp_path / "run", "experiment=bags", *options)["frame_f1"] > 0.9


def test_a_resumed_run_remembers_the_share_and_a_new_one_does_not(roots, tmp_path, no_report, monkeypatch):
    options = "experiment=bags", f"data.root={roots['bags']}", "trainer.epochs=4", "trainer.steps_per_epoch=2"
    found = iter([0.3, RuntimeError("killed"), 0.1, 0.1, 0.0, 0.1, 0.0])
    monkeypatch.setattr(forgetting, "share_left_out", mock.Mock(side_effect=found))
    with pytest.raises(RuntimeError, match="killed"):
        examples.run(tmp_path / "first", *options)
    assert examples.run(tmp_path / "first", *options, "resume=true")["bag_share_missed"] == 0.3
    later = examples.run(tmp_path / "later", *options, f"start_from={tmp_path / 'first'}")
    assert later["bag_share_missed"] == 0.1
