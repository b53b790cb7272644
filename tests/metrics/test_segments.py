"""Scores of segments, on cases that were worked out by hand."""

import pytest
import torch

from torch_wsar.metrics import EditScore, SegmentalF1, SegmentMAP

TRUE = torch.tensor([[0.0, 10, 0], [10, 20, 1], [30, 40, 0]])
# Intersections over union: 0.3 and 0.6 with the first, the wrong class, and 0.2 with the last.
FOUND = torch.tensor([[0.0, 3, 0], [4, 10, 0], [10, 20, 0], [38, 40, 0]])
NONE = torch.zeros(0, 3)


@pytest.mark.parametrize(("overlap", "matched"), [(0.1, 2), (0.25, 1), (0.5, 1), (0.75, 0)])
def test_segmental_f1(overlap, matched):
    metric = SegmentalF1(overlap)
    assert metric(FOUND, TRUE) == pytest.approx(2 * matched / 7)
    metric.update(NONE, TRUE)
    metric.update(TRUE, TRUE)
    assert metric.compute() == pytest.approx(2 * (matched + 3) / 16)


def test_edit_score():
    metric = EditScore()
    assert metric(FOUND.flip(0), TRUE) == 0.5  # 0000 becomes 010 by a change and a deletion.
    metric.update(NONE, TRUE)
    metric.update(NONE, NONE)
    assert metric.compute() == pytest.approx(1.5 / 3)


def test_mean_average_precision():
    confidence = torch.tensor([0.6, 0.8, 0.9, 0.7])
    # By confidence, class 0 has a miss, a hit, a hit at 0.1 only, and a repeat. Class 1 has nothing.
    loose, strict = (2 / 3 + 2 / 3) / 2 / 2, (1 / 2) / 2 / 2
    assert SegmentMAP([0.1])(FOUND, confidence, TRUE) == pytest.approx(loose)
    assert SegmentMAP([0.1, 0.5])(FOUND, confidence, TRUE) == pytest.approx((loose + strict) / 2)
    metric = SegmentMAP([0.5])
    metric.update(TRUE, torch.full((3,), 0.5), TRUE)
    metric.update(TRUE[1:2], torch.ones(1), NONE)  # The same times in another recording match nothing.
    assert metric.compute() == pytest.approx((1 + 1 / 2) / 2)
