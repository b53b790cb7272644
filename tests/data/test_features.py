import numpy as np
import pytest
from scipy import signal, stats

from torch_wsar.data import Recording, bags_of_sensors, window_statistics
from torch_wsar.data.signals.features import sensor_signals
from torch_wsar.data.signals.windows import find_sensors, mirror_images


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


def test_context_describes_the_seconds_around_a_window():
    times = np.arange(500) / 25
    sway = np.where(times > 10, np.sin(2 * np.pi * times), 0)
    values = np.stack([2 + sway, -sway, np.full(500, -3.0)], 1).astype(np.float32)
    values[225:250] = np.nan
    recording, sensors = Recording(times, values, ["x", "y", "z"]), {"acc": ["x", "y", "z"]}
    found = bags_of_sensors(recording, sensors, context=4)
    np.testing.assert_array_equal(found.bags[..., :112], bags_of_sensors(recording, sensors).bags)
    before, after = found.bags[found.starts < 225, 0, 112:][-1], found.bags[-1, 0, 112:]
    np.testing.assert_allclose([before[:3], after[:3]], [[2, 0, -3]] * 2, atol=1e-5)
    assert np.exp([before[4], after[4]]) == pytest.approx([0, 0.5**0.5], abs=1e-4)
    assert (after[20], after[26:32].argmax()) == (pytest.approx(-1), 1)


@pytest.mark.parametrize("gyroscope", ["gyro_", "w", "g", "left_g", "rotationRate", "angular velocity "])
def test_a_mirror_turns_a_force_and_a_rotation_as_physics_does(gyroscope):
    channels = [f"{sensor}{axis}" for sensor in ("leg_acc_", gyroscope) for axis in "xyz"]
    arm, force = np.random.default_rng(0).normal(size=(2, 3))
    for mirror, turned in zip(1 - 2 * np.eye(3), mirror_images([*channels, "pulse"]), strict=True):
        seen = np.concatenate([force * mirror, np.cross(arm * mirror, force * mirror)])
        signs = np.where(np.isin(channels, turned), -1, 1)
        np.testing.assert_allclose(seen, signs * np.concatenate([force, np.cross(arm, force)]))
    assert mirror_images(["pulse", "counts"]) == []
