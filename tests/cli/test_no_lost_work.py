"""Only what the program wrote, and nobody has changed, is replaced."""

import errno
import shutil

import polars as pl
import pytest

from tests.cli.test_commands import command
from tests.examples import run
from torch_wsar.api import run as running

BRIEF = "trainer.epochs=1", "trainer.steps_per_epoch=2"


@pytest.mark.parametrize("again", ["resume=true", "overwrite=true"])
def test_predicting_again_keeps_what_was_edited(trained, roots, tmp_path, again):
    given = f"checkpoint={trained('bags')[0]}", f"input={roots['bags']}/recordings", f"output={tmp_path}"
    assert command("predict", *given, "export=audacity") == 0
    edited = [tmp_path / name for name in ("audacity/day0.txt", "questions.csv", "segments.csv")]
    before = [path.read_text() for path in edited]
    for path in edited:
        path.write_text("mine")
    for _ in range(2):
        assert command("predict", *given, "export=audacity", again) == 0
    theirs = [*edited[:2], tmp_path / "kept/segments.csv" if "overwrite" in again else edited[2]]
    assert [path.read_text() for path in theirs] == ["mine"] * 3
    assert [path.read_text() for path in tmp_path.glob("new/audacity/*")] == before[:1]
    assert not (tmp_path / "new/new").exists()


@pytest.mark.usefixtures("no_report")
def test_training_keeps_a_users_files(roots, tmp_path):
    (tmp_path / "resume").mkdir()
    for name in ("resume/cv.txt", "config.yaml"):
        (tmp_path / name).write_text("mine")
    study = "experiment=bags", *BRIEF, f"data.root={roots['bags']}"
    with pytest.raises(FileExistsError, match=r"config\.yaml"):
        run(tmp_path, *study)
    run(tmp_path, *study, "overwrite=true")
    assert [(tmp_path / name).read_text() for name in ("resume/cv.txt", "kept/config.yaml")] == ["mine"] * 2


@pytest.mark.usefixtures("no_report")
def test_a_requeued_run_goes_on_but_not_with_other_data(roots, tmp_path, monkeypatch):
    root, output = shutil.copytree(roots["bags"], tmp_path / "data"), tmp_path / "run"
    study = "experiment=bags", *BRIEF, f"data.root={root}", "folds=2"
    with monkeypatch.context() as patch:
        patch.setattr(running, "save_predictor", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(output, *study)
    labels = (root / "labels.csv").read_text()
    pl.read_csv(root / "labels.csv").head(-1).write_csv(root / "labels.csv")
    for asked in ("resume=true", "resume=false"):
        with pytest.raises(ValueError, match="its labels changed"):
            run(output, *study, asked)
    (root / "labels.csv").write_text(labels)
    monkeypatch.setattr("torch_wsar.tasks.runs.cross_validation.fit", lambda *_: 1 / 0)
    assert "bag_f1" in run(output, *study)


def test_a_full_disk_is_named(trained, roots, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    given = f"checkpoint={trained('bags')[0]}", f"input={roots['bags']}/recordings", f"output={tmp_path}"
    monkeypatch.setattr("os.fsync", full)
    message = command("predict", *given)
    assert str(tmp_path) in message
    assert "No space left" in message


def test_a_key_that_does_nothing_is_refused(trained, roots, tmp_path):
    given = f"checkpoint={trained('bags')[0]}", f"input={roots['bags']}/recordings", f"output={tmp_path}"
    assert "model.max_offset is not a key" in command("predict", *given, "+model.max_offset=3")
    assert "data.zone is not" in command("predict", *given, "+data.zone=UTC")
    with pytest.raises(ValueError, match=r"trainer\.epoch is not a key"):
        run(tmp_path, "experiment=bags", f"data.root={roots['bags']}", "+trainer.epoch=3")
