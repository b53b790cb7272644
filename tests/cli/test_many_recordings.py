"""Large studies: the cache, work in parallel, and prediction that skips and goes on."""

import os
import pickle
import shutil
import stat
import zipfile

import joblib
import numpy as np
import polars as pl
import pytest
from joblib.externals.loky import get_reusable_executor
from polars.testing import assert_frame_equal

from tests import examples
from tests.cli.test_commands import command
from torch_wsar.api.run import read_corpus
from torch_wsar.cli.program import read_config
from torch_wsar.data import Recording, cache, store
from torch_wsar.tasks import predict
from torch_wsar.tasks.runs.cross_validation import prepare
from torch_wsar.tasks.runs.recipes import settle
from torch_wsar.tasks.timeline.predictor import TimelinePredictor


def made(rows=50):
    return Recording(np.arange(float(rows)), np.ones((rows, 2), np.float32), ["a", "b"], "walk")


def test_a_cache_keeps_no_file_open(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(store, "_READ_WHOLE", 0)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        views = [cache.cached(str(tmp_path), str(i), made).between(3, 7) for i in range(600)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert {tuple(view.times) for view in views} == {(3, 4, 5, 6)}


def test_a_cached_study_stays_on_disk(roots, tmp_path):
    options = ["experiment=timeline", f"data.root={roots['timeline']}", f"data.cache={tmp_path}"]
    config = read_config("train", options)
    read = read_corpus(config)
    for corpus in (read, prepare(settle(config, read), read)):
        assert max(len(pickle.dumps(recording)) for recording in corpus.recordings.values()) < 2000


@pytest.mark.skipif(os.name != "posix", reason="it is about POSIX permissions")
def test_a_cache_follows_the_umask(tmp_path):
    before = os.umask(0o002)
    try:
        cache.cached(str(tmp_path / "cache"), "key", made)
    finally:
        os.umask(before)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o775, 0o664}


@pytest.mark.parametrize("name", ["values.npy", "about.json"])
def test_a_damaged_entry_is_made_again(tmp_path, name):
    cache.cached(str(tmp_path), "key", made)
    (path,) = tmp_path.glob(f"*/{name}")
    path.write_bytes(path.read_bytes()[:-9])
    assert cache.cached(str(tmp_path), "key", made).values.sum() == 100
    assert cache.cached(str(tmp_path), "key", pytest.fail).values.sum() == 100


class Counting(joblib.parallel.ThreadingBackend):
    """Stands for a cluster's back end: it sees each piece of work, and sends it through a pickle."""

    supports_retrieve_callback = False

    def __init__(self, **options):
        super().__init__(**options)
        self.seen = set()

    def submit(self, func, callback=None):
        for function, _, _ in func.items:
            self.seen.add(getattr(getattr(function, "func", function), "__name__", ""))
        copied = pickle.loads(pickle.dumps(func.items))
        work = lambda: pickle.loads(pickle.dumps([one(*given) for one, given, _ in copied]))  # noqa: E731
        return self._get_pool().apply_async(work, callback=callback, error_callback=callback)

    apply_async = submit


@pytest.mark.parametrize("kind", ["bags", "reports", "sets"])
def test_a_back_end_gets_each_stage_and_changes_nothing(kind, roots, no_report, tmp_path):
    archive = shutil.make_archive(tmp_path / "study", "zip", roots[kind])
    options = [f"experiment={kind}", f"data.root={archive}", "trainer.steps_per_epoch=2", "test_every=2"]
    options += ["trainer.epochs=1"]
    alone, backend = examples.run(tmp_path / "alone", *options), Counting()
    with joblib.parallel_config(backend, n_jobs=2):
        shared = examples.run(tmp_path / "shared", *options, f"data.cache={tmp_path / 'cache'}")
    assert shared == pytest.approx(alone)
    assert backend.seen >= {"_read_or_fault", "_survey", "_conform_cached", "_predict_and_compare", "_listed"}


@pytest.fixture
def predicting(trained, roots, tmp_path):
    """A folder of three recordings, and a function that predicts it into another."""
    source = shutil.copytree(roots["timeline"] / "recordings", tmp_path / "in")
    model = trained("timeline")[0] / "model.ckpt"

    def run(output, *arguments):
        return command(
            "predict", f"checkpoint={model}", f"input={source}", f"output={tmp_path / output}", *arguments
        )

    return source, model, run


def tables_in(folder):
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


@pytest.mark.parametrize("labelled", [False, True])
def test_a_bad_file_is_skipped_and_a_rerun_does_only_that(predicting, roots, tmp_path, monkeypatch, labelled):
    source, model, run = predicting
    labels = roots["timeline"] / "labels.csv" if labelled else None
    arguments, good = [f"labels={labels or 'null'}"], (source / "day1.csv").read_bytes()
    assert run("whole", *arguments) == 0
    tables = predict(model, source, labels)
    for name in ("segments", "frames", *["boundaries"] * labelled):
        table = getattr(tables, name).cast({"recording": pl.String})
        assert_frame_equal(pl.read_csv(tmp_path / "whole" / f"{name}.csv", schema=table.schema), table)
    (source / "day1.csv").write_bytes(b"\x1f\x8b" + good[:99])
    message = run("out", *arguments)
    assert "day1.csv" in message
    assert "1 of 3 inputs were skipped" in message
    assert pl.read_csv(tmp_path / "out" / "skipped.csv")["input"].to_list() == ["day1"]
    assert set(pl.read_csv(tmp_path / "out" / "frames.csv")["recording"]) == {"day0", "day2"}
    (source / "day1.csv").write_bytes(good)
    asked, answer = [], TimelinePredictor.predict
    monkeypatch.setattr(
        TimelinePredictor,
        "predict",
        lambda task, own, given: asked.append(own.name) or answer(task, own, given),
    )
    assert run("out", *arguments) == 0
    assert asked == ["day1"]
    assert tables_in(tmp_path / "out") == tables_in(tmp_path / "whole")
    assert "overwrite=true" in run("out", *arguments)
    shutil.copy(source / "day0.csv", source / "day9.csv")
    assert run("out", *arguments, "resume=true") == 0
    assert asked == ["day1", "day9"]


def test_another_model_does_not_take_over_an_unfinished_folder(predicting, trained):
    source, _, run = predicting
    (source / "day1.csv").write_text("time\n")
    assert "skipped" in run("out")
    assert "overwrite=true" in run("out", f"checkpoint={trained('bags')[0]}")


@pytest.mark.slow
def test_processes_predict_a_zip_as_one_does(predicting, tmp_path, caplog):
    source, _, run = predicting
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        archive.writestr("notes.docx", "")
        for path in source.iterdir():
            archive.write(path, path.name)
    assert run("one") == run("two", f"input={tmp_path / 'in.zip'}", "jobs=2") == 0
    get_reusable_executor().shutdown()
    assert tables_in(tmp_path / "one") == tables_in(tmp_path / "two")
    assert "not used: notes.docx" in caplog.text


def test_a_device_that_is_not_there_is_named(predicting):
    assert "device is 'abacus'" in predicting[2]("out", "device=abacus")
