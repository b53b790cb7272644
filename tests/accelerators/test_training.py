"""Modules and tasks train and predict on a device."""

import copy

import numpy as np
import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.testing import assert_close

from tests import examples
from tests.lightning import cases
from torch_wsar.api.run import read_corpus
from torch_wsar.cli.program import read_config
from torch_wsar.report.reports import model_curves
from torch_wsar.tasks.runs.cross_validation import prepare
from torch_wsar.tasks.runs.fitting import fit
from torch_wsar.tasks.runs.inference import ready
from torch_wsar.tasks.runs.recipes import settle

pytestmark = pytest.mark.filterwarnings("ignore")
RUNS = [
    ("timeline", "model.clock_offset=1", "trainer.epochs=2"),
    ("timeline", "data.labels=[taps.csv]", "trainer.epochs=2"),
    ("bags", "model=bags"),
    ("bags", "model=arhmm", "model.states=2", "model.iterations=1", "model.restarts=1"),
    ("reports",),
    ("reports", "model=filtered_events", "model.filter_channels=[acc_x]"),
    ("reports", "model=reports", "supervision=naive"),
    ("sets",),
]


class Anywhere(CPUAccelerator):
    def setup_device(self, device):
        pass


def on(device):
    """Lightning's options."""
    if device.type in ("cuda", "mps"):
        return {"accelerator": device.type, "devices": 1}
    return {"accelerator": Anywhere(), "strategy": SingleDeviceStrategy(device)}


@pytest.mark.parametrize("name", cases.CASES)
def test_a_module_learns_as_on_the_cpu(name, device):
    first, results = cases.build(name, optimizer=lambda groups: torch.optim.SGD(groups, lr=0.01)), []
    for options in (on(device), {}):
        module, loader = copy.deepcopy(first), cases.loader(name, 4, 2)
        trainer = cases.trainer(max_epochs=1, **options)
        trainer.fit(module, loader)
        results.append((trainer.test(module, loader, verbose=False), trainer.predict(module, loader)))
    assert_close(*results, rtol=1e-3, atol=1e-3, check_device=False)


def trained_on(device, roots, folder, kind, *overrides):
    quick = [*examples.QUICK, "trainer.epochs=1", "trainer.steps_per_epoch=2", "trainer.batch_frames=130"]
    config = read_config("train", [*quick, f"experiment={kind}", f"data.root={roots[kind]}", *overrides])
    corpus = read_corpus(config)
    corpus = corpus.with_recordings(list(corpus.recordings)[:2])
    config = settle(config, corpus)
    strategy = {"_target_": "pytorch_lightning.strategies.SingleDeviceStrategy", "device": str(device)}
    by_target = {"accelerator": {"_target_": f"{__name__}.Anywhere"}, "strategy": strategy}
    config["trainer"]["lightning"] |= on(device) if device.type in ("cuda", "mps") else by_target
    corpus = prepare(config, corpus)
    return fit(config, corpus, corpus.names, folder)[0], corpus


@pytest.mark.parametrize("run", RUNS, ids=" ".join)
def test_a_task_trains_and_predicts(run, device, roots, tmp_path):
    task, corpus = trained_on(device, roots, tmp_path, *run)
    moved, (name, recording) = copy.deepcopy(task).to(device), next(iter(corpus.recordings.items()))
    with torch.no_grad():
        for labels in (corpus.labels_of[name], ()):
            ours, theirs = (ready(one, None).predict(recording, labels) for one in (moved, task))
            np.testing.assert_allclose(ours.probabilities, theirs.probabilities, atol=5e-3)
        assert len(model_curves(moved)) == len(model_curves(task))
    assert {parameter.device for parameter in moved.parameters()} == {device}


def test_each_step_seeds_the_device(device, roots, tmp_path, monkeypatch):
    """Whatever was drawn before, as when a run is resumed."""
    options, models = ("bags", "model=bags", "encoder.dropout=0.5"), []
    for drawn in (1, 50):
        monkeypatch.setattr(
            "torch_wsar.lightning.BagsModule.on_train_start", lambda _, n=drawn: torch.rand(n, device=device)
        )
        models.append(list(trained_on(device, roots, None, *options)[0].parameters()))
    assert_close(*models)
