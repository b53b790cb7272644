"""The counter against every path through its rings, and untrained on awkward sets."""

import math
from collections import defaultdict

import pytest
import torch
from torch.testing import assert_close

from tests.functional import enumeration
from torch_wsar import functional as F
from torch_wsar.fit import self_similarity
from torch_wsar.nn import CycleCounter
from torch_wsar.nn.counter_rings import HALVED, RESTS

STATES, RATE, STRIDE = 4, 25, 3


def shaken():
    head = CycleCounter(3, 2, STATES).double()
    with torch.no_grad():
        for parameter in head.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    similarity = torch.rand(2, 8, 3, 3 + STATES, dtype=torch.float64)
    similarity[..., 1] = torch.tensor([2.0, 2.5, 3.0])
    return head, torch.randn(2, 8, 3, dtype=torch.float64), similarity


def laps_of(path):
    """A lap is a step across the middle of the cycle, or of each half in the ring that counts halves."""
    phases = [state % (STATES + RESTS) for state in path]
    crossings = {(0, 1), (2, 3)} if path[0] // (STATES + RESTS) == HALVED else {(1, 2)}
    return sum(step in crossings for step in zip(phases, phases[1:], strict=False))  # noqa: RUF007


def test_laps_and_labels_against_enumeration():
    head, features, similarity = shaken()
    scores, labels = head.scores(features, similarity)[:1], torch.tensor([1])
    chain, by_laps = head._chain(head.rings(scores), labels), defaultdict(list)
    emissions, edges = chain["emissions"][0][:, chain["columns"]], chain["edges"].tolist()
    for walk in enumeration.walks(
        emissions, edges, chain["transitions"][0], chain["initial"][0], chain["final"].double()
    ):
        by_laps[laps_of(walk.states)].append(walk.score)
    laps = torch.stack([torch.stack(by_laps[n]).logsumexp(0) for n in range(len(by_laps))]).softmax(0)
    assert_close(head.lap_log_probs(scores, labels, len(laps) - 1)[0].exp(), laps)
    slips, named = head.slips().exp(), head.class_scores(scores)[0, 1]
    for count in range(5):
        chance = sum(laps[n] * slips[2 + count - n] for n in range(len(laps)) if abs(count - n) <= 2)
        assert_close(head.score_labels(scores, labels, None, torch.tensor([count]))[0], named + chance.log())


def test_the_counts_gradient_against_finite_differences():
    head, features, similarity = shaken()
    labels, lengths, counts = torch.tensor([0, 1]), torch.tensor([8, 6]), torch.tensor([2, 1])

    def count_given_class(x):
        return head(x, similarity, labels, lengths, counts) - head(x, similarity, labels, lengths)

    assert torch.autograd.gradcheck(count_given_class, features.requires_grad_(), fast_mode=True)


def test_padding_changes_nothing():
    head, features, similarity = shaken()
    features[1, 5:], similarity[1, 5:] = torch.nan, torch.nan
    labels, counts = torch.tensor([0, 1]), torch.tensor([-1, 1])
    together = head(features, similarity, labels, torch.tensor([8, 5]), counts)
    assert_close(together[1:], head(features[1:, :5], similarity[1:, :5], labels[1:], None, counts[1:]))
    together.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())


def test_slips_weigh_each_count_and_the_posterior_keeps_the_gradient():
    ring = (torch.randn(1, 9, 2, dtype=torch.float64, requires_grad=True), F.cycle_edges(2), torch.randn(4))
    counted, slips = torch.tensor([False, False, True, False]), torch.tensor([-1.0, 0.0, -3.0]).double()
    by_count = F.repetition_log_partition(*ring, counted, 6)[0]
    structure = F.Repetitions(*ring, counted, torch.tensor([2]), slips=slips)
    wanted, found = (by_count[1:4] + slips).logsumexp(0), structure.posterior().log_partition[0]
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(value, ring[0]) for value in (found, wanted)))
    with pytest.raises(ValueError, match=r"slips has shape \[2\]"):
        F.Repetitions(*ring, counted, torch.tensor([2]), slips=slips[:2])


def laps(count, seconds=2.0):
    phase = 2 * math.pi * torch.arange(round(count * seconds * RATE)) / (seconds * RATE)
    return torch.stack([1 - phase.cos(), phase.sin(), 0.5 * (2 * phase).sin()], 1)


def still(seconds):
    return torch.zeros(round(seconds * RATE), 3)


def lively(seconds):
    """Larger than the set, as when someone walks to the bar and picks it up."""
    return 10 * torch.nn.functional.avg_pool1d(torch.randn(3, round(seconds * RATE) + 11), 12, 1).T


@pytest.mark.parametrize(
    ("parts", "count"),
    [
        (lambda: [lively(8), laps(15), lively(8)], pytest.approx(15, abs=1)),
        (lambda: [still(3), laps(5), still(6), laps(4), still(3)], 9),
        (lambda: [still(5), laps(2), still(5)], 2),
        (lambda: [still(3), laps(4, 1.8), laps(3, 2.1), laps(3, 2.6), still(3)], 10),
        (lambda: [laps(40, 0.8)], 40),
    ],
    ids=["lively rest", "a pause", "two", "tiring", "fast with no rest"],
)
def test_an_untrained_counter_counts(parts, count):
    x, head = torch.cat(parts())[None], CycleCounter(1, 1)
    similarity = self_similarity(x + 0.05 * torch.randn_like(x), STRIDE)
    scores = head.scores(torch.zeros(1, similarity.shape[1], 1), similarity)
    (found,) = head.repeats(head.structure(scores).best_path())
    assert len(found.repetitions) == count
    assert max(last - first for first, last in found.repetitions) * STRIDE / RATE < 3.5


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match="must be even"):
        CycleCounter(3, 2, 5)
    with pytest.raises(ValueError, match="similarity has shape"):
        CycleCounter(3, 2).scores(torch.zeros(1, 9, 3), torch.zeros(1, 9, 3, 7))
