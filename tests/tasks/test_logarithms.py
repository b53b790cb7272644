"""Slow channels that are amounts, such as activity counts, reach the encoder as logarithms too."""

import numpy as np
import polars as pl
import pytest
import torch

import torch_wsar as wsar
from tests import examples
from torch_wsar.data import Corpus, Recording
from torch_wsar.nn import Logarithms
from torch_wsar.tasks import load_task
from torch_wsar.tasks.core.channels import measure_logarithms
from torch_wsar.tasks.core.schema import measure_schema

BRIEFLY = ("trainer.epochs=1", "trainer.steps_per_epoch=1")


def measured(values, rate=1.0):
    channels = [f"c{i}" for i in range(values.shape[1])]
    recording = Recording(np.arange(len(values)) / rate, values.astype(np.float32), channels, "day")
    corpus = Corpus("unlabelled", {"day": recording}, {"day": "day"}, [])
    schema = measure_schema(corpus, [])
    return schema, measure_logarithms(corpus, schema)


def counts(root, signed=False):
    """Lying and sitting differ by a few counts, and the unlabelled runs between them have thousands."""
    rng, recordings, truth = np.random.default_rng(0), {}, []
    for name in ("day0", "day1", "day2"):
        level = np.full(1200, 2000.0)
        for first in range(0, 1200, 40):
            posture = str(rng.choice(["lying", "sitting"]))
            level[first : first + 36] = {"lying": 2, "sitting": 30}[posture]
            truth.append((name, 60.0 * first, 60.0 * (first + 36), posture))
        values = level * rng.lognormal(0, 0.3, 1200) - 100 * signed
        recordings[name] = pl.DataFrame({"time (s)": 60.0 * np.arange(1200), "counts": values})
    stretches = [
        {"recording": name, "start": start, "end": end, "label": posture, "kind": "exact"}
        for name, start, end, posture in truth
    ]
    return "experiment=timeline", f"data.root={examples.write(root, recordings, stretches, truth)}"


def test_only_the_amounts_of_a_slow_signal_are_chosen():
    rng = np.random.default_rng(0)
    amount, signed, flag = rng.exponential(50, 1000), rng.normal(1, 1, 1000), rng.integers(0, 2, 1000)
    gappy = np.where(rng.random(1000) < 0.5, np.nan, amount)
    nearly = np.where(np.arange(1000) < 3, -1, amount)
    values = np.stack([signed, amount, flag, np.zeros(1000), np.full(1000, np.nan), gappy, nearly], 1)
    assert measured(values)[1]["columns"] == [1, 5, 6]
    assert measured(values, rate=25)[1] is None
    assert measured(values[:, [0, 2]])[1] is None


@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_they_are_the_standardised_logarithms_in_any_unit(unit):
    rng = np.random.default_rng(0)
    values = np.stack([rng.normal(size=500), rng.exponential(50, 500).round()], 1)
    values[7] = np.nan
    schema, settings = measured(unit * values)
    x = torch.from_numpy(schema.standardise((unit * values).astype(np.float32)))[None]
    found = Logarithms(2, **settings, offset=0.5).eval()(x)[0].numpy()
    logs = np.log(values[:, 1] + 0.1 * np.nanmean(values[:, 1]))
    np.testing.assert_array_equal(found[:, :2], x[0])
    np.testing.assert_allclose(found[:, 2], (logs - np.nanmean(logs)) / np.nanstd(logs, ddof=1), atol=1e-4)


def test_a_negative_value_counts_as_zero_and_training_shifts_each_channel_afterwards():
    module = Logarithms(1, [0], variation=[1.0], mean=[0.0], std=[1.0], offset=0.5)
    x = torch.tensor([-5.0, -1.0, 0.0]).expand(4000, 3)[..., None]
    plain = module.eval()(x)
    assert plain[0, :, 1].exp().tolist() == pytest.approx([0.1, 0.1, 1.1])
    shifts = module.train()(x) - plain
    assert shifts.std(1).max() < 1e-5
    torch.testing.assert_close(shifts[:, 0].T.cov(), 0.25 * torch.eye(2), atol=0.03, rtol=0)


def test_training_scales_a_crop_about_its_own_level_and_keeps_a_gap():
    module = Logarithms(1, [0], variation=[1.0], mean=[0.0], std=[1.0], gain=0.2)
    x = torch.tensor([-1.0, torch.nan, 3.0]).expand(4000, 3)[..., None]
    plain, scaled = module.eval()(x), module.train()(x)
    torch.testing.assert_close(scaled.nanmean(1), plain.nanmean(1))
    assert scaled[:, 1].isnan().all()
    gains = (scaled[:, 2] - scaled[:, 0]) / (plain[:, 2] - plain[:, 0])
    assert gains.log().std(0).tolist() == pytest.approx([0.2, 0.2], abs=0.01)


def test_quiet_activities_are_told_apart_beside_a_vigorous_one(tmp_path, no_report):
    study = counts(tmp_path / "study")
    with_them = examples.run(tmp_path / "with", *study, "trainer.epochs=4")
    without = examples.run(tmp_path / "without", *study, "trainer.epochs=4", "model.logarithms=false")
    assert with_them["frame_f1"] > max(0.9, without["frame_f1"])


def test_the_shift_grows_with_the_added_channels_even_at_its_most():
    values = np.random.default_rng(0).exponential(size=(50, 400))
    labels = pl.DataFrame({"start": [0, 25], "end": [25, 50], "label": ["nap", ""]})
    module = wsar.prepare(values, labels, rate=1, model={"augment": {"stretch": 0.2}})[0].module
    change, logarithms = module.augmentation, module.encoder.front_end[0]
    assert (change.stretch, change.gain, change.offset) == (0.2, 0, 0)
    assert (logarithms.gain, logarithms.offset) == pytest.approx((0.1, 2**0.5))


def test_an_encoder_of_samples_gets_the_channels_alone_and_they_are_still_shifted(tmp_path, no_report):
    examples.run(tmp_path, *counts(tmp_path / "study"), *BRIEFLY, "model.front_end=samples")
    task = load_task(tmp_path)
    assert (task.encoder.enter.in_features, task.module.augmentation.offset) == (1, pytest.approx(0.07))


@pytest.mark.parametrize("key", ["start_from", "trainer.encoder_weights"])
@pytest.mark.parametrize("signed", [False, True])
def test_stored_weights_decide_which_channels_have_them(tmp_path, no_report, key, signed):
    examples.run(tmp_path / "first", *counts(tmp_path / "one", signed), *BRIEFLY)
    stored = f"{key}={tmp_path / 'first' / 'model.ckpt'}"
    examples.run(tmp_path / "next", *counts(tmp_path / "other", not signed), *BRIEFLY, stored)
    first, later = (load_task(tmp_path / name).settings.framing.logarithms for name in ("first", "next"))
    assert later == first
    assert (later is None) == signed
