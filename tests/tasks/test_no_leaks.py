"""Nobody is scored by a model, or by a part of one, that was trained on them."""

import shutil

import polars as pl
import pytest

from tests.examples import run
from torch_wsar.data import DataError
from torch_wsar.tasks.runs import workouts

pytestmark = pytest.mark.usefixtures("no_report")
BRIEF = "trainer.epochs=1", "trainer.steps_per_epoch=2"


@pytest.mark.parametrize("key", ["start_from", "trainer.encoder_weights"])
def test_first_weights_are_not_tested_on_their_own_subjects(trained, roots, tmp_path, key, caplog):
    study = "experiment=bags", *BRIEF, f"{key}={trained('bags')[0] / 'model.ckpt'}"
    assert "bag_f1" in run(tmp_path / "same", *study, f"data.root={roots['bags']}")
    assert "not tested on" not in caplog.text
    # The same people under other names, which sort the other way round.
    root = shutil.copytree(roots["bags"], tmp_path / "data")
    labels = pl.read_csv(root / "labels.csv")
    group = "who" + (9 - pl.col("recording").str.tail(1).cast(int)).cast(str)
    labels.with_columns(group=group).write_csv(root / "labels.csv")
    assert "bag_f1" not in run(tmp_path / "renamed", *study, f"data.root={root}", "test_every=9")
    assert "not tested on" in caplog.text


def test_workouts_are_cut_by_a_timeline_that_has_not_seen_the_test_groups(roots, tmp_path, monkeypatch):
    seen = []

    def fit(config, corpus, labels):
        seen.append(set(corpus.recordings))
        raise InterruptedError

    monkeypatch.setattr(workouts, "fit", fit)
    with pytest.raises(InterruptedError):
        run(tmp_path, "experiment=sets", f"data.root={roots['timeline']}", "data.labels=log.csv")
    assert seen[0] & {"day0", "day1"} == {"day1"}


def test_an_unlabelled_copy_of_a_test_subject_is_refused(roots, tmp_path):
    root = shutil.copytree(roots["bags"], tmp_path / "data")
    shutil.copy(root / "recordings/day0.csv", root / "recordings/spare.csv")
    with pytest.raises(DataError, match="spare"):
        run(tmp_path / "run", "experiment=bags", f"data.root={root}", "data.unlabelled=true", *BRIEF)
