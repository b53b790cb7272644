"""What is taught of the bouts that nobody reported."""

import pytest
import torch

from torch_wsar.lightning.teaching import RULED_OUT, WHOLE
from torch_wsar.nn import NormalNoise, Reporter, TimelineHead, TimelineLabels
from torch_wsar.tasks.timeline.refreshing import Seen, from_hints, from_posteriors, hints_of
from torch_wsar.tasks.timeline.reports import with_hidden


def two_bouts(sureness, prob=0.8, **labels):
    """A head, and a window in which only the first of two bouts is reported."""
    start, end = (Reporter(NormalNoise(5.0, learn_bias=False), prob=prob) for _ in range(2))
    active = torch.full((1000,), -8.0)
    active[100:200] = active[600:700] = sureness
    diary = [{"start": torch.tensor([[100.0]]), "end": torch.tensor([[200.0]])}]
    scores, observed = torch.stack([-active, active], 1)[None], torch.ones(1000, dtype=torch.bool)
    window = Seen(scores, observed, TimelineLabels(reports=diary, **labels), None, False, 0.0)
    return TimelineHead(1, 1, 100.0, start, end), window


@pytest.mark.parametrize(("sureness", "found"), [(-0.5, False), (8.0, True)])
def test_far_from_its_reports_a_faint_activity_is_background_and_a_clear_one_teaches_little(sureness, found):
    head, window = two_bouts(sureness)
    (targets,), _ = from_posteriors(head, [window], 1.0, 0.5)
    assert targets.taught[110:190, 1].min() > 0.9
    assert targets.taught[300:500, 0].min() > 0.9
    assert (targets.taught[610:690, 0].mean() > 0.5) != found
    assert (targets.taught[610:690].sum(1).max() < 0.1) == found
    assert (head.reporters["start"].prob < 0.6) == found


def known_at(frame):
    weights = torch.zeros(1, 1000, 2)
    weights[0, frame, 0] = RULED_OUT
    return weights


@pytest.mark.parametrize(
    "labels",
    [
        {"taps": torch.tensor([[650.0]]), "tap_labels": torch.tensor([[0]])},
        {"frames": known_at(650)},
        {"log": torch.tensor([[0, 0]])},
    ],
)
def test_another_label_vouches_for_an_unreported_bout(labels):
    head, window = two_bouts(8.0, **labels)
    (targets,), _ = from_posteriors(head, [window], 1.0, 0.5)
    assert targets.taught[610:690, 1].min() > 0.9


@pytest.mark.parametrize(("bout", "weight"), [(100, 2 / 3 * 100 / 900), (400, 2 / 3 * 400 / 600)])
def test_an_unreported_bout_counts_for_more_the_more_time_is_reported(bout, weight):
    """With two fifths unreported, there is two thirds as much hidden time as reported time."""
    head, window = two_bouts(8.0)
    window.scores[0, 100 : 100 + bout] = torch.tensor([-8.0, 8.0])
    window.labels.reports[0]["end"].fill_(100 + bout)
    head.first_durations.fill_(bout)
    (targets,), _ = from_posteriors(head, [window], 1.0, 0.5)
    assert targets.taught[650].tolist() == pytest.approx([0, weight], abs=0.01)


def hinted(reported, **options):
    """The hints of a window whose first frames are a reported bout."""
    head, window = two_bouts(0.0, **options)
    hints = torch.full((3, 1, 1000, 2), torch.nan)
    active = (torch.arange(1000) < reported).float()
    hints[WHOLE, 0] = torch.stack([1 - active, active], 1)
    before = hints.clone()
    (found,) = with_hidden(head, [(hints, window.observed, window.labels)])
    torch.testing.assert_close(hints, before, equal_nan=True)  # They are kept for the next epoch.
    return found[WHOLE, 0]


@pytest.mark.parametrize(("reported", "hidden"), [(30, 20 / 970), (300, 200 / 700), (800, 0.9)])
def test_hints_allow_for_unreported_bouts_between_the_reports(reported, hidden):
    hints = hinted(reported)
    assert hints[0].tolist() == [0, 1]
    assert hints[-1].tolist() == pytest.approx([1 - hidden, hidden])


def test_nothing_is_hidden_where_none_can_be_missed_or_another_label_rules_it_out():
    frames = torch.zeros(1, 1000, 2)
    frames[0, 900:, 1] = RULED_OUT
    assert hinted(300, frames=frames)[899, 1] > 0
    for options in ({"frames": frames}, {"prob": 1.0}, {"log": torch.tensor([[0]])}):
        assert hinted(300, **options)[-1].tolist() == [1, 0]


def test_where_most_time_is_reported_a_gap_hardly_speaks_against_the_activity():
    head, window = two_bouts(0.0)
    window.labels.reports[0]["end"].fill_(900)
    head.log_durations.data.fill_(6.5)
    (targets,) = from_hints(head, [window], [hints_of(head, window, 1.0)])
    assert 0.8 * targets.taught[500, 1] < targets.taught[20, 1] < targets.taught[500, 1]
    assert targets.taught[20, 0] > targets.taught[20, 1]
