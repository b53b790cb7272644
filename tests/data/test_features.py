import numpy as np
import pytest
from scipy import signal, stats

from torch_wsar.data import Recording, bags_of_sensors, window_statistics
from torch_wsar.data.signals.features import sensor_signals
from torch_wsar.data.signals.windows import find_sensors


def test_statistics_match_scipy():
    x = np.random.default_rng(0).normal(0.3, 1, 25)
    rms = np.sqrt(np.mean(x**2))
    expected = [
        np.count_nonzero(np.diff(np.sign(x))),
        np.ptp(x),
        rms,
        stats.kurtosis(x, fisher=False),
        stats.skew(x),
        x.max() / rms,
        np.sqrt(np.mean((np.cumsum(x) / 25) ** 2)),
        stats.entropy(signal.periodogram(x)[1][1:], base=2),
    ]
    np.testing.assert_allclose(window_statistics(x[None], 25)[0], expected)


def test_gravity_is_what_is_slow():
    t = np.arange(1000) / 50
    gravity, body = np.stack([0 * t, np.sin(0.1 * t), np.cos(0.1 * t)], 1), np.sin(2 * np.pi * 3 * t)
    signals = sensor_signals(gravity * (1 + body[:, None]), 50)[150:-150]
    np.testing.assert_allclose(signals[:, 4:7], gravity[150:-150], atol=0.01)
    np.testing.assert_allclose(signals[:, 12], body[150:-150], atol=0.01)


def test_no_window_crosses_a_gap_and_a_dead_sensor_is_marked():
    times = 1.7e9 + np.r_[np.arange(75), 500 + np.arange(60)] / 20
    values = np.random.default_rng(0).normal(size=(135, 6)).astype(np.float32)
    values[:75, 3:], values[100, 4] = 9.81, np.nan
    found = bags_of_sensors(Recording(times, values, list("abcdef")), {"one": "abc", "two": "def"})
    assert found.starts.tolist() == [0, 10, 20, 30, 40, 50, 75, 85, 95, 105, 115]
    assert found.bags.shape == (11, 2, 112)
    assert np.argwhere(~np.isfinite(found.bags).all(2)).tolist() == [[7, 1], [8, 1]]
    assert np.argwhere(found.stuck).tolist() == [[i, 1] for i in range(6)]


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("a{}", "a"),
        ("Gyro_{}", "gyro"),
        ("{}-axis (g)", "sensor"),
        ("Acceleration {} (m/s^2)", "acceleration"),
    ],
)
def test_sensors_are_found_by_name(pattern, name):
    assert find_sensors(["lux", *(pattern.format(axis) for axis in "zyx")]) == {
        name: [pattern.format(axis) for axis in "xyz"]
    }
