"""Self-similarity and the counter with no learning, on waves whose period is known."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_wsar.fit import count_by_similarity, self_similarity
from torch_wsar.fit.periods import middle_laps
from torch_wsar.nn.counter_evidence import LIKENESS, LOG_PERIOD

RATE = 25


def wave(repetitions, period, rest=4.0):
    time = torch.arange(-rest, repetitions * period + rest, 1 / RATE)
    phase, inside = 2 * math.pi * time / period, (time >= 0) & (time < repetitions * period)
    x = torch.stack([1 - phase.cos(), phase.sin(), (2 * phase).sin()], 1) * inside[:, None]
    return x + 0.1 * torch.randn(len(x), 3)


@pytest.mark.parametrize(("repetitions", "period"), [(4, 4.0), (12, 2.0), (30, 0.8)])
def test_the_baseline_counts_a_wave(repetitions, period):
    x = wave(repetitions, period)
    x[200:203] = torch.nan
    assert abs(count_by_similarity(x, RATE) - repetitions) <= 1


def test_the_baseline_finds_nothing_in_stillness_and_refuses_bad_input():
    assert count_by_similarity(torch.zeros(300, 3), RATE) == count_by_similarity(torch.ones(3, 1), RATE) == 0
    with pytest.raises(ValueError, match=r"must be \[samples, channels\]"):
        count_by_similarity(torch.zeros(1, 300, 3), RATE)
    with pytest.raises(ValueError, match="shortest < longest"):
        count_by_similarity(torch.zeros(300, 3), RATE, 3, 2)


def test_similarity_finds_the_period_and_the_set():
    best = self_similarity(wave(8, 2.0)[None], 3)[0, :, 0]
    assert best[0, LOG_PERIOD].exp() == pytest.approx(2 * RATE / 3, rel=0.05)
    assert best[50:150, LIKENESS].min() > 0.9 > 0.6 > best[:15, LIKENESS].mean()


def test_similarity_ignores_padding_and_takes_any_length():
    x, lengths = wave(8, 2.0).repeat(3, 1, 1), torch.tensor([600, 301, 1])
    x[1, 301:] = torch.nan
    together = self_similarity(x, 3, lengths)
    assert together.isfinite().all()
    assert_close(together[1, :101], self_similarity(x[1:2, :301], 3)[0])
    with pytest.raises(ValueError, match="lengths must be 3 numbers from 1 to 600"):
        self_similarity(x, 3, torch.tensor([601, 5, 5]))


@pytest.mark.parametrize("period", [12, 31])
def test_middle_laps_take_out_tempo_and_rest(period):
    phase = 2 * np.pi * np.arange(-40, 12 * period).clip(0) / period
    laps = middle_laps(np.stack([np.sin(phase), np.cos(phase)], 1), rate=10, laps=4, frames=6)
    steps = np.diff(np.unwrap(np.arctan2(*laps.T)))
    np.testing.assert_allclose(steps, np.full(23, np.pi / 3), atol=0.05)
    assert middle_laps(np.ones((3, 2)), 10, 4, 6).shape == (24, 2)
