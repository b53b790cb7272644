"""Parts of a bout that are unlike the rest of it, in signals whose parts are known."""

import numpy as np
import pytest
import torch

from tests import examples
from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.tasks.timeline import training
from torch_wsar.tasks.timeline.refreshing import Seen, from_posteriors
from torch_wsar.tasks.timeline.steadiness import look_of, unsteadiness

STRIDE = 5
#: The level and the size of the movement in each kind of stretch.
KINDS = {"rest": (-1.0, 0.02), "set": (0.5, 0.5), "pause": (0.5, 0.02), "effort": (2.0, 2.0)}


def signal_of(*stretches):
    """From pairs of a kind and its frames. Also gives each frame's kind."""
    kinds = np.repeat(*zip(*stretches, strict=True))
    level, size = np.repeat([KINDS[kind] for kind in kinds], STRIDE, 0).T[..., None]
    wave = np.sin(np.arange(len(level))[:, None] / 4 + np.arange(3))
    noise = np.random.default_rng(0).normal(0, 0.2, wave.shape)
    return (level + size * (wave + noise)).astype(np.float32), kinds


def costs_of(*stretches, counted=False):
    """All but rest is taken for the activity."""
    signal, kinds = signal_of(*stretches)
    return unsteadiness(look_of(signal, STRIDE), kinds != "rest", counted).numpy()


def test_the_look_is_that_of_the_samples_in_each_window():
    signal = signal_of(("set", 30), ("effort", 30))[0]
    look = look_of(signal, STRIDE)
    for frame in (0, 20, 31, 59):
        samples = signal[max(0, frame - 7) * STRIDE : (frame + 8) * STRIDE]
        within = samples.reshape(-1, STRIDE, 3).std(1).mean(0)
        np.testing.assert_allclose(look.level[frame], samples.mean(0), atol=1e-5)
        floor = 0.1  # Added to each frame's spread.
        whole = np.sqrt(samples.var(0) + 2 * floor * within + floor**2)
        np.testing.assert_allclose(look.movement[frame].exp(), np.r_[whole, within + floor], atol=1e-4)


def test_a_steady_bout_costs_nothing_but_for_a_few_frames_at_its_ends():
    costs = costs_of(("rest", 50), ("set", 150), ("rest", 50))
    assert not costs[:50].any()
    assert not costs[54:196].any()
    assert not costs[200:].any()


@pytest.mark.parametrize("kind", ["pause", "effort"])
def test_an_end_that_is_unlike_the_rest_costs(kind):
    costs = costs_of(("rest", 50), (kind, 40), ("set", 150), ("rest", 50))
    assert costs[50:80].min() > 3
    assert not costs[100:230].any()


@pytest.mark.parametrize(
    ("kind", "counted", "costly"), [("pause", False, True), ("effort", False, False), ("effort", True, True)]
)
def test_a_lively_phase_in_the_middle_is_kept_unless_bouts_are_counted(kind, counted, costly):
    costs = costs_of(("rest", 50), ("set", 80), (kind, 40), ("set", 80), ("rest", 50), counted=counted)
    assert ((costs[140:160] > 0) == costly).all()


def test_the_end_of_a_window_is_no_end_of_a_bout():
    assert not costs_of(("effort", 40), ("set", 150), ("effort", 40)).any()


@pytest.mark.parametrize("stride", [1, STRIDE])
def test_gaps_and_dead_channels_cost_nothing_and_hide_nothing(stride):
    signal, kinds = signal_of(("rest", 50), ("pause", 40), ("set", 200), ("rest", 50))
    signal[150 * STRIDE : 190 * STRIDE], signal[:, 2] = np.nan, np.nan
    look = look_of(signal[:: STRIDE // stride], stride)
    costs = unsteadiness(look, kinds != "rest", counted=True)
    assert costs[62:80].min() > 0
    assert not costs[100:280].any()


@pytest.mark.parametrize(("belief", "trimmed"), [(3.0, True), (0.5, False)])
def test_what_comes_with_a_clear_activity_is_not_taught_as_part_of_it(belief, trimmed):
    signal, kinds = signal_of(("rest", 100), ("effort", 60), ("set", 200), ("rest", 100))
    active = torch.from_numpy(np.where(kinds == "rest", -8, belief)).float()
    scores, observed = torch.stack([-active, active], 1)[None], torch.ones(len(kinds), dtype=torch.bool)
    window = Seen(scores, observed, TimelineLabels(named=torch.tensor([[1]])), None, False, 0.0)

    def taught(look):
        (targets,), _ = from_posteriors(TimelineHead(1, 1, 40.0), [window._replace(look=look)], 0.2, 0.5)
        return targets.taught[:, 1].numpy() > 0.5

    plain, steadied = taught(None), taught(look_of(signal, STRIDE))
    assert plain[110:350].all()
    assert steadied[180:350].all()
    assert ((~steadied[110:140]) == trimmed).all()


@pytest.mark.parametrize(("others", "trimmed"), [(0, False), (3, True)])
def test_a_large_unlike_part_is_a_phase_unless_most_bouts_lack_it(others, trimmed):
    def window(*bout):
        signal, kinds = signal_of(("rest", 100), *bout, ("rest", 100))
        active = torch.from_numpy(np.where(kinds == "rest", -8, 3)).float()
        scores, observed = torch.stack([-active, active], 1)[None], torch.ones(len(kinds), dtype=torch.bool)
        labels = TimelineLabels(log=torch.tensor([[0]]))
        return Seen(scores, observed, labels, None, False, 0.0, look_of(signal, STRIDE))

    windows = [window(("effort", 120), ("set", 200)), *[window(("set", 200))] * others]
    targets, _ = from_posteriors(TimelineHead(1, 1, 40.0), windows, 0.2, 0.5)
    assert ((targets[0].taught[110:200, 1] < 0.5) == trimmed).all()
    assert targets[0].taught[240:410, 1].min() > 0.9


@pytest.mark.parametrize(
    ("option", "looks"),
    [("model.steady=true", True), ("model.steady=false", False), ("supervision=naive", False)],
)
def test_only_weak_training_looks_at_the_signal(roots, tmp_path, no_report, monkeypatch, option, looks):
    seen = []

    def note(head, windows, *rest):
        seen.extend(windows)
        return from_posteriors(head, windows, *rest)

    monkeypatch.setattr(training, "from_posteriors", note)
    length = ("trainer.epochs=2", "trainer.steps_per_epoch=1")
    examples.run(tmp_path, "experiment=bags", f"data.root={roots['bags']}", "folds=0", option, *length)
    assert {window.look is not None for window in seen} == {looks}
    assert all(len(window.look.level) == len(window.observed) for window in seen if looks)
