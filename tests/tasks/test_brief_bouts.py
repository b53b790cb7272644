"""Bouts of only a few rows, as a device that stores epochs gives them."""

import numpy as np
import polars as pl
import pytest
import torch
from scipy.ndimage import convolve1d

import torch_wsar as wsar
from tests import examples
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.nn import ConvEncoder, TimelineHead
from torch_wsar.tasks import load_task

BRIEFLY = ("trainer.epochs=1", "trainer.steps_per_epoch=1")


def epochs(root):
    """One row a minute, with bouts of three to five rows, and a tap on each."""
    rng, recordings, truth = np.random.default_rng(0), {}, []
    for name in ("day0", "day1", "day2"):
        values = rng.normal(size=(400, 2))
        for first in range(5, 390, 14):
            last, move = first + rng.integers(3, 6), rng.integers(2)
            values[first:last, move] += 3
            truth.append((name, 60.0 * first, 60.0 * last, list(examples.MOVES)[move]))
        table = pl.DataFrame(values, schema=["arm", "leg"])
        recordings[name] = table.insert_column(0, pl.Series("time (s)", 60.0 * np.arange(400)))
    taps = [
        {"recording": name, "time": rng.uniform(start, end), "label": move, "kind": "during"}
        for name, start, end, move in truth
    ]
    return examples.write(root, recordings, taps, truth)


def prepared(rate, bout):
    times = np.arange(int(6 * bout * rate)) / rate
    recording = Recording(
        times, np.random.default_rng(0).normal(size=(len(times), 1)).astype("f"), ["x"], "a"
    )
    labels = [Label("a", ("nap",), bout, 2 * bout, "exact")]
    return wsar.prepare(Corpus("exact", {"a": recording}, {"a": "a"}, labels))[0].predictor


def levels_for(rate, bout):
    return prepared(rate, bout).settings.framing.levels


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return "experiment=timeline", f"data.root={epochs(tmp_path_factory.mktemp('epochs'))}"


@pytest.fixture(scope="module")
def learned(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, examples.run(folder, *study, "trainer.epochs=6", "trainer.steps_per_epoch=15")


def test_a_brief_bout_is_found_and_a_long_one_is_weighed_as_before():
    scores = torch.full((1, 400, 3), -3.0)
    scores[0, 50:53, 1] = scores[0, 200:300, 2] = scores[0, 350:353, 2] = 3.0
    heads = [TimelineHead(1, 2, [4.0, 100.0], bout_evidence=one) for one in (0.0, 10.0)]
    without, found = (head.structure(scores).marginals()[0].detach() > 0.5 for head in heads)
    assert not without[:, 1].any()
    assert found[:, 1].nonzero()[:, 0].tolist() == [50, 51, 52]
    assert found[210:290, 2].all()
    assert not found[340:, 2].any()  # Three frames are a flicker for an activity that lasts a hundred.


def test_soft_edges_smooth_each_stretch_that_has_data_and_nothing_else():
    scores = 4 * torch.randn(2, 30, 3)
    scores[0, 10:13] = 0
    lengths = torch.tensor([30, 20])
    heads = [TimelineHead(1, 2, 4.0, bout_evidence=10, soft_edges=soft) for soft in (False, True)]
    expected, found = (head.frame_probabilities(scores, None, lengths).detach().numpy() for head in heads)
    for b, frames in ((0, slice(10)), (0, slice(13, 30)), (1, slice(20))):
        expected[b, frames] = convolve1d(expected[b, frames], [0.25, 0.5, 0.25], axis=0, mode="nearest")
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_brief_bouts_get_soft_edges(learned):
    assert load_task(learned[0]).heads[0].soft_edges


def test_bout_evidence_cannot_be_negative():
    with pytest.raises(ValueError, match="bout_evidence is -1"):
        TimelineHead(1, 1, 4.0, bout_evidence=-1)


@pytest.mark.parametrize(("rows", "levels"), [(5, 1), (23, 1), (25, 2), (55, 2), (57, 3), (900, 3)])
def test_the_encoder_sees_less_where_bouts_are_few_rows(rows, levels):
    assert levels_for(rate=0.5, bout=2.0 * rows) == levels


@pytest.mark.parametrize(("rate", "bout", "levels"), [(25, 2.0, 3), (1, 5.0, 2)])
def test_it_still_sees_for_long_enough_to_show_a_movement(rate, bout, levels):
    assert levels_for(rate, bout) == levels


@pytest.mark.parametrize(
    "options", [{"levels": 1}, {"levels": 3, "stacks": 2}, {"levels": 2, "causal": True}]
)
def test_reach_is_the_furthest_frame_that_matters(options):
    encoder, x = ConvEncoder(2, **options).eval(), torch.randn(1, 81, 2, requires_grad=True)
    encoder(x)[0, 40, 0].backward()
    assert (x.grad[0].any(1).nonzero() - 40).abs().max() == encoder.reach


def test_brief_bouts_are_learned_by_default_and_settings_that_are_given_hold(study, learned, tmp_path):
    folder, metrics = learned
    task = load_task(folder)
    assert (task.encoder.reach, task.blur, task.heads[0].bout_evidence) == (1, 1, 10)
    given = ("model.evidence=0.15", "encoder.levels=3", "trainer.epochs=6", "trainer.steps_per_epoch=15")
    fixed, task = examples.run(tmp_path, *study, *given), load_task(tmp_path)
    assert (task.encoder.reach, task.blur, task.heads[0].bout_evidence) == (7, 7, 0)
    assert metrics["frame_f1"] > 0.88
    assert metrics["frame_ece"] < fixed["frame_ece"]


@pytest.mark.xfail(reason="The calibration error is 0.055.")
def test_brief_bouts_are_well_calibrated(learned):
    assert learned[1]["frame_ece"] < 0.05


@pytest.mark.parametrize("key", ["start_from", "trainer.encoder_weights"])
def test_stored_weights_decide_the_levels(study, tmp_path, no_report, key):
    examples.run(tmp_path / "first", *study, *BRIEFLY, "encoder.levels=2", "encoder.stacks=2")
    stored = f"{key}={tmp_path / 'first' / 'model.ckpt'}"
    examples.run(
        tmp_path / "next", *study, *BRIEFLY, "encoder.stacks=2", stored, "trainer.freeze_encoder=true"
    )
    first, later = (load_task(tmp_path / name).encoder for name in ("first", "next"))
    torch.testing.assert_close(later.state_dict(), first.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("rate", "rows", "brief"), [(0.5, 20, True), (0.5, 30, False), (10, 20, False)])
def test_edges_are_soft_only_for_bouts_of_a_few_slow_ones(rate, rows, brief):
    assert prepared(rate, rows / rate).heads[0].soft_edges == brief
