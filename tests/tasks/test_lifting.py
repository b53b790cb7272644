"""An activity that a bag names, where the encoder sees next to none of it."""

import pytest
import torch

from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.tasks.timeline.lifting import lift_overlooked
from torch_wsar.tasks.timeline.refreshing import Seen, from_posteriors

NAMED = TimelineLabels(named=torch.tensor([[1]]))


def bag(belief, labels=NAMED, frames=300, missing=slice(0)):
    """The first hundred frames are believed so much, and the rest hardly at all."""
    active = torch.full((frames,), 1e-5)
    active[:100] = belief
    observed = torch.ones(frames, dtype=torch.bool)
    observed[missing] = False
    scores = torch.stack([1 - active, active], 1).logit() * observed[:, None]
    return Seen(scores[None], observed, labels, None, False, 0.0)


def lifted(window):
    return lift_overlooked([window, *[bag(0.9)] * 3])[0]


def believed(window):
    return window.scores[0, window.observed, 1].sigmoid()


def test_an_overlooked_bout_is_lifted_to_half_of_the_usual_and_the_rest_is_not():
    beliefs = believed(lifted(bag(0.02)))
    assert beliefs[:100].mean() == pytest.approx(0.45, abs=0.02)
    assert beliefs[100:].max() < 0.01


def test_most_of_it_is_then_taught():
    def taught(windows):
        return from_posteriors(TimelineHead(1, 1, 100.0), windows, 1.0, 0.5)[0][0].taught[:, 1].sum()

    windows = [bag(0.02), *[bag(0.9)] * 3]
    assert taught(windows) < 20
    assert taught(lift_overlooked(windows)) > 50


def test_a_long_bag_is_owed_no_more_frames_and_a_patchy_one_no_larger_share():
    assert believed(lifted(bag(0.02, frames=3000))).sum() == pytest.approx(45, abs=2)
    patchy = lifted(bag(0.02, missing=slice(0, None, 2)))
    assert believed(patchy).mean() == pytest.approx(0.15, abs=0.01)
    assert not patchy.scores[0, ::2].any()


@pytest.mark.parametrize(
    "window",
    [
        bag(0.6),
        bag(0.02, TimelineLabels(named=torch.tensor([[0]]))),
        bag(0.02, TimelineLabels(named=torch.tensor([[-1]]))),
        bag(0.02, NAMED._replace(share=torch.tensor([0.01]))),
        bag(0.02, TimelineLabels(log=torch.tensor([[0]]))),
        bag(0.02, missing=slice(None)),
    ],
    ids=["seen", "ruled out", "unknown", "proportion", "log", "no data"],
)
def test_other_windows_are_left_alone(window):
    assert lifted(window) is window
