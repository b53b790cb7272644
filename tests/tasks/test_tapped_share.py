"""The share of the time that tapped activities fill, against simulated days where it is known."""

import numpy as np
import pytest

from tests import examples
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.tasks.core.schema import measure_schema
from torch_wsar.tasks.timeline.measuring import measure_timeline
from torch_wsar.tasks.timeline.tapped_share import tapped_share


def study(seconds, days=100, size=1.0, spoil=None):
    """Each day of ten minutes has one bout, with a tap anywhere in it."""
    rng, recordings, taps = np.random.default_rng(0), {}, []
    for day in range(days):
        name, start, times = f"day{day}", rng.uniform(0, 600 - seconds), np.arange(6000) / 10
        values = rng.normal(0, 0.1, (6000, 3)).astype(np.float32)
        values[(times >= start) & (times < start + seconds)] *= 1 + 9 * size
        if spoil:
            spoil(day, values)
        recordings[name] = Recording(times, values, ["a", "b", "c"], name)
        tap = start + seconds * (day + 0.5) / days
        taps.append(Label(name, ("eat",), tap, tap, "during"))
    corpus = Corpus("taps", recordings, {name: name for name in recordings}, taps)
    return corpus, measure_schema(corpus, ["eat"])


def guess(seconds, **options):
    return tapped_share(*study(seconds, **options))


def test_the_model_starts_from_half_a_bout_and_the_naive_baseline_from_a_whole_one():
    settings = measure_timeline(*study(60))
    (first,) = settings["durations"]
    assert first == pytest.approx(30, rel=0.25)
    assert first * settings["naive_stretch"] == pytest.approx(60, rel=0.25)


@pytest.mark.parametrize("seconds", [20, 150, 500])
def test_it_is_about_right(seconds):
    assert guess(seconds) == pytest.approx(seconds / 600, rel=0.25)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_gaps_and_dead_channels_change_little():
    def spoil(day, values):
        values[::7], values[:, 2] = np.nan, 0.0
        if day % 4 == 0:
            values[:, 1] = np.nan
        if day == 3:
            values[:] = np.nan

    assert guess(60, spoil=spoil) == pytest.approx(0.1, rel=0.25)


def test_a_signal_that_shows_nothing_or_a_single_tap_says_nothing():
    assert guess(20, size=0.0) > 0.8
    assert guess(20, days=1) == 1


def test_taps_find_a_rare_activity_and_not_what_always_comes_before_it(tmp_path, no_report):
    rng, recordings, truth, taps = np.random.default_rng(0), {}, [], []
    for day in range(12):
        name, start = f"day{day}", rng.uniform(40, 200)
        spans = [(start - 25, start - 10, "press"), (start, start + 10, "curl")]
        recordings[name] = examples.signal(rng, 240, spans, 1.0)
        truth.append((name, *spans[1]))
        taps.append(
            {"recording": name, "time": start + rng.uniform(0, 10), "label": "curl", "kind": "during"}
        )
    root = examples.write(tmp_path / "study", recordings, taps, truth)
    options = "trainer.epochs=8", "trainer.steps_per_epoch=12"
    metrics = examples.run(tmp_path / "run", "experiment=timeline", f"data.root={root}", *options)
    assert metrics["frame_f1"] > 0.85
