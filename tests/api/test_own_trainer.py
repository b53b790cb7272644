"""The user's Trainer, loader, loggers and callbacks."""

import importlib
import pickle

import polars as pl
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_wsar as wsar
from tests import examples
from tests.api.test_front_door import BRIEF, QUICK
from tests.lightning.cases import trainer
from torch_wsar.data import read_dataset
from torch_wsar.lightning import collate
from torch_wsar.lightning.flavours import Callback
from torch_wsar.metrics import EventF1

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|val_dataloader|eval mode|logging interval)"
)


class Subjects(Callback):
    def __init__(self, file):
        self.file = file

    def on_train_batch_start(self, trainer, module, batch, index):
        with open(self.file, "a") as stream:
            print(*batch["subject"], file=stream)


@pytest.mark.parametrize(
    ("kind", "package"),
    [
        ("reports", "lightning.pytorch"),
        pytest.param("sets", "pytorch_lightning", marks=pytest.mark.slow),
        ("bags", "lightning.pytorch"),
    ],
)
def test_a_users_trainer_gives_the_same_weights(roots, kind, package, tmp_path):
    settings = {
        "trainer.epochs": 3,
        "trainer.steps_per_epoch": 2,
        "trainer.batch_frames": 300,
        "trainer.progress": False,
    }
    logger = importlib.import_module(f"{package}.loggers").CSVLogger(tmp_path, "", "")
    ours, theirs = (
        wsar.train(roots[kind], trainer=one, **settings) for one in (None, trainer(package, logger=logger))
    )
    assert_close(theirs.predictor.state_dict(), ours.predictor.state_dict(), rtol=0, atol=0)
    assert pl.read_csv(tmp_path / "metrics.csv")["training_loss"].count() == 3


def test_several_folds_need_a_trainer_each(roots):
    made = []

    def make():
        made.append(trainer(max_steps=2))
        return made[-1]

    wsar.train(roots["bags"], trainer=make, folds=2)
    assert [one.global_step for one in made] == [2, 2, 2]
    for used, folds in ((made[0], 0), (trainer(), 2)):
        with pytest.raises(ValueError, match="fits one model"):
            wsar.train(roots["bags"], trainer=used, folds=folds)


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_loggers_callbacks_profilers_and_strategies_by_target(roots, tmp_path, no_report, package):
    lightning = {
        "logger": f"{{_target_:{package}.loggers.CSVLogger,save_dir:'{tmp_path}',name:log,version:0}}",
        "callbacks": f"[{{_target_:{package}.callbacks.ModelCheckpoint,monitor:validation_loss}},"
        f"{{_target_:{__name__}.Subjects,file:'{tmp_path / 'subjects'}'}}]",
        "profiler": f"{{_target_:{package}.profilers.SimpleProfiler,dirpath:'{tmp_path}',filename:times}}",
        "strategy": f"{{_target_:{package}.strategies.SingleDeviceStrategy}}",
    }
    options = (
        "experiment=bags",
        "model=bags",
        f"data.root={roots['bags']}",
        "trainer.validation=0.5",
        "trainer.steps_per_epoch=2",
    )
    metrics = examples.run(
        tmp_path, *options, *(f"+trainer.lightning.{key}={value}" for key, value in lightning.items())
    )
    logs = tmp_path / "log" / "version_0"
    logged = pl.read_csv(logs / "metrics.csv")
    assert logged["validation_bag_f1"].count() == 2
    assert logged["test_frame_f1"].drop_nulls().to_list() == [pytest.approx(metrics["frame_f1"])]
    assert "batch_frames: 600" in (logs / "hparams.yaml").read_text()
    assert list(logs.glob("checkpoints/*.ckpt"))
    assert (tmp_path / "fit-times.txt").exists()
    assert set((tmp_path / "subjects").read_text().split()) == {"day1"}
    assert wsar.load(tmp_path).metrics == metrics
    assert (tmp_path / "subjects").read_text().count("\n") == 4  # Loading made no callback.


@pytest.mark.slow
def test_a_ddp_strategy_by_target(roots, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    lightning = {"devices": 2, "strategy": {"_target_": "pytorch_lightning.strategies.DDPStrategy"}}
    model = wsar.train(roots["bags"], trainer=BRIEF | {"epochs": 4, "lightning": lightning}, effort=2)
    assert len(model.predictor.history["training_loss"]) == 4
    assert model.module.head.linear.weight.any()


def own_loop(root, workers=0, **settings):
    corpus = read_dataset(root)
    seen, unseen = corpus.split(0, 3)
    model, data = wsar.prepare(seen, trainer=QUICK | settings)
    assert b"Module" not in pickle.dumps(data)
    loader = DataLoader(
        data,
        data.batch_size,
        shuffle=True,
        collate_fn=collate,
        num_workers=workers,
        persistent_workers=workers > 0,
    )
    trainer(max_steps=data.max_steps, gradient_clip_val=1.0).fit(model.module, loader)
    name, recording = next(iter(unseen.recordings.items()))
    batch = collate([{"x": model.predictor.schema.standardise(recording.values)}])
    return model.module.decode(batch)[0], model.predict(recording), corpus.truth[name]


@pytest.mark.slow
def test_events_from_an_own_loader_and_trainer(roots):
    decoded, results, truth = own_loop(roots["reports"], epochs=4)
    true = [span.start for span in truth if span.label == "curl"]
    found = [event.start for event in decoded.events]
    assert EventF1(0.4)(torch.tensor(found), torch.tensor(true)) > 0.8  # The command line's bar on these.
    assert results.repetitions["start"].to_list() == pytest.approx(found, abs=0.05)
    assert [one.repetitions for one in decoded.segments] == results.segments["repetitions"].to_list()


@pytest.mark.slow
def test_counts_from_an_own_loader_and_trainer(roots):
    decoded, results, ((start, end, _),) = own_loop(roots["sets"], epochs=1)
    assert decoded.segments[0].repetitions == len(decoded.events) == round((end - start) / 2)
    assert results.segments["repetitions"].to_list() == [len(decoded.events)]


@pytest.mark.slow
def test_a_timeline_from_an_own_loader_with_workers(roots):
    decoded, results, truth = own_loop(roots["bags"], workers=1, epochs=3)
    assert [one.start for one in decoded.segments] == pytest.approx(results.segments["start"].to_list())
    assert [one.start for one in decoded.segments] == pytest.approx([span.start for span in truth], abs=1.5)


def test_a_data_set_is_augmented_anew_unless_that_is_switched_off(roots):
    _, data = wsar.prepare(roots["bags"], model="bags")
    assert not torch.equal(*(collate([data[0]])["x"][0, 80:90] for _ in range(2)))
    data.augmented = False
    assert_close(*(collate([data[0]])["x"] for _ in range(2)), equal_nan=True)
