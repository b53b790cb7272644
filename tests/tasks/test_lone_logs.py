"""Logs of a single activity, with no times or counts."""

import numpy as np
import polars as pl
import pytest
import torch

from tests import examples
from torch_wsar.nn import TimelineLabels
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.timeline.lone_logs import contrasted, is_bare, with_idle_ends
from torch_wsar.tasks.timeline.windows import Window

LOG = {"log": np.array([0, 0]), "log_times": np.full(2, np.nan)}


def scores_of(active, observed):
    return (torch.stack([-active, active], 1) * observed[:, None])[None]


@pytest.mark.parametrize(
    ("labels", "counted", "bare"),
    [
        (LOG, None, True),
        (LOG, "counts", False),
        (LOG | {"log_times": np.array([3.0, 9.0])}, None, False),
        (LOG | {"taps": np.array([3.0])}, None, False),
        (LOG | {"known": np.zeros((9, 1))}, None, False),
        ({"labels": np.array([1])}, None, False),
    ],
)
def test_any_time_or_count_anchors_a_log(labels, counted, bare):
    assert is_bare(Example(None, 0, 9, Window(labels, None, counted))) == bare


def test_the_ends_are_those_of_the_data():
    observed = torch.arange(100) >= 30
    weights = with_idle_ends(TimelineLabels(), torch.zeros(1, 100, 2), observed).frames[0]
    assert weights[:, 1].nonzero()[:, 0].tolist() == [*range(30, 38), *range(92, 100)]
    assert not weights[:, 0].any()


@pytest.mark.parametrize("level", [-5.0, 0.0, 5.0])
def test_a_recording_is_set_against_itself(level):
    bout, observed = torch.arange(100) < 20, torch.arange(100) % 10 > 0
    found = contrasted(scores_of(level + 0.3 * bout, observed), observed)[0, :, 1]
    assert (found[bout & observed] > 2).all()
    assert (found[~bout & observed] < -2).all()
    assert not found[~observed].any()


@pytest.mark.parametrize("frames", [0, 1, 50])
def test_a_flat_recording_stays_finite(frames):
    observed = torch.arange(50) < frames
    assert contrasted(scores_of(torch.full((50,), 0.3), observed), observed).isfinite().all()


def test_the_bouts_are_found_and_not_the_pauses_between_them(tmp_path, no_report):
    rng, spans = np.random.default_rng(0), {}
    for day in range(6):
        edges = np.cumsum(np.r_[0, rng.uniform(15, 45, 5)])
        spans[f"day{day}"] = [(edges[k] + 6, edges[k + 1], "curl") for k in range(5)]
    recordings = {name: examples.signal(rng, own[-1][1] + 6, own, 1.0) for name, own in spans.items()}
    truth = [(name, *span) for name, own in spans.items() for span in own]
    labels = [{"recording": name, "label": move} for name, _, _, move in truth]
    root = examples.write(tmp_path / "study", recordings, labels, truth)
    options = "trainer.epochs=8", "trainer.steps_per_epoch=12"
    metrics = examples.run(tmp_path / "run", "experiment=timeline", f"data.root={root}", *options)
    assert metrics["frame_f1"] > 0.93 > metrics["frame_f1_baseline"]


def test_a_few_taps_prevail_over_logs_whose_activity_opens_each_recording(tmp_path, no_report):
    rng = np.random.default_rng(0)
    spans = {f"day{day}": [(0.0, rng.uniform(25, 35), "curl")] for day in range(18)}
    unlogged = (40, 80, "press")
    recordings = {name: examples.signal(rng, 100, [*own, unlogged], 1.0) for name, own in spans.items()}
    truth = [(name, *own[0]) for name, own in spans.items()]
    labels = [{"recording": name, "label": "curl"} for name in spans]
    root = examples.write(tmp_path / "study", recordings, labels, truth)
    days = ["day1", "day2", "day4", "day5"]
    taps = {"recording": days, "time": [12.0, 18.0, 6.0, 22.0], "label": "curl", "kind": "during"}
    pl.DataFrame(taps).write_csv(root / "taps.csv")
    options = "data.labels=[labels.csv,taps.csv]", "trainer.epochs=8", "trainer.steps_per_epoch=12"
    metrics = examples.run(tmp_path / "run", "experiment=timeline", f"data.root={root}", *options)
    assert metrics["frame_f1"] > 0.9
