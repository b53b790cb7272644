import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch

from torch_wsar.data import DataError, read_recording
from torch_wsar.nn import ConvEncoder
from torch_wsar.tasks import load_task, predict
from torch_wsar.tasks.bags import network as bags_network
from torch_wsar.tasks.reports import measuring as reports_measuring
from torch_wsar.tasks.runs.building import network_maker
from torch_wsar.tasks.runs.checkpoint import FORMAT_VERSION, read_checkpoint, save_predictor, unpack
from torch_wsar.tasks.timeline import measuring as timeline_measuring

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = sorted(FIXTURES.glob("format_*/*.ckpt"))
SMALL = FIXTURES / "format_1" / "bags.ckpt"


class OwnEncoder(ConvEncoder):
    pass


def edited(tmp_path, change):
    stored = torch.load(SMALL, weights_only=True)
    change(stored)
    torch.save(stored, tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_checkpoints_still_predict_the_same(path):
    """Beside each is every table that it gave when it was released: alone, and given a file of labels."""
    for labels, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        tables = predict(path, FIXTURES / "recording.csv", None if labels == "alone" else FIXTURES / labels)
        found = {name: table.drop("recording") for name, table in tables._asdict().items() if table.height}
        assert found.keys() == wanted.keys()
        for name, table in found.items():
            assert table.columns == list(wanted[name])
            for column, cells in wanted[name].items():
                assert table[column].to_list() == pytest.approx(cells, abs=2e-3), (labels, name, column)


def test_the_present_format_has_fixtures():
    assert list(FIXTURES.glob(f"format_{FORMAT_VERSION}/*.ckpt"))


@pytest.mark.parametrize(
    "target",
    [
        "builtins.print",
        "torch_wsar.nn.encoders.torch.load",
        "torch_wsar.nn.encoders.Tensor",
        "torch_wsar.nn_other.Thing",
        "${oc.env:HOME}",
    ],
)
def test_a_stored_config_cannot_choose_code(tmp_path, target):
    for change in (
        lambda own: own["config"]["encoder"].update(_target_=target),
        lambda own: own["config"]["encoder"].update(width={"_target_": target}),
        lambda own: own["config"]["model"].update(_target_=target),
    ):
        with pytest.raises(ValueError, match=r"not one of this library's|cannot be imported"):
            load_task(edited(tmp_path, change))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_migrated_checkpoint_has_every_argument_and_saves_in_the_present_format(path, tmp_path):
    stored = read_checkpoint(path)
    before = repr(stored)
    migrated, settings, _ = unpack(stored, network_maker(stored["config"], False, None))
    assert (repr(stored), set(migrated["settings"])) == (before, set(asdict(settings)))
    save_predictor(load_task(path), tmp_path / "model.ckpt")
    assert read_checkpoint(tmp_path)["format_version"] == FORMAT_VERSION
    assert predict(tmp_path, FIXTURES / "recording.csv").frames.equals(
        predict(path, FIXTURES / "recording.csv").frames
    )


@pytest.mark.parametrize(
    "name", ["format_9/epochs", "format_3/events", "format_1/bags", "format_10/timeline"]
)
def test_the_rules_that_measure_a_model_do_not_reach_a_stored_one(name, monkeypatch):
    path, source = FIXTURES / f"{name}.ckpt", FIXTURES / "recording.csv"
    before = predict(path, source)
    for module in (timeline_measuring, reports_measuring, bags_network):
        for constant, value in vars(module).items():
            if constant.isupper() and isinstance(value, float):
                monkeypatch.setattr(module, constant, 3 * value)
    assert all(one.equals(other) for one, other in zip(before, predict(path, source), strict=True))


def test_an_own_encoder_loads_when_trusted(tmp_path):
    path = edited(tmp_path, lambda own: own["config"]["encoder"].update(_target_=f"{__name__}.OwnEncoder"))
    with pytest.raises(ValueError, match="trust=true"):
        load_task(path)
    assert isinstance(load_task(path, trust=True).encoder, OwnEncoder)


def test_damaged_newer_and_pickled_checkpoints(tmp_path):
    with pytest.raises(DataError, match="Upgrade"):
        load_task(edited(tmp_path, lambda own: own.update(format_version=FORMAT_VERSION + 1)))
    with pytest.raises(DataError, match="more than tensors"):
        load_task(edited(tmp_path, lambda own: own.update(extra=OwnEncoder(1))))
    (tmp_path / "model.ckpt").write_bytes(SMALL.read_bytes()[:-100])
    with pytest.raises(DataError, match="cut short"):
        load_task(tmp_path)


def test_saved_compiled_loads_eager(tmp_path):
    task = load_task(SMALL)
    task.module.encoder.network = torch.compile(task.encoder)
    save_predictor(task, tmp_path / "model.ckpt")
    torch.testing.assert_close(list(load_task(tmp_path).parameters()), list(task.parameters()))


def test_a_model_keeps_a_channel_that_would_now_be_left_out(tmp_path):
    path = edited(tmp_path, lambda own: own["channels"].__setitem__(-1, "Day#"))
    table = pl.read_csv(FIXTURES / "recording.csv").drop("gyro_z").with_columns(pl.lit(1).alias("Day#"))
    table.write_csv(tmp_path / "day.csv")
    assert "Day#" not in read_recording(tmp_path / "day.csv").channels
    assert predict(path, tmp_path / "day.csv").frames.height


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    content, rng, refused = SMALL.read_bytes(), np.random.default_rng(0), 0
    whole = list(load_task(SMALL).parameters())
    for place in [*rng.integers(len(content), size=60), *range(len(content) - 900, len(content), 15)]:
        spoilt = bytearray(content)
        spoilt[place] ^= 1 << rng.integers(8)
        (tmp_path / "model.ckpt").write_bytes(spoilt)
        try:
            torch.testing.assert_close(list(load_task(tmp_path).parameters()), whole, rtol=0, atol=0)
        except DataError:
            refused += 1
    assert refused > 40
