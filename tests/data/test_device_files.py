"""Devices' own files: written here, published with known values, and damaged."""

import gzip
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data import device_files
from tests.data.device_files import EPOCH, counts
from tests.data.test_reading import read
from torch_wsar.data import DataError, problems, read_dataset, read_recording

VALUES = counts(2400)
#: Each file's content, its rate, and the seconds that its clock is ahead of UTC.
FILES = {
    "a.cwa": (device_files.cwa(VALUES, 0.8), 100, 0),
    "a.bin": (device_files.geneactiv(VALUES), 100, 3600),
    "a.gt3x": (device_files.gt3x(VALUES), 25, -18000),
    "twelve bits.gt3x": (device_files.gt3x(VALUES, 0, zipfile.ZIP_STORED), 25, -18000),
    "a.edf": (device_files.edf(VALUES), 20, 0),
}
each_file = pytest.mark.parametrize("name", FILES)


def assert_true_samples(recording, name, east=None):
    """Whichever samples it has, each has its own value at its own time."""
    _, rate, stated = FILES[name]
    rows = (recording.times - EPOCH + (stated if east is None else east)) * rate
    np.testing.assert_allclose(rows, rows.round(), atol=0.02)
    np.testing.assert_allclose(recording.values[:, :3], VALUES[rows.round().astype(int)] / 256, atol=1e-6)


@each_file
def test_a_whole_file(tmp_path, name):
    recording = read(tmp_path, FILES[name][0], name)
    assert (len(recording.times), recording.notes) == (len(VALUES), [])
    assert_true_samples(recording, name)
    assert recording.clock.show(recording.times[0]).startswith("2023-11-17 22:30:00")


def test_in_a_zipped_study_and_a_zone(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
        archive.writestr("recordings/p1.cwa.gz", gzip.compress(FILES["a.cwa"][0]))
        archive.writestr("recordings/firmware.bin", b"\0\1\2")
    corpus = read_dataset(tmp_path / "study.zip", timezone="Asia/Tokyo")
    assert_true_samples(corpus.recordings["p1"], "a.cwa", 9 * 3600)
    assert list(map(str, corpus.problems)) == ["These files are not used: recordings/firmware.bin."]


def test_a_fast_axivity_keeps_its_samples_in_order(tmp_path):
    recording = read(tmp_path, device_files.cwa(VALUES, 0.76), "fast.cwa")
    np.testing.assert_allclose(recording.values, VALUES / 256)
    np.testing.assert_allclose(np.diff(recording.times[:-80]), 0.76 / 80, atol=1e-4)


def test_a_slow_edf_channel_is_interpolated(tmp_path):
    ramp = read(tmp_path, FILES["a.edf"][0], "a.edf").values[:-20, 3]
    np.testing.assert_allclose(256 * ramp, np.arange(len(ramp)) / 20, atol=1e-3)


@each_file
def test_a_cut_file_gives_what_is_whole_and_says_so(tmp_path, name):
    content = FILES[name][0]
    recording = read(tmp_path, content[: int(0.71 * len(content))], name)
    assert 0.55 < len(recording.times) / len(VALUES) < 0.75
    assert "cut off" in str(recording.notes[0])
    assert_true_samples(recording, name, 0 if "gt3x" in name else None)  # Its zone is at its end.


@pytest.mark.parametrize("name", ["a.cwa", "a.bin", "twelve bits.gt3x"])
def test_damage_in_the_middle_costs_one_page(tmp_path, name):
    content = bytearray(FILES[name][0])
    content[len(content) // 2 + 700] ^= 0x80
    recording = read(tmp_path, bytes(content), name)
    assert len(VALUES) - len(recording.times) in (25, 80, 300)
    assert "damaged" in str(recording.notes[0])
    assert_true_samples(recording, name)


def spoil(content, data):
    """Cut it, or alter some bytes, often near its start."""
    content = bytearray(content)
    places = st.integers(0, len(content) - 1) | st.integers(0, min(1400, len(content) - 1))
    for place in data.draw(st.lists(places, max_size=4)):
        content[place] = data.draw(st.integers(0, 255) | st.sampled_from(b'0159-.,"\n{'))
    return bytes(content[: data.draw(st.none() | places)])


@each_file
@settings(max_examples=60)
@given(st.data())
def test_spoilt_bytes_are_read_or_refused(tmp_path, name, data):
    try:
        recording = read(tmp_path, spoil(FILES[name][0], data), name)
    except DataError as error:
        assert name in str(error)  # noqa: PT017
    else:
        assert (np.diff(recording.times) > 0).all()


@each_file
def test_the_limits_hold(tmp_path, name, monkeypatch):
    monkeypatch.setattr(problems, "MAX_CELLS", 5000)
    with pytest.raises(DataError, match="limit"):
        read(tmp_path, FILES[name][0], name)


def test_a_gt3x_cannot_explode(tmp_path, monkeypatch):
    monkeypatch.setattr(problems, "ALWAYS_ALLOWED", 1000)
    with zipfile.ZipFile(tmp_path / "a.gt3x", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.bin", bytes(30_000_000))
    with pytest.raises(DataError, match="expands"):
        read_recording(tmp_path / "a.gt3x")


@pytest.mark.parametrize(("name", "package"), [("a.cwa", "actfast"), ("a.edf", "edfio")])
def test_without_the_extra_the_error_says_what_to_install(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(DataError, match=r"pip install .*\[devices\]"):
        read(tmp_path, FILES[name][0], name)


def test_published_files(public_data):
    def published(name):
        return read_recording(public_data(f"devices/{name}"))

    close = partial(np.testing.assert_allclose, rtol=0, atol=1e-6)
    axivity, older = published("ax3_testfile.cwa"), published("actigraph.gt3x")
    assert (len(axivity.times), len(older.times)) == (17_400, 4860)
    close(axivity.values[0], [0.328125, 0.984375, 0.203125])
    close(published("GENEActiv_testfile.bin").values[299, 2], -0.808364)
    peer = pytest.importorskip("actfast").read(public_data("devices/actigraph.gt3x"))
    close(older.values, peer["timeseries"]["acceleration"]["acceleration"])
    ours, vendors = (published(f"TAS1H30182785_2019-09-17.{suffix}") for suffix in ("gt3x", "csv.gz"))
    rows = np.searchsorted(vendors.times, ours.times - 4 * 3600 - 1e-3)
    close(ours.values, vendors.values[rows], atol=1e-3)
