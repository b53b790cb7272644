"""``train``, ``predict``, ``save``, ``load`` and ``plot``, on whatever a user has in memory."""

import inspect
import pkgutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hydra import compose, initialize
from torch.testing import assert_close

import torch_wsar as wsar
from tests.examples import CHANNELS, RATE
from tests.tasks.test_options import Raw
from torch_wsar import nn
from torch_wsar.data import DataError, read_dataset
from torch_wsar.tasks import Tables

QUICK = {"epochs": 2, "steps_per_epoch": 30, "batch_frames": 600, "progress": False}
BRIEF = {"epochs": 1, "steps_per_epoch": 2, "progress": False}
ARRAYS = {"rate": RATE, "channels": CHANNELS}


def frames_of(root):
    return {path.stem: pl.read_csv(path) for path in sorted((root / "recordings").iterdir())}


def arrays_of(root):
    return {name: frame.drop("time").to_numpy() for name, frame in frames_of(root).items()}


@pytest.fixture(scope="module")
def model(roots):
    root = roots["bags"]
    labels, truth = (pd.read_csv(root / f"{name}.csv") for name in ("labels", "truth"))
    return wsar.train(arrays_of(root), labels, truth=truth, trainer=QUICK, **ARRAYS)


def test_arrays_give_the_command_lines_model(model, trained):
    folder, metrics = trained("bags")
    assert_close(model.predictor.state_dict(), wsar.load(folder).predictor.state_dict(), rtol=0, atol=0)
    assert model.metrics == metrics == wsar.load(folder).metrics
    assert (model.labels, model.channels, model.rate) == (["curl", "press"], CHANNELS, RATE)


@pytest.mark.parametrize(
    ("layout", "file", "kind"),
    [
        ("reports", "labels", "events"),
        ("sets", "labels", "counter"),
        ("timeline", "labels", "timeline"),
        ("timeline", "log", "timeline"),
    ],
)
def test_the_layout_chooses_the_model(roots, tmp_path, monkeypatch, layout, file, kind):
    monkeypatch.chdir(tmp_path)
    tensors = {name: torch.from_numpy(values) for name, values in arrays_of(roots[layout]).items()}
    model = wsar.train(tensors, pl.read_csv(roots[layout] / f"{file}.csv"), folds=0, trainer=BRIEF, **ARRAYS)
    assert f"model={kind} of curl, press" in repr(model)
    assert not list(tmp_path.iterdir())
    one = next(iter(tensors.values()))
    assert wsar.load(model.save(tmp_path)).predict(one).frames.equals(model.predict(one).frames)


def test_every_form_of_a_recording_gives_the_same_answer(model, roots):
    path = roots["bags"] / "recordings" / "day0.csv"
    table, wanted = pd.read_csv(path), model.predict(path)
    assert isinstance(wanted, Tables)
    values, start = table[CHANNELS].to_numpy(), pd.Timestamp("2024-03-01 12:00", tz="Europe/Berlin")
    elapsed = pd.to_timedelta(table["time"], unit="s").dt.round("ms")
    forms = [
        values,
        [torch.tensor(values, requires_grad=True)],
        pl.read_csv(path).select("time", *reversed(CHANNELS)),
        table[CHANNELS],
        table.set_index("time").astype("Float64"),
        table[CHANNELS].set_index(elapsed.rename(None)),
        table[CHANNELS].set_index((start + elapsed).rename(None)),
        table[CHANNELS].set_index(start.tz_localize(None) + elapsed),
        read_dataset(roots["bags"]).with_recordings({"day0"}),
    ]
    for form in forms:
        np.testing.assert_allclose(model.predict(form).frames["curl"], wanted.frames["curl"], atol=1e-4)
    faster = np.stack(
        [np.interp(np.arange(2 * len(values)) / 2, np.arange(len(values)), one) for one in values.T], 1
    )
    np.testing.assert_allclose(
        model.predict(faster, rate=2 * RATE).segments["start"], wanted.segments["start"], atol=0.5
    )


@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame])
def test_frames_of_labels_are_conditioned_on(model, roots, frame):
    day = arrays_of(roots["bags"])["day0"]
    bags = frame({"start": [0, 60], "end": [60, 90], "label": [[], ["curl", "press"]]})
    tap = frame({"time": [178.0], "label": ["curl"], "kind": ["during"], "marked": ["some"]})
    plain, given = (model.predict(day, labels).frames for labels in (None, [bags, tap]))
    assert given["curl"][:290].max() < 0.01 < 0.9 < plain["curl"][:290].max()
    assert given["curl"][885:895].max() > 0.9 > 0.5 > plain["curl"][885:895].max()


def test_models_and_results_show_themselves(model, roots):
    result = model.predict({"<b>$a$": arrays_of(roots["bags"])["day0"]})
    for html in (result._repr_html_(), model._repr_html_()):
        assert ("<table" in html, "<svg" in html, "<b>" in html) == (True, True, False)
    assert "frame_f1" in repr(model)
    assert result.plot("<b>$a$", 20, 50).axes[1].get_xlim() == (20, 50)
    assert model.plot()._repr_svg_().startswith("<svg")
    assert list(model.held_out.predictions) == ["day0"]
    with pytest.raises(ValueError, match="no recording 'day9'"):
        result.plot("day9")


def test_an_own_encoder_is_copied_trained_saved_and_loaded(roots, tmp_path):
    root, encoder = roots["bags"], Raw(6, stride=1)
    before = encoder.layers[0].weight.clone()
    model = wsar.train(root, encoder=encoder, trainer=QUICK)
    assert model.metrics["frame_f1"] > 0.85
    assert model.predictor.step == 0.2  # Its frames are pooled.
    assert torch.equal(encoder.layers[0].weight, before)
    path = model.save(tmp_path / "own.ckpt")
    assert wsar.load(path, encoder=Raw(6, stride=1)).predict(root).frames.equals(model.predict(root).frames)
    with pytest.raises(ValueError, match=r"encoder=\.\.\."):
        wsar.load(path, trust=True)


@pytest.mark.parametrize(
    "encoder",
    [nn.ConvEncoder(6, 8, 2), lambda inputs: nn.RecurrentEncoder(inputs, 4), "identity", {"width": 8}],
)
def test_one_of_our_encoders_loads_by_itself(roots, tmp_path, encoder):
    model = wsar.train(roots["bags"], encoder=encoder, folds=0, trainer=BRIEF)
    assert_close(wsar.load(model.save(tmp_path)).encoder.state_dict(), model.encoder.state_dict())


def test_an_output_folder_is_the_command_lines(roots, tmp_path, no_report, caplog):
    options = {"output": tmp_path, "trainer": BRIEF, "model": "bags", "seed": np.int64(3)}
    model = wsar.train(roots["bags"], "labels.csv", "model.omega=3", **options)
    assert {"model.ckpt", "metrics.json", "config.yaml"} <= {path.name for path in tmp_path.iterdir()}
    assert model.module.head.omega == 3
    assert (
        wsar.train(roots["bags"], "labels.csv", "model.omega=3", resume=True, **options).metrics
        == model.metrics
    )
    with pytest.raises(FileExistsError):
        wsar.train(roots["bags"], **options)


def test_it_leaves_the_callers_state_alone_and_takes_one_recording(roots, caplog):
    torch.set_num_threads(2)
    state, labels = torch.get_rng_state(), pl.read_csv(roots["bags"] / "labels.csv").filter(recording="day0")
    with initialize(version_base="1.3"):
        model = wsar.train(
            arrays_of(roots["bags"])["day0"], labels.drop("recording"), rate=RATE, trainer=BRIEF
        )
        assert compose(overrides=["+mine=1"]).mine == 1
    assert (torch.get_num_threads(), model.held_out) == (2, None)
    assert torch.equal(state, torch.get_rng_state())
    assert "only one group" in caplog.text
    assert "taken for the axes a_x, a_y, a_z, b_x" in caplog.text


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rate": None}, DataError, "rate="),
        ({"channels": ["x"]}, DataError, r"must be \[samples, channels\]"),
        ({"recordings": {"day0": np.zeros((6, 3600))}, "channels": None}, DataError, "Transpose"),
        ({"recordings": np.zeros((3, 3600, 6))}, DataError, "mapping"),
        ({"recordings": {}}, DataError, "no recordings"),
        ({"labels": np.zeros(3)}, DataError, "path or a DataFrame"),
        ({"labels": None}, DataError, "no labels"),
        ({"epochs": 3}, ValueError, "epochs is not a key"),
        ({"model": {"omega": 3}}, ValueError, "belongs to model=bags"),
        ({"trainer": {"epochs": "many"}}, ValueError, "trainer.epochs"),
        ({"trainer": {"lightning": {"logger": object()}}}, TypeError, "your own Trainer"),
        ({"encoder": Raw(3)}, ValueError, "fails on"),
    ],
)
def test_a_mistake_is_named(roots, change, error, message):
    given = {"recordings": arrays_of(roots["bags"]), "labels": roots["bags"] / "labels.csv", **ARRAYS}
    with pytest.raises(error, match=message):
        wsar.train(**given | change)


def test_importing_is_light():
    code = "import sys, torch_wsar, torch_wsar.data; print({'torch', 'numba', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_no_class_inherits_through_more_than_three_of_ours():
    packages = [import_module(f"torch_wsar.{name}") for name in ("tasks", "lightning", "api", "nn")]
    names = [
        found.name for one in packages for found in pkgutil.walk_packages(one.__path__, f"{one.__name__}.")
    ]
    classes = {one for name in names for _, one in inspect.getmembers(import_module(name), inspect.isclass)}
    assert (
        max(sum(base.__module__.startswith("torch_wsar") for base in one.__mro__[1:]) for one in classes) == 3
    )
