"""A log's repetitions help to place its entries."""

import numpy as np
import pytest

from tests import examples
from torch_wsar.data import Label, Recording
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.rhythm import counted_in, rhythm_scores

NAMES = ["curl", "plank", "press"]


def recording(seconds, spans, period=1.0):
    table = examples.signal(np.random.default_rng(0), seconds, spans, period)
    return Recording(
        table["time"].to_numpy(), table.drop("time").to_numpy().astype(np.float32), examples.CHANNELS
    )


def entry(name, repetitions):
    return Label("day", (name,), np.nan, np.nan)._replace(repetitions=repetitions)


@pytest.mark.parametrize("period", [0.8, 3.0, 12.0])
def test_only_what_repeats_speaks_for_a_set(period):
    own = recording(400, [(100, 100 + 10 * period, "curl")], period)
    own.values[int(300 * examples.RATE) : int(320 * examples.RATE)] = np.nan
    schema = Schema(NAMES, examples.CHANNELS, examples.RATE, [0.0] * 6, [1.0] * 6)
    longest = counted_in(own, [entry("curl", 10)], NAMES).longest
    odds = rhythm_scores(own, longest, schema, int(examples.RATE), 400)
    assert (odds[round(100 + period) : round(100 + 9 * period)] > 1).all()
    assert (odds[: round(97 - period)] < 0).all()
    assert (odds[round(103 + 11 * period) : 290] < 0).all()
    assert np.isfinite(odds).all()


def test_holds_singles_and_slow_signals_have_no_rhythm():
    own, log = recording(60, []), [entry("curl", 8), entry("plank", None), entry("press", 1)]
    assert counted_in(own, log, NAMES).activities.tolist() == [True, False, False]
    assert counted_in(own, log[1:], NAMES) is None
    assert counted_in(Recording(np.arange(60.0), own.values[:60], own.channels), log, NAMES) is None


def test_counts_place_a_routine_that_the_order_alone_would_misplace(tmp_path, no_report):
    """Everyone waits for two minutes, and then does one set of each."""
    rng, recordings, truth = np.random.default_rng(0), {}, []
    for day in range(5):
        starts = np.array([120, 150]) + rng.uniform(-4, 4, 2)
        spans = list(zip(starts, starts + 12, examples.MOVES, strict=True))
        recordings[f"day{day}"] = examples.signal(rng, 175, spans, 1.0)
        truth += [(f"day{day}", *span) for span in spans]
    labels = [{"recording": name, "label": move, "repetitions": 12} for name, _, _, move in truth]
    root = examples.write(tmp_path / "study", recordings, labels, truth)
    options = "trainer.epochs=8", "trainer.steps_per_epoch=12"
    metrics = examples.run(tmp_path / "run", "experiment=timeline", f"data.root={root}", *options)
    assert metrics["frame_f1"] > 0.85
