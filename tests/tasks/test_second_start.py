"""A timeline that cannot explain its own logs is trained once more, with a briefer background."""

import itertools
import signal
from dataclasses import replace

import pytest

from tests import examples
from tests.cli.test_commands import command
from tests.tasks.test_training import assert_same_model
from torch_wsar.data import read_dataset
from torch_wsar.lightning.learner import Learner
from torch_wsar.nn import TimelineHead
from torch_wsar.tasks import TimelineTask, load_task
from torch_wsar.tasks.runs.checkpoint import read_checkpoint

BRIEFLY = ("trainer.epochs=2", "trainer.steps_per_epoch=2", "folds=0")


@pytest.fixture
def logs(roots):
    return "experiment=timeline", f"data.root={roots['timeline']}", "data.labels=log.csv", *BRIEFLY


@pytest.fixture
def steps(monkeypatch):
    """One item for each training step that is taken."""
    taken, step = [], Learner.training_step

    def counted(self, batch, index):
        taken.append(index)
        return step(self, batch, index)

    monkeypatch.setattr(Learner, "training_step", counted)
    return taken


def background_share(task):
    durations = task.heads[0].first_durations
    return float(durations[0] / durations[1:].mean())


def with_surprises(monkeypatch, first, second):
    def surprise(task, corpus):
        return first if background_share(task) > 0.9 else second

    monkeypatch.setattr(TimelineTask, "surprise_at_logs", surprise)


def test_the_background_has_a_first_duration_of_its_own():
    assert TimelineHead(1, 2, [4.0, 8.0]).rules().durations[0].item() == pytest.approx(6)
    assert TimelineHead(1, 2, [4.0, 8.0], background=50).rules().durations[0].item() == pytest.approx(50)
    with pytest.raises(ValueError, match="background is 0"):
        TimelineHead(1, 2, 4.0, background=0)


@pytest.mark.parametrize(
    ("first", "second", "trainings", "share"), [(1.0, 0.5, 1, 1.0), (3.0, 2.0, 2, 0.2), (2.0, 3.0, 2, 1.0)]
)
def test_only_a_poor_start_is_repeated_and_the_better_is_kept(
    logs, tmp_path, monkeypatch, no_report, steps, first, second, trainings, share
):
    with_surprises(monkeypatch, first, second)
    examples.run(tmp_path, *logs)
    assert len(steps) == 4 * trainings
    assert background_share(load_task(tmp_path)) == pytest.approx(share)
    assert (read_checkpoint(tmp_path)["config"]["model"]["background"] is None) == (share == 1)


@pytest.mark.parametrize("option", ["model.background=9", "supervision=naive", "data.labels=taps.csv"])
def test_it_is_only_for_weak_logs_with_an_open_background(
    logs, tmp_path, monkeypatch, no_report, steps, option
):
    with_surprises(monkeypatch, 3.0, 2.0)
    examples.run(tmp_path, *logs, option)
    assert len(steps) == 4


def test_a_run_stopped_in_its_second_start_goes_on_there(logs, tmp_path, monkeypatch, no_report, steps):
    with_surprises(monkeypatch, 3.0, 2.0)
    assert command("train", *logs, f"output={tmp_path / 'whole'}") == 0
    steps.clear()
    counted = Learner.training_step

    def signalled(self, batch, index):
        if len(steps) == 4:
            signal.raise_signal(signal.SIGTERM)
        return counted(self, batch, index)

    monkeypatch.setattr(Learner, "training_step", signalled)
    assert command("train", *logs, f"output={tmp_path / 'stopped'}") == 143
    assert command("train", *logs, f"output={tmp_path / 'stopped'}", "resume=true") == 0
    assert len(steps) == 8
    assert_same_model(tmp_path / "whole", tmp_path / "stopped")


def test_the_surprise_is_low_for_the_logs_that_the_signal_shows(roots, trained):
    task = load_task(
        trained("timeline", "data.labels=taps.csv", "trainer.epochs=6", "trainer.steps_per_epoch=15")[0]
    )
    corpus = read_dataset(roots["timeline"], labels="log.csv")
    other = dict(itertools.permutations(corpus.names))
    swapped = replace(corpus, labels=[one._replace(names=(other[one.names[0]],)) for one in corpus.labels])
    assert 0 < task.surprise_at_logs(corpus) < 1 < 1.5 < task.surprise_at_logs(swapped)
