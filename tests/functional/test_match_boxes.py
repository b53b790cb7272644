"""Match states are left out only where they have no mass."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.distributions import Cauchy, Laplace, Normal
from torch.testing import assert_close

from tests.functional.test_chains import random
from torch_wsar import functional as F
from torch_wsar.kernels import segments
from torch_wsar.kernels.boxes import Reach, find_boxes

FRAMES, REPORTS = 150, 28


@pytest.mark.parametrize("slack", [1.0, 4.0, math.inf])
def test_boxes_hold_every_matching_within_the_slack(slack):
    rng, frames, reports, seen = np.random.default_rng(0), 8, 3, 0
    reach = Reach(np.array([frames]), np.array([0, reports]), np.zeros((1, 1, frames), int), np.array([[3]]))
    for _ in range(60):
        match = -np.abs(np.arange(frames)[:, None] - np.sort(rng.uniform(0, frames, reports)))
        match = np.where(rng.random(match.shape) < 0.3, -np.inf, match + rng.normal(size=match.shape))
        boxes, peak = find_boxes(match[None], reach, np.array([slack])), match.max(0).sum()
        assert boxes.peaks[0] == pytest.approx(peak)
        for chosen in itertools.combinations(range(frames), reports):
            if match[chosen, range(reports)].sum() > peak - slack:
                seen += 1
                assert boxes.cells[0] > 0
                assert (boxes.low[0, 0] <= np.searchsorted(chosen, range(frames))).all()
                assert (boxes.high[0, 0] >= np.searchsorted(chosen, range(frames), "right")).all()
    assert seen > 20


@pytest.fixture
def cells(monkeypatch):
    """Of the latest run of the kernel, for each sequence."""
    latest, expect = [], segments.expect

    def spy(first, last, scores, model, reach, boxes, *out):
        latest[:] = boxes.cells
        expect(first, last, scores, model, reach, boxes, *out)

    monkeypatch.setattr(segments, "expect", spy)
    return latest


def agree(scores, reports, dtype=torch.float64, **options):
    """The portable path keeps every match state."""
    answers = []
    for backend, own in (("auto", dtype), ("portable", torch.float64)):
        leaves = [score.to(own).requires_grad_() for score in scores]
        frame_times = torch.arange(float(FRAMES)).expand(len(scores[0]), -1)
        value = F.timestamp_log_partition(*leaves, frame_times, reports, backend=backend, **options)
        answers.append([part.double() for part in (value, *torch.autograd.grad(value.sum(), leaves))])
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    assert answers[0][0].isfinite().all()
    assert_close(*answers, rtol=tolerance, atol=tolerance)


def evenly(batch, first=2.0, last=FRAMES - 3.0):
    return torch.linspace(first, last, REPORTS).double() + 0.3 * random(batch, REPORTS)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [Normal(0.0, 1.0), Laplace(0.0, 0.3)], ids=str)
def test_far_matchings_are_left_out_and_nothing_changes(cells, noise, dtype):
    scores, prob = (random(2, FRAMES, 2), random(2, 2), random(2, 6)), torch.tensor([0.3, 0.9])
    reports = [F.Reports(evenly(2), noise, prob, counts=torch.tensor([REPORTS, 24]))]
    agree(scores, reports, dtype, lengths=torch.tensor([FRAMES, 130]))
    assert cells[0] < 0.8 * FRAMES * REPORTS


def test_two_types_are_narrowed_together(cells):
    scores, prob = (random(1, FRAMES, 2), random(2, 2), random(2, 4)), torch.tensor([0.3, 0.9])
    reports = [
        F.Reports(evenly(1)[:, ::3], Normal(0.0, 1.0), prob),
        F.Reports(evenly(1)[:, 1::3], Normal(0.0, 1.0), prob.flip(0), "end"),
    ]
    agree(scores, reports)
    assert cells[0] < 0.5 * FRAMES * 11 * 10


@pytest.mark.parametrize("anchor", ["start", "end"])
@pytest.mark.parametrize("cost", [600.0, math.inf])
def test_far_matchings_stay_when_the_signal_insists(anchor, cost):
    """The reports are 30 sigma and more from the only frames at which a boundary is cheap."""
    boundaries = torch.zeros(FRAMES, 2, dtype=torch.float64)
    boundaries[40:100] = -cost
    reports = [F.Reports(evenly(1, 30.0, 110.0), Normal(0.0, 1.0), torch.tensor([0.5, 0.5]), anchor)]
    scores = random(1, FRAMES, 2), random(2, 2), random(2, 3)
    agree(scores, reports, torch.float32, tail=torch.zeros(2), **{f"{anchor}_scores": boundaries})


def test_a_long_recording_needs_no_max_offset_unless_its_noise_has_heavy_tails(monkeypatch):
    monkeypatch.setenv("WSAR_MEMORY_LIMIT_GB", "0.1")
    scores = torch.randn(1, 5000, 2), torch.randn(2, 2), torch.randn(2, 20)
    frame_times = torch.arange(5000.0)[None]

    def value(noise, max_offset=None):
        reports = F.Reports(frame_times[:, 10::20], noise, torch.tensor([0.2, 0.4]), max_offset=max_offset)
        return F.timestamp_log_partition(*scores, frame_times, [reports])

    assert_close(value(Normal(0.0, 3.0)), value(Normal(0.0, 3.0), 40.0))
    with pytest.raises(MemoryError, match="max_offset"):
        value(Cauchy(0.0, 30.0))
