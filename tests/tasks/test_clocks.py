"""Offsets and drifts that are put into simulated labels come out again."""

import numpy as np
import polars as pl
import pytest

from tests import examples
from tests.tasks.test_training import assert_same_model
from torch_wsar.cli import predict as command
from torch_wsar.data import Label, Recording
from torch_wsar.fit.clocks.prior import ClockPrior, Fit
from torch_wsar.lightning.module import WeakModule
from torch_wsar.tasks import load_task

#: Of the days that are trained on, and so with a mean of zero; day 0 and day 5 are tested on.
OFFSETS = np.array([1.5, -1.6, 0.9, 2.0, -1.3, -2.0])
LONGER = ["trainer.epochs=8", "trainer.steps_per_epoch=15"]


def day(rng, seconds, name, lengths, waits):
    spans, start = [], 6.0
    while start < seconds - 14:
        spans.append((start, start + rng.choice(lengths), name))
        start = spans[-1][1] + rng.uniform(*waits)
    return examples.signal(rng, seconds, spans, 1.0), spans


def bites(rng, seconds=90):
    table, spans = day(rng, seconds, "curl", [1], (1, 6))
    return table, np.array([start + 0.5 for start, _, _ in spans])


@pytest.fixture(scope="module")
def meals(tmp_path_factory):
    """A fifth of the events go unreported, and the clocks are off by most of the wait between them."""
    rng, recordings, labels, truth = np.random.default_rng(0), {}, [], []
    for i, offset in enumerate(2 * OFFSETS):
        recordings[f"day{i}"], times = bites(rng, 150)
        truth += [(f"day{i}", time, time, "bite") for time in times]
        reported = np.delete(times, slice(2, None, 5)) + offset
        reported += rng.normal(0, 0.2, len(reported))
        labels += [
            {"recording": f"day{i}", "time": time, "label": "bite", "kind": "event"} for time in reported
        ]
    root = examples.write(tmp_path_factory.mktemp("meals"), recordings, labels, truth)
    options, folder = (
        ["experiment=reports", f"data.root={root}", "score.tolerance=0.5"],
        root.parent / "meals_run",
    )
    return (
        options,
        folder,
        examples.run(folder, *options, *LONGER, "model.clock_offset=5", "model.clock_drift=30"),
    )


def test_offsets_and_the_miss_rate_of_events_are_recovered(meals):
    _, folder, metrics = meals
    found = pl.read_csv(folder / "offsets.csv")
    assert found.columns == ["recording", "offset", "low", "high", "drift", "probability"]
    np.testing.assert_allclose(found["offset"], 2 * OFFSETS, atol=0.3)
    assert metrics["event_f1"] > 0.95
    assert metrics["event_count_error"] < 0.05
    assert metrics["event_share_missed"] == pytest.approx(0.2, abs=0.07)
    assert "off the sensor&#x27;s in 6 of 6 recordings" in (folder / "report.html").read_text()


def test_an_offset_with_drift_is_inferred_at_prediction(meals, tmp_path, monkeypatch):
    table, times = bites(np.random.default_rng(7), 600)
    times = times[times > 8]
    written = times - 4.0 + 25 * (times - 300) / 3600
    table.write_csv(tmp_path / "new.csv")
    rows = pl.DataFrame({"recording": "new", "time": written, "label": "bite", "kind": "event"})
    rows.write_csv(tmp_path / "labels.csv")
    given = {"checkpoint": meals[1], "input": tmp_path / "new.csv", "labels": tmp_path / "labels.csv"}
    monkeypatch.setattr(
        "sys.argv", ["", f"output={tmp_path / 'out'}", *(f"{k}={v}" for k, v in given.items())]
    )
    command.main()
    (found,) = pl.read_csv(tmp_path / "out" / "offsets.csv").iter_rows(named=True)
    assert found["offset"] == pytest.approx(-4, abs=0.3)
    assert found["drift"] == pytest.approx(25, abs=3)
    boundaries = pl.read_csv(tmp_path / "out" / "boundaries.csv")
    np.testing.assert_allclose(boundaries["reported"], written, atol=1e-3)
    np.testing.assert_allclose(boundaries["time"], times, atol=0.5)
    assert "Clock offsets" in (tmp_path / "out" / "report.html").read_text()


def test_a_long_recording_is_judged_on_stretches(meals, monkeypatch):
    monkeypatch.setattr("torch_wsar.fit.clocks.likelihood._FRAMES", 60)
    table, times = bites(np.random.default_rng(8), 400)
    recording = Recording(table["time"].to_numpy(), table.drop("time").to_numpy(), examples.CHANNELS, "new")
    labels, task = (
        [Label("new", ("bite",), time + 3, time + 3, "event") for time in times],
        load_task(meals[1]),
    )
    assert task.clock_offset(recording, labels).seconds == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("kind", ["reports", "exact"])
def test_offsets_of_stretches_are_recovered(tmp_path, no_report, kind):
    rng, recordings, labels, truth = np.random.default_rng(0), {}, [], []
    for i, offset in enumerate(1.5 * OFFSETS):
        recordings[f"day{i}"], spans = day(rng, 160, "press", [6, 8, 10], (6, 14))
        truth += [(f"day{i}", *span) for span in spans]
        for start, end, name in spans:
            row = {"recording": f"day{i}", "label": name}
            if kind == "exact":
                labels.append(row | {"start": start + offset, "end": end + offset, "kind": "exact"})
            else:
                noisy = {"start": start + rng.normal(0, 0.3), "end": end + rng.normal(0, 0.3)}
                labels += [row | {"time": time + offset, "kind": own} for own, time in noisy.items()]
    root = examples.write(tmp_path / "data", recordings, labels, truth)
    metrics = examples.run(tmp_path, "experiment=timeline", f"data.root={root}", *LONGER)
    np.testing.assert_allclose(pl.read_csv(tmp_path / "offsets.csv")["offset"], 1.5 * OFFSETS, atol=0.6)
    assert metrics["frame_f1"] > 0.93


@pytest.mark.slow
def test_clocks_that_are_right_are_left_alone(trained):
    assert (
        pl.read_csv(trained("reports", *examples.WEAK_REPORTS)[0] / "offsets.csv")["offset"].to_list()
        == [0] * 3
    )


def test_the_prior_tells_one_wrong_clock_from_the_models_own_lag():
    prior = ClockPrior(2.0, 0.0, 0.1)
    fits = [Fit(-0.5 * ((prior.offsets - seen) / 0.1) ** 2, 0 * prior.offsets) for seen in [0.4] * 11 + [5.4]]
    prior.fit(fits)
    assert prior.lag == pytest.approx(0.4, abs=0.03)
    assert [prior.infer(fit).seconds for fit in fits] == pytest.approx([0] * 11 + [5], abs=0.05)


def test_intervals_hold_nine_in_ten_simulated_offsets():
    rng, prior = np.random.default_rng(0), ClockPrior(1.0, 0.0, 0.05)
    true = rng.normal(0, 1.2, 300)
    seen = true + rng.normal(0, 0.5, 300)
    fits = [Fit(-0.5 * ((prior.offsets - one) / 0.5) ** 2, 0 * prior.offsets) for one in seen]
    prior.fit(fits)
    found = [prior.infer(fit) for fit in fits]
    assert prior.scale == pytest.approx(1.2, abs=0.15)
    assert np.mean(
        [one.low <= own <= one.high for one, own in zip(found, true, strict=True)]
    ) == pytest.approx(0.9, abs=0.05)


def test_a_killed_run_keeps_its_offsets(meals, tmp_path, monkeypatch, no_report):
    options = [*meals[0], "trainer.epochs=7", "trainer.steps_per_epoch=2", "trainer.batch_frames=240"]
    examples.run(tmp_path / "whole", *options)
    step = WeakModule.training_step

    def dying(self, batch, index):
        if self.global_step == 13:  # In an epoch that does not look at the clocks again.
            raise RuntimeError("killed")
        return step(self, batch, index)

    with monkeypatch.context() as patched:
        patched.setattr(WeakModule, "training_step", dying)
        with pytest.raises(RuntimeError, match="killed"):
            examples.run(tmp_path / "broken", *options)
    examples.run(tmp_path / "broken", *options, "resume=true")
    assert_same_model(tmp_path / "whole", tmp_path / "broken")


def test_bad_settings_are_refused(meals, tmp_path):
    for option in ("model.clock_offset=-1", "model.clock_offset=true", "model.clock_drift=fast"):
        with pytest.raises(ValueError, match=option.partition("=")[0]):
            examples.run(tmp_path, *meals[0], option)


@pytest.mark.parametrize(("noise", "spread", "found"), [(1.0, 0.0, False), (0.2, 1.0, True)])
def test_noise_alone_is_not_taken_for_offsets(noise, spread, found):
    rng, moved = np.random.default_rng(0), []
    for _ in range(10):
        clock = ClockPrior(1.0, 0.0, 0.05)
        seen = rng.normal(0, spread, 20) + rng.normal(0, noise, 20)
        fits = [Fit(-0.5 * ((clock.offsets - one) / noise) ** 2, 0 * clock.offsets) for one in seen]
        clock.fit(fits)
        clock.doubt_unless_convincing(fits)
        moved.append(any(clock.infer(fit).seconds for fit in fits))
    assert moved == [found] * 10
