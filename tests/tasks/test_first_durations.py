"""The first durations, where bouts differ greatly in length."""

import numpy as np
import pytest
import torch

from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.nn import NormalNoise, Reporter, TimelineHead, TimelineLabels
from torch_wsar.tasks.core.schema import measure_schema
from torch_wsar.tasks.timeline.measuring import measure_timeline, naive_bouts, usual_evidence
from torch_wsar.tasks.timeline.refreshing import Seen, from_posteriors, hints_of

NAPS_AND_NIGHTS = [10, 10, 500, 10] * 5


def measured(labels, seconds):
    values = np.random.default_rng(0).normal(size=(seconds, 1)).astype(np.float32)
    recording = Recording(np.arange(float(seconds)), values, ["a"], "day")
    corpus = Corpus("mixed", {"day": recording}, {"day": "day"}, labels)
    return measure_timeline(corpus, measure_schema(corpus, corpus.names))


def diary(lengths, exact=False):
    labels = []
    for i, length in enumerate(lengths):
        start, end = 1000.0 * i + 100, 1000.0 * i + 100 + length
        if exact:
            labels.append(Label("day", ("lying",), start, end, "exact"))
        else:
            labels.append(Label("day", ("lying",), start, start, "start"))
            labels.append(Label("day", ("lying",), end, end, "end"))
    return measured(labels, 1000 * len(lengths))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("lengths", "first"),
    [([20, 30, 40] * 5, 30), (NAPS_AND_NIGHTS, 250), ([10] * 19 + [800], 10), ([40], 40)],
    ids=["alike", "naps and nights", "two bouts joined", "one"],
)
def test_long_bouts_count_by_their_time_unless_they_are_very_few(lengths, first, exact):
    assert diary(lengths, exact)["durations"] == pytest.approx([first])


def test_the_frames_the_first_noise_and_the_evidence_still_suit_the_short_bouts():
    mixed, short = diary(NAPS_AND_NIGHTS), diary([10] * 20)
    assert (mixed["frame_rate"], mixed["noise"]) == (short["frame_rate"], short["noise"])
    assert usual_evidence(mixed, 0.1) == usual_evidence(short, 0.1) == pytest.approx(0.1)


def test_a_reported_night_is_taught_whole_among_naps():
    starts, active = 600.0 * torch.arange(4) + 50, torch.full((2400,), -4.0)
    ends = starts + torch.tensor(NAPS_AND_NIGHTS[:4])
    for first, last in zip(starts.long(), ends.long(), strict=True):
        active[first:last] = 4.0
    labels = TimelineLabels(reports=[{"start": starts[None], "end": ends[None]}])
    window = Seen(torch.stack([-active, active], 1)[None], torch.ones(2400).bool(), labels, None, False, 0.0)
    start, end = (Reporter(NormalNoise(2.0, learn_bias=False), prob=0.8) for _ in range(2))
    head = TimelineHead(1, 1, diary(NAPS_AND_NIGHTS)["durations"], start, end)
    assert hints_of(head, window, 1.0).nansum(0)[0, 1300:1700, 1].min() > 0.8
    (targets,), _ = from_posteriors(head, [window], 1.0, 0.5)
    assert targets.taught[1300:1700, 1].min() > 0.9


def tapped(times):
    """Ten days of 1,000 s, end to end. The durations are given as multiples of the shortest."""
    labels = [
        Label("day", (name,), 1000.0 * day + time, 1000.0 * day + time, "during")
        for day in range(10)
        for name, own in times.items()
        for time in own
    ]
    settings = measured(labels, 10_000)
    durations = np.array(settings["durations"])
    assert naive_bouts(settings) == [2 * durations.min()] * len(times)
    return dict(zip(sorted(times), durations / durations.min(), strict=True))


@pytest.mark.parametrize(("spacing", "longer"), [(200, 1.0), (180, 1.0), (150, 4.0), (10, 4.0)])
def test_an_activity_with_room_on_both_sides_of_its_taps_starts_out_longer(spacing, longer):
    sitting = [300 + spacing * (i - 1.5) for i in range(4)]
    assert tapped({"lying": [800], "sitting": sitting}) == pytest.approx({"lying": longer, "sitting": 1.0})


def test_a_long_break_does_not_lengthen_the_activities_beside_it():
    found = tapped({"first": [100], "middle": [120, 140], "last": [160]})
    assert found == pytest.approx(dict.fromkeys(found, 1.0))


@pytest.mark.parametrize("rare", [[600], [50, 800]])
def test_a_tap_or_two_with_room_may_be_chance(rare):
    times = [("rare", time) for time in rare] + [("usual", time) for time in range(100, 300, 40)]
    labels = [Label("day", (name,), float(time), float(time), "during") for name, time in times]
    assert len(set(measured(labels, 1000)["durations"])) == 1
