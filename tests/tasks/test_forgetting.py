"""Bags that leave out some of what happened."""

import numpy as np
import polars as pl
import pytest

from tests import examples
from torch_wsar.tasks import load_task


@pytest.fixture
def forgetful(roots, tmp_path):
    """Every third bag that named something names nothing."""
    labels = pl.read_csv(roots["bags"] / "labels.csv").drop("proportion")
    forgotten = (pl.col("label") != "").cum_sum() % 3 == 0
    labels.with_columns(label=pl.when(~forgotten).then("label")).write_csv(tmp_path / "forgetful.csv")
    return "experiment=bags", f"data.root={roots['bags']}", f"data.labels={tmp_path / 'forgetful.csv'}"


@pytest.mark.slow
def test_forgetful_bags_still_give_whole_bouts_and_a_warning(forgetful, tmp_path, no_report, caplog):
    def runs(way):  # With so few bags, any one seed says little.
        options = *forgetful, "trainer.epochs=6", "trainer.steps_per_epoch=15", way
        return [examples.run(tmp_path / f"{way[-4:]}{seed}", *options, f"seed={seed}") for seed in range(4)]

    doubting, trusting = runs("model.miss=true"), runs("supervision=naive")
    f1, trusting_f1 = (np.mean([run["frame_f1"] for run in own]) for own in (doubting, trusting))
    assert f1 > max(0.92, trusting_f1 + 0.05)
    assert caplog.text.count("the bags seem to leave out") == len(doubting)
    assert 0.1 < doubting[0]["bag_share_missed"] < 0.5
    assert "bag_share_missed" not in trusting[0]
    assert load_task(tmp_path / "true0").figures["bag_share_missed"] == doubting[0]["bag_share_missed"]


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
