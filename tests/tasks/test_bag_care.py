"""What a bag does and does not vouch for, in the targets and in how crops are drawn."""

import math

import numpy as np
import pytest
import torch

from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.tasks.timeline.lessons import Lessons
from torch_wsar.tasks.timeline.refreshing import Seen, from_posteriors

FRAMES, FIRST, SECOND = 600, slice(100, 200), slice(400, 500)
NAMED = TimelineLabels(named=torch.tensor([[1]]))


def bag(first, second, labels=NAMED, missing=slice(0)):
    """Each of two stretches is believed so much: a probability for each activity, or for the only one."""
    first, second = torch.tensor(first).reshape(-1), torch.tensor(second).reshape(-1)
    active = torch.full((FRAMES, len(first)), 1e-4)
    active[FIRST], active[SECOND] = first, second
    observed = torch.ones(FRAMES, dtype=torch.bool)
    observed[missing] = False
    scores = torch.cat([1 - active.sum(1, keepdim=True), active], 1).logit() * observed[:, None]
    return Seen(scores[None], observed, labels, None, False, 0.0)


def targets_of(*windows):
    head = TimelineHead(1, windows[0].scores.shape[2] - 1, 100.0)
    return from_posteriors(head, windows, 1.0, 0.5)[0]


def middles(window):
    """What the first activity is taught in the middle of each stretch."""
    (targets,) = targets_of(window)
    torch.testing.assert_close(targets.taught.sum(1), window.observed.float(), atol=1e-3, rtol=0)
    return targets.taught[[150, 450], 1].tolist()


def test_the_plainest_bout_is_taught_as_certain_and_another_as_it_is_believed():
    assert middles(bag(0.9, 0.8)) == pytest.approx([1, 0.8], abs=0.03)
    assert middles(bag(0.8, 0.9)) == pytest.approx([0.8, 1], abs=0.03)


def test_frames_without_data_cast_no_doubt():
    assert middles(bag(0.99, 0.9, missing=slice(410, 440))) == pytest.approx([1, 0.9], abs=0.03)


def test_belief_in_what_the_bag_rules_out_casts_no_doubt():
    window = bag([0.98, 0.01], [0.8, 0.19], TimelineLabels(named=torch.tensor([[1, 0]])))
    assert middles(window) == pytest.approx([1, 0.8 / 0.81], abs=0.03)


@pytest.mark.parametrize(
    "labels",
    [
        NAMED._replace(share=torch.tensor([1 / 3])),
        NAMED._replace(taps=torch.tensor([[450.0]]), tap_labels=torch.tensor([[0]])),
        TimelineLabels(log=torch.tensor([[0, 0]])),
    ],
)
def test_labels_that_say_more_vouch_for_every_bout(labels):
    assert middles(bag(0.9, 0.8, labels)) == pytest.approx([1, 1], abs=0.03)


def test_a_neighbour_that_some_bags_rule_out_fades_away():
    """The encoder here is perfect: its belief is the mean of what a stretch was taught."""
    activity, neighbour, absent = 0.99, 0.8, TimelineLabels(named=torch.tensor([[0]]))
    for _ in range(6):
        targets = targets_of(*[bag(activity, neighbour)] * 4, bag(1e-4, neighbour, absent))
        activity = min(0.99, np.mean([one.taught[150, 1] for one in targets[:4]]).item())
        neighbour = max(1e-4, np.mean([one.taught[450, 1] for one in targets]).item())
    assert activity > 0.95
    assert neighbour < 0.1


def test_a_mistake_is_drawn_more_often_than_the_activity_and_taught_as_background():
    windows = [bag(0.999, 1e-4), bag(0.999, 1e-4, TimelineLabels(named=torch.tensor([[0]])))]
    targets = targets_of(*windows)
    lessons = Lessons.from_targets(["named", "not named"], [[one] for one in targets])
    odds = np.diff(lessons.odds, prepend=0)
    activity, mistake, background = odds[150], odds[FRAMES + 150], odds[FRAMES + 450]
    assert targets[1].taught[150].tolist() == pytest.approx([1, 0], abs=1e-4)
    assert activity / background == pytest.approx(math.sqrt(1100 / (100 + 3 * 100)), rel=0.05)
    assert mistake == pytest.approx(3 * activity + background, rel=0.01)
