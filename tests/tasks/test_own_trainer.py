"""The tasks under a user's own Trainer, with encoders of their own, and their defaults."""

import inspect

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests import examples
from tests.lightning.cases import trainer
from tests.lightning.test_trainers import Watch
from torch_wsar import lightning, tasks
from torch_wsar.cli.program import read_config
from torch_wsar.data import DataError, read_dataset
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.schema import measure_schema
from torch_wsar.tasks.runs.choosing import settle

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|val_dataloader)")
KINDS = {
    "bags": (tasks.BagsTask, lightning.BagsModule),
    "reports": (tasks.ReportsTask, lightning.ReportsModule),
    "timeline": (tasks.TimelineTask, lightning.TimelineModule),
    "sets": (tasks.SetsTask, lightning.SetsModule),
    "counter": (tasks.CountingTask, lightning.CountingModule),
    "events": (tasks.EventsTask, lightning.ReportsModule),
}
LAYOUTS = {"counter": "sets", "events": "reports"}


class Raw(torch.nn.Module):
    """It does not pad, so it loses frames at the ends, and it states nothing about itself."""

    def __init__(self, in_channels, stride=5):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv1d(in_channels, 12, 3 * stride, stride), torch.nn.BatchNorm1d(12), torch.nn.ReLU()
        )

    def forward(self, x):
        return self.layers(x.mT).mT


def make(roots, name, **options):
    corpus, kind = read_dataset(roots[LAYOUTS.get(name, name)]), KINDS[name][0]
    schema = measure_schema(corpus, corpus.names)
    schema.settings = kind.measure(corpus, schema, {})
    return kind(schema, **options), corpus


@pytest.mark.parametrize("name", KINDS)
def test_a_task_is_its_module_and_takes_an_encoder_instance(roots, name):
    task, corpus = make(roots, name, encoder=Raw(6), front_end="samples")
    assert isinstance(task, KINDS[name][1])
    assert (task.stride, task.features, task.encoder.layers[1].num_batches_tracked) == (5, 12, 0)
    data, run = (
        tasks.WeakDataModule(task, corpus, batch_frames=200, steps_per_epoch=2),
        trainer("lightning.pytorch", max_epochs=1),
    )
    run.fit(task, datamodule=data)
    loader = task.epoch_batches(0) if task.remembers else data.train_dataloader()
    batch = next(iter(loader))
    assert np.isfinite(
        run.test(task, DataLoader(list(loader), batch_size=None), verbose=False)[0]["test_loss"]
    )
    frames = batch["lengths"].max() // 5 if task.remembers else batch["length"].max()
    assert task(batch).shape == (len(batch["x"]), frames, 2)


def test_a_task_loads_from_the_trainers_own_checkpoint(roots, tmp_path):
    (task, corpus), run = make(roots, "bags"), trainer(max_steps=1)
    run.fit(task, tasks.WeakDataModule(task, corpus, batch_frames=100))
    run.save_checkpoint(tmp_path / "own.ckpt")
    loaded = tasks.BagsTask.load_from_checkpoint(tmp_path / "own.ckpt", schema=task.schema)
    assert_close(list(loaded.parameters()), list(task.parameters()))


def test_a_task_follows_the_trainer_and_leaves_the_seed_alone(roots):
    def watched(seed):
        task, corpus = make(roots, "bags")
        watch = Watch(lambda trainer, _: (trainer.optimizers[0].param_groups[0]["lr"], torch.rand(()).item()))
        data = tasks.WeakDataModule(task, corpus, batch_frames=100, steps_per_epoch=4)
        torch.manual_seed(seed)
        trainer(max_epochs=2, callbacks=[watch], enable_checkpointing=False).fit(task, data)
        return watch.seen[4]

    (rate, one), (_, other) = watched(1), watched(2)
    assert rate == pytest.approx(0.01)
    assert one != other


def test_a_task_refuses_keys_that_it_would_not_learn_from(roots):
    task, _ = make(roots, "reports")
    times = torch.ones(2, 1)
    with pytest.raises(ValueError, match=r"unknown key\(s\) \['start', 'end'\]"):
        task.log_likelihood(
            {"x": torch.randn(2, 400, 6), "length": torch.tensor([9, 9]), "start": times, "end": times}
        )
    task, _ = make(roots, "sets")
    assert task.log_likelihood({"x": torch.randn(2, 400, 6), "labels": torch.tensor([0, 1])}).sum() < 0


def test_reports_under_flat_keys_are_the_same_batch(roots):
    task, _ = make(roots, "reports", context=0)
    x, times = torch.randn(2, 80 * task.stride, 6), torch.tensor([[2.0, 3.0], [4.0, torch.nan]]).double()
    nested = {"x": x, "reports": [{"event": times}, {"start": times[:, :1], "end": times[:, :1] + 3}]}
    flat = {"x": x, "length": torch.tensor([80, 80])}
    for a, reports in enumerate(nested["reports"]):
        for kind, seconds in reports.items():
            flat[f"{a} {kind}"] = torch.from_numpy(
                task.report_times(seconds.numpy() * examples.RATE, kind)
            ).nan_to_num()
            flat[f"{a} {kind} count"] = seconds.isfinite().sum(1)
    assert_close(task.eval().log_likelihood(flat), task.log_likelihood(nested))


def test_a_batch_without_context_is_read_whole(roots):
    task, _ = make(roots, "bags")
    features, _ = task.encode({"x": torch.randn(2, 40 * task.stride, 6), "length": torch.tensor([40, 35])})
    assert features.shape[1] == 40


@pytest.mark.parametrize(
    "name",
    [
        "bags",
        "reports",
        "sets",
        "counter",
        "arhmm",
        "mi_svm",
        "dpmil",
        "perceptron",
        "rest_cycle_rest",
        "mixture",
        "forest",
        "cluster",
        "sensor_attention",
    ],
)
def test_python_has_the_defaults_of_the_config(name):
    config = shipped_defaults(f"model/{name}")
    parameters = inspect.signature(getattr(tasks, config["_target_"].rpartition(".")[2])).parameters
    shared = {
        key: parameters[key].default
        for key in config
        if key in parameters and key not in ("prior", "partition")
    }
    assert shared
    assert shared == {key: config[key] for key in shared}


def test_a_raw_pretrained_encoder_from_the_command_line(roots, tmp_path, no_report):
    raw = ["experiment=bags", f"data.root={roots['bags']}", "model.front_end=samples", "encoder=identity"]
    raw.append(f"encoder._target_={__name__}.Raw")
    assert examples.run(tmp_path / "first", *raw)["frame_auc"] > 0.95
    again = [
        *raw,
        "trainer.epochs=1",
        "trainer.steps_per_epoch=4",
        f"trainer.encoder_weights={tmp_path / 'first' / 'model.ckpt'}",
    ]
    examples.run(tmp_path / "frozen", *again, "trainer.freeze_encoder=true")
    examples.run(tmp_path / "slow", *again, "trainer.encoder_learning_rate=1e-6")
    first, frozen, slow = (tasks.load_task(tmp_path / name, True) for name in ("first", "frozen", "slow"))
    assert first.frame_seconds == 5 / examples.RATE
    assert_close(frozen.encoder.state_dict(), first.encoder.state_dict(), rtol=0, atol=0)
    assert 0 < (slow.encoder.layers[0].weight - first.encoder.layers[0].weight).abs().max() < 1e-4
    with pytest.raises(DataError, match="do not fit the encoder"):
        examples.run(tmp_path / "other", *again, "+encoder.stride=4")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ([], []),
        (["model.miss=false", "trainer.workers=2"], ["trainer.workers"]),
        (["model.noise_scale=3"], ["model.noise_scale"]),
        (["model.omega=2", "model.stages=2"], ["model.stages"]),
        (["supervision=naive", "model.clock_offset=3"], ["model.clock_offset"]),
        (["model=attention"], []),
        (["model=attention", "model.omega=3"], ["model.omega"]),
        (["model=mi_svm", "encoder.width=8", "trainer.clip=3"], ["encoder", "trainer.clip"]),
        (["trainer.patience=9", "learner=svm"], ["learner", "trainer.patience"]),
    ],
)
def test_an_ignored_option_gets_a_warning(roots, caplog, options, named):
    config = read_config("train", ["experiment=bags", f"data.root={roots['bags']}", *options])
    settle(config, read_dataset(roots["bags"]))
    assert [message.split()[1] for message in caplog.messages if "is ignored" in message] == named


@pytest.mark.parametrize(
    ("labels", "ignored"), [("log.csv", True), ("taps.csv", False), ("labels.csv", False)]
)
def test_miss_is_ignored_under_a_log(roots, caplog, labels, ignored):
    config = read_config(
        "train", ["experiment=timeline", f"data.root={roots['timeline']}", "model.miss=false"]
    )
    settle(config, read_dataset(roots["timeline"], labels=labels))
    assert ("model.miss is set, but is ignored" in caplog.text) == ignored


@pytest.mark.parametrize(
    ("name", "model"),
    [("bags", "bags"), ("bags", "timeline"), ("reports", "reports"), ("timeline", "timeline")],
)
def test_a_test_recording_is_encoded_once(roots, tmp_path, monkeypatch, no_report, name, model):
    encoded, score = [], NeuralTask.score_recording
    monkeypatch.setattr(
        NeuralTask,
        "score_recording",
        lambda task, *given: encoded.append(given[0].name) or score(task, *given),
    )
    examples.run(
        tmp_path,
        f"experiment={name}",
        f"model={model}",
        f"data.root={roots[name]}",
        "trainer.steps_per_epoch=1",
    )
    assert encoded.count("day0") == 1
