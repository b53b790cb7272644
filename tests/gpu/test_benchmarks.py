"""The benchmarks for a device run, at the smallest sizes. Each checks its answers against its rival's."""

from benchmarks import device_training, devices


def test_the_ops(device, monkeypatch):
    monkeypatch.delenv("WSAR_BACKEND")
    monkeypatch.setattr(devices, "timed", lambda *runs: [1.0] * len(runs))
    rows = list(devices.rows(device, 2))
    assert [row.unit for row in rows] == ["× the host path"] * 5 + ["× ctc_loss"]


def test_training(device):
    (row,) = device_training.rows(device, frames=8, width=4, steps=2)
    assert 0 < row.figure < 100
    assert 5e6 < sum(part.numel() for part in device_training._ResNet(256).parameters()) < 5.5e6
