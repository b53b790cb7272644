"""Encoders from a config, and options that have no effect."""

import pytest
import torch
from torch.testing import assert_close

from tests import examples
from torch_wsar import tasks
from torch_wsar.api.configs import keys_in
from torch_wsar.cli.program import read_config
from torch_wsar.data import DataError, read_dataset
from torch_wsar.tasks.core.predictor import NeuralPredictor
from torch_wsar.tasks.runs.recipes import settle


class Raw(torch.nn.Module):
    """It does not pad, so it loses frames at the ends, and it states nothing about itself."""

    def __init__(self, in_channels, stride=5):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv1d(in_channels, 12, 3 * stride, stride), torch.nn.BatchNorm1d(12), torch.nn.ReLU()
        )

    def forward(self, x):
        return self.layers(x.mT).mT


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
    assert first.step == 5 / examples.RATE
    assert_close(frozen.encoder.state_dict(), first.encoder.state_dict(), rtol=0, atol=0)
    assert 0 < (slow.encoder.layers[0].weight - first.encoder.layers[0].weight).abs().max() < 1e-4
    with pytest.raises(DataError, match="do not fit the encoder"):
        examples.run(tmp_path / "other", *again, "+encoder.stride=4")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ([], []),
        (["model.miss=false", "trainer.workers=2"], []),
        (["model.noise_scale=3"], ["model.noise_scale"]),
        (["supervision=naive", "model.clock_offset=3"], ["model.clock_offset"]),
        (["model=attention"], []),
        (["model=attention", "model.omega=3"], ["model.omega"]),
        (["model=mi_svm", "encoder.width=8", "trainer.clip=3"], ["encoder.width", "trainer.clip"]),
        (["trainer.patience=9", "learner=svm"], ["trainer.patience", "learner"]),
    ],
)
def test_an_ignored_option_gets_a_warning(roots, caplog, options, named):
    config = read_config("train", ["experiment=bags", f"data.root={roots['bags']}", *options])
    settle(config, read_dataset(roots["bags"]), keys_in(options))
    assert [message.split()[1] for message in caplog.messages if "is ignored" in message] == named


@pytest.mark.parametrize(
    ("labels", "ignored"), [("log.csv", True), ("taps.csv", False), ("labels.csv", False)]
)
def test_miss_is_ignored_under_a_log(roots, caplog, labels, ignored):
    config = read_config(
        "train", ["experiment=timeline", f"data.root={roots['timeline']}", "model.miss=false"]
    )
    settle(config, read_dataset(roots["timeline"], labels=labels), ["model.miss"])
    assert ("model.miss is set, but is ignored" in caplog.text) == ignored


@pytest.mark.parametrize(
    ("name", "model"),
    [("bags", "bags"), ("bags", "timeline"), ("reports", "reports"), ("timeline", "timeline")],
)
def test_a_test_recording_is_encoded_once(roots, tmp_path, monkeypatch, no_report, name, model):
    encoded, score = [], NeuralPredictor.encoded
    monkeypatch.setattr(
        NeuralPredictor,
        "encoded",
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
