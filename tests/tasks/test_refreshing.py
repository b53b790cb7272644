"""What a timeline's encoder is taught at the start of each epoch, and which network says so."""

import pytest
import torch
from torch import nn

from tests import examples
from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.nn.timeline import favour
from torch_wsar.tasks import TimelineTask
from torch_wsar.tasks.timeline.averaging import MeanWeights, weights_of
from torch_wsar.tasks.timeline.refreshing import Seen, from_posteriors


def night(missing):
    scores = torch.full((300,), -8.0)
    scores[100:200] = 8
    observed = torch.ones(300, dtype=torch.bool)
    observed[missing] = False
    scores = torch.stack([-scores, scores], 1) * observed[:, None]
    return Seen(scores[None], observed, TimelineLabels(named=torch.tensor([[1]])), None, False, 0.0)


def test_one_patchy_recording_does_not_make_the_other_bouts_look_overlong():
    windows = [night(slice(0)), night(slice(0)), night(slice(0, None, 3))]
    (whole, _, patchy), _ = from_posteriors(TimelineHead(1, 1, 100.0), windows, 1.0, 0.5)
    assert whole.taught[:, 1].sum().item() == pytest.approx(100, abs=2)
    assert patchy.taught[:, 1].sum().item() == pytest.approx(67, abs=2)
    assert not patchy.taught[::3].any()


def test_favouring_classes_is_raising_their_logits():
    head, features = TimelineHead(4, 3, 10.0), torch.randn(2, 5, 4)
    nn.init.normal_(head.linear.weight)
    observed = torch.tensor([1.0, 1, 0, 1, 1])[:, None]
    nats = torch.tensor([0.7, 0, 2, -1])
    favoured = favour(head.scores(features) * observed, nats)
    head.linear.bias.data += nats
    torch.testing.assert_close(favoured, head.scores(features) * observed, atol=1e-4, rtol=1e-4)


def test_a_bag_first_leaves_to_the_background_what_is_in_doubt():
    def doubtful_share(labels, progress):
        active = torch.cat([torch.full((100,), 0.3), torch.full((100,), 8.0), torch.full((100,), -8.0)])
        window = night(slice(0))._replace(scores=torch.stack([-active, active], 1)[None], labels=labels)
        (targets,), _ = from_posteriors(TimelineHead(1, 1, 100.0), [window], 1.0, progress)
        return targets.taught[:100, 1].mean()

    bag, nothing = TimelineLabels(named=torch.tensor([[1]])), TimelineLabels()
    assert doubtful_share(bag, 0.25) < 0.5 < doubtful_share(bag, 0.5)
    assert doubtful_share(nothing, 0.25) == doubtful_share(nothing, 0.5)


def test_the_mean_stands_in_and_then_gives_way():
    learning, frozen = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), nn.BatchNorm1d(2)
    learning.register_buffer("mask", torch.tensor(-torch.inf))
    tensors = weights_of([learning, frozen.requires_grad_(False)])
    assert len(tensors) == (4 + 2) + (2 + 2)

    def fill(value):
        for tensor in tensors:
            tensor.data.fill_(value)

    def values():
        return torch.cat([tensor.flatten() for tensor in tensors]).unique().tolist()

    mean = MeanWeights()
    for value in (1, 2, 9):
        fill(value)
        mean.add(tensors)
        mean = MeanWeights(**mean.state())
    with mean.standing_in(tensors):
        assert values() == pytest.approx([4])
    assert values() == [9]
    with MeanWeights().standing_in(tensors):
        assert values() == [9]


def test_targets_come_from_the_mean_of_the_epoch_before(roots, tmp_path, no_report, monkeypatch):
    stepped, teaching = [], {}
    step, see = TimelineTask.training_step, TimelineTask._see

    def note_step(task, batch, index):
        stepped.append(task.encoder.enter.weight.detach().clone())
        return step(task, batch, index)

    def note_teacher(task, window):
        teaching[len(stepped)] = task.encoder.enter.weight.detach().clone()
        return see(task, window)

    monkeypatch.setattr(TimelineTask, "training_step", note_step)
    monkeypatch.setattr(TimelineTask, "_see", note_teacher)
    length = ("trainer.epochs=3", "trainer.steps_per_epoch=4")
    examples.run(tmp_path, "experiment=bags", f"data.root={roots['bags']}", "folds=0", *length)
    for last in (4, 8):
        torch.testing.assert_close(teaching[last], torch.stack(stepped[last - 4 : last]).mean(0))
        assert not torch.allclose(teaching[last], stepped[last])


def tapped(beliefs, *times):
    log_times = torch.tensor([times], dtype=torch.float64)
    labels = TimelineLabels(log=torch.zeros(log_times.shape, dtype=torch.long), log_times=log_times)
    scores, observed = torch.stack([1 - beliefs, beliefs], 1).logit()[None], torch.ones(len(beliefs)).bool()
    return Seen(scores, observed, labels, None, False, 0.0)


def test_a_rare_tapped_activity_takes_its_threshold_from_the_taps():
    beliefs, head = torch.full((3000,), 0.1), TimelineHead(1, 1, 15.0)
    beliefs[100:130], beliefs[2000:2030] = 0.9, 0.7
    from_posteriors(head, [tapped(beliefs, 55, 1005)], 0.5, 0.5)
    assert head.thresholds.sigmoid().item() == pytest.approx((0.9 + 0.7) / 2 / 2)


@pytest.mark.parametrize(("bout", "weight"), [(50, 1.0), (300, 2 * 20 / 400)])
def test_a_long_untapped_stretch_teaches_in_full_where_background_is_the_usual_state(bout, weight):
    beliefs = torch.tensor([0.001] * 20 + [0.999] * bout).repeat(2)
    beliefs = torch.cat([beliefs, torch.full((400,), 0.001)])
    (targets,), _ = from_posteriors(TimelineHead(1, 1, 20.0), [tapped(beliefs, 40, bout + 60)], 1.0, 0.5)
    assert targets.taught[-200, 0].item() == pytest.approx(weight, abs=0.02)


def test_logged_activities_that_look_alike_keep_their_bouts():
    """Neither is believed as much as one half, though the background is far less likely than both."""
    beliefs = torch.tensor([0.998, 0.001, 0.001]).repeat(500, 1)
    beliefs[100:200], beliefs[300:400] = torch.tensor([0.2, 0.42, 0.38]), torch.tensor([0.2, 0.38, 0.42])
    labels, observed = TimelineLabels(log=torch.tensor([[0, 1]])), torch.ones(500, dtype=torch.bool)
    window = Seen(beliefs.logit()[None], observed, labels, None, True, 0.0)
    (targets,), _ = from_posteriors(TimelineHead(1, 2, 50.0), [window], 1.0, 0.9)
    assert targets.taught[110:190, 1].min() > 0.5
    assert targets.taught[310:390, 2].min() > 0.5


@pytest.mark.parametrize(
    ("at_the_tap", "progress", "taught"), [(0.995, 0.3, False), (0.995, 0.7, True), (0.85, 0.3, True)]
)
def test_what_is_far_less_plain_than_the_taps_is_not_taught_at_first(at_the_tap, progress, taught):
    beliefs = torch.tensor([0.01] * 200 + [0.7] * 100 + [at_the_tap] * 100 + [0.01] * 200)
    (targets,), _ = from_posteriors(TimelineHead(1, 1, 100.0), [tapped(beliefs, 350)], 1.0, progress)
    assert targets.taught[310:390, 1].min() > 0.9
    assert (targets.taught[250, 1] > 0.5) == taught
