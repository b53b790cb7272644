import pytest
import torch
from torch.testing import assert_close

from tests import examples
from torch_wsar.lightning import TimelineModule
from torch_wsar.lightning.module import WeakModule
from torch_wsar.tasks import load_task, predict


@pytest.fixture
def bags(roots, no_report):
    return ["experiment=bags", f"data.root={roots['bags']}", "trainer.steps_per_epoch=4"]


def assert_same_model(one, other, tolerance=0.0):
    assert_close(
        *(dict(load_task(folder).named_parameters()) for folder in (one, other)),
        rtol=tolerance,
        atol=tolerance,
    )


@pytest.mark.parametrize(
    "model",
    [[], pytest.param(["model=bags", "trainer.workers=1"], marks=pytest.mark.slow)],
    ids=["timeline", "workers"],
)
def test_a_killed_run_resumes_to_the_same_result(bags, tmp_path, monkeypatch, model):
    options = [*bags, *model, "folds=3", "refit=false", "trainer.epochs=3", "trainer.validation=0.5"]
    kind = WeakModule if model else TimelineModule
    whole, step, steps = examples.run(tmp_path / "whole", *options), kind.training_step, []

    def dying(self, batch, index):
        steps.append(index)
        if len(steps) == 12 + 6:  # In the second epoch of the second fold.
            raise RuntimeError("killed")
        return step(self, batch, index)

    monkeypatch.setattr(kind, "training_step", dying)
    with pytest.raises(RuntimeError, match="killed"):
        examples.run(tmp_path / "broken", *options)
    for asked in ("resume=true", "resume=false"):
        with pytest.raises(ValueError, match="seed was 0"):
            examples.run(tmp_path / "broken", *options, asked, "seed=1")
    assert examples.run(tmp_path / "broken", *options, "resume=true") == whole
    assert len(steps) == 18 + 8 + 12
    assert_same_model(tmp_path / "whole", tmp_path / "broken")


def test_early_stopping_keeps_the_best_epoch(bags, tmp_path):
    options = [
        "trainer.validation=0.5",
        "trainer.patience=1",
        "trainer.epochs=50",
        "trainer.learning_rate=1",
        "trainer.tensorboard=true",
    ]
    metrics, history = examples.run(tmp_path, *bags, *options), load_task(tmp_path).history["validation_loss"]
    assert len(history) < 50
    assert metrics["validation_loss"] == history[-2] <= history[-1]
    assert list(tmp_path.glob("tensorboard/fold_1/events.*"))


@pytest.mark.parametrize(
    ("kind", "model", "start"),
    [
        ("bags", "bags", "fork"),
        ("timeline", "timeline", "fork"),
        ("reports", "events", "fork"),
        pytest.param("sets", "counter", "fork", marks=pytest.mark.slow),
        pytest.param("bags", "bags", "spawn", marks=pytest.mark.slow),
    ],
)
def test_workers_and_the_cache_change_nothing(roots, no_report, tmp_path, kind, model, start):
    """The second and the third move their labels between epochs, as they learn the clocks."""
    options = [f"experiment={kind}", f"data.root={roots[kind]}", f"model={model}", "model.max_rate=10"]
    options += ["trainer.steps_per_epoch=3", *["model.clock_offset=3"] * (model in ("timeline", "events"))]
    examples.run(tmp_path / "plain", *options)
    lazy = "trainer.workers=1", f"trainer.worker_start={start}", f"data.cache={tmp_path / 'cache'}"
    examples.run(tmp_path / "lazy", *options, *lazy)
    assert len(list(tmp_path.glob("cache/*/values.npy"))) == 2 * len(
        list((roots[kind] / "recordings").iterdir())
    )
    assert_same_model(tmp_path / "plain", tmp_path / "lazy")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["timeline", "bags"])
def test_two_processes_match_one(bags, tmp_path, model, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    # An odd batch would be rounded up for two ranks, so ask for an even one.
    options = [*bags, f"model={model}", "encoder.dropout=0", "trainer.learning_rate=0.002"]
    options += ["trainer.validation=0.5", "trainer.batch_frames=320"]
    one = examples.run(tmp_path / "one", *options)
    two = examples.run(tmp_path / "two", *options, "trainer=ddp")
    assert two == pytest.approx(one, rel=2e-3, abs=2e-3)
    assert_same_model(tmp_path / "one", tmp_path / "two", 2e-3)
    assert sorted(path.name for path in (tmp_path / "two").iterdir()) == sorted(
        path.name for path in (tmp_path / "one").iterdir()
    )


def test_folds_take_every_kth_group_and_an_earlier_run_is_kept(bags, tmp_path):
    examples.run(tmp_path, *bags, "folds=0")
    before = (tmp_path / "model.ckpt").read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=true"):
        examples.run(tmp_path, *bags)
    assert (tmp_path / "model.ckpt").read_bytes() == before
    with pytest.raises(ValueError, match="3 group"):
        examples.run(tmp_path / "other", *bags, "folds=4")
    assert set(torch.load(tmp_path / "model.ckpt", weights_only=True)) >= {
        "format_version",
        "config",
        "labels",
        "channels",
        "rate",
        "mean",
        "std",
    }


@pytest.mark.parametrize("kind", ["bags", "reports", "sets"])
def test_double_precision_and_lightning_s_own_options(roots, no_report, tmp_path, kind):
    options = [
        "trainer.lightning.precision=64-true",
        "+trainer.lightning.max_epochs=1",
        "trainer.steps_per_epoch=2",
    ]
    metrics = examples.run(tmp_path, f"experiment={kind}", f"data.root={roots[kind]}", *options)
    task = load_task(tmp_path)
    assert task.history["training_loss"] == [metrics["training_loss"]]
    source = next((roots[kind] / "recordings").iterdir())
    single, double = (
        predict(one, source).frames.drop("recording") for one in (task, load_task(tmp_path).double())
    )
    assert_close(single.to_torch(), double.to_torch(), rtol=0, atol=2e-3)
