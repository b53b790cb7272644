"""New recordings are read, scaled and converted as those of training were."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from torch_wsar.data import Corpus, DataError, Recording, read_recording
from torch_wsar.tasks.core.schema import measure_schema, moments
from torch_wsar.tasks.runs.conforming import as_trained
from torch_wsar.tasks.runs.inputs import InputReader, find_inputs

CHANNELS = [f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"]


def worn(seed=0, movement=1.0, units=(1.0, 1.0)):
    values = movement * np.random.default_rng(seed).normal(size=(3000, 6)) * np.repeat([0.15, 40], 3)
    values[:, 2] += 1
    return Recording(np.arange(3000) / 25, (values * np.repeat(units, 3)).astype(np.float32), CHANNELS, "p")


def saved(recording, path):
    pl.DataFrame(recording.values, CHANNELS).with_columns(time=recording.times).write_csv(path)
    return path


@pytest.fixture(params=["with sizes", "of an earlier format"])
def schema(request):
    schema = measure_schema(Corpus("bags", {"p": worn()}, {"p": "p"}, []), ["walk"])
    return schema if request.param == "with sizes" else replace(schema, sizes=None, peaks=None)


@pytest.mark.parametrize("gravity", [9.80665, 1000.0])
def test_gravity_shows_the_unit(schema, gravity):
    converted = as_trained(worn(1, units=(gravity, 1)), schema)
    np.testing.assert_allclose(converted.values, worn(1).values, rtol=1e-3)


@pytest.mark.parametrize("units", [(1, 1 / 57.3), (1, 57.3), (64, 1), (1 / 64, 1)])
def test_other_units_are_refused_with_a_way_out(schema, units, tmp_path):
    inputs = find_inputs(saved(worn(1, units=units), tmp_path / "p.csv"), schema).popitem()
    with pytest.raises(DataError, match=r"data\.scale"):
        InputReader(schema, {})(inputs)
    (mended,) = InputReader(schema, {"scale": {"acc": 1 / units[0], "gyro": 1 / units[1]}})(inputs)
    np.testing.assert_allclose(mended.values, worn(1).values, rtol=1e-4)


def test_somebody_at_rest_is_not_refused(schema):
    np.testing.assert_array_equal(as_trained(worn(1, 0.01), schema).values, worn(1, 0.01).values)


def test_training_s_way_of_reading_is_kept(schema, tmp_path):
    recording = worn()
    recording.values[500:1000, :3] = 0
    inputs = find_inputs(saved(recording, tmp_path / "p.csv"), schema).popitem()
    pl.read_csv(tmp_path / "p.csv").select("time", *CHANNELS[:3]).write_csv(tmp_path / "p.csv")
    schema = replace(schema, channels=CHANNELS[:3], mean=schema.mean[:3], std=schema.std[:3], peaks=None)
    schema.reading = {"idle": "hold", "time_column": "a title that only training's files had"}
    assert np.isfinite(InputReader(schema, {"idle": None})(inputs)[0].values).all()
    assert np.isnan(InputReader(schema, {"idle": "gap"})(inputs)[0].values).any()


def test_a_wild_row_is_named_and_does_not_set_the_scale(tmp_path):
    spoilt = worn()
    spoilt.values[100] = 32767
    np.testing.assert_allclose(moments([spoilt])[1], moments([worn()])[1], rtol=0.5)
    recording = read_recording(saved(spoilt, tmp_path / "p.csv"))
    assert "row 102" in str(recording.notes[0])
    np.testing.assert_allclose(moments([recording])[1], moments([worn()])[1], rtol=0.01)
