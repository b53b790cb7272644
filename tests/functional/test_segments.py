import math

import pytest
import torch
from torch.distributions import Exponential, Gamma, Normal, StudentT, Uniform
from torch.testing import assert_close

from tests.functional import cases
from tests.functional.test_chains import random
from torch_wsar import functional as F


def test_segments_of_one_frame_are_a_chain():
    emissions, transitions = random(2, 30, 3), random(3, 3)
    assert_close(
        F.segment_log_partition(emissions, transitions, torch.zeros(3, 1)),
        F.chain_log_partition(emissions, transitions),
    )


@pytest.mark.parametrize("longest", [7, 8, 21, 90])
def test_long_tables_match_portable_path(longest):
    emissions = (20 * random(2, 70, 3)).masked_fill(torch.rand(2, 70, 3) < 0.02, -math.inf)
    scores = [score.requires_grad_() for score in (emissions, random(3, 3), 20 * random(3, longest))]
    answers = [F.segment_log_partition(*scores, backend=backend) for backend in ("auto", "portable")]
    assert_close(
        *((value, *torch.autograd.grad(value.sum(), scores)) for value in answers), rtol=1e-9, atol=1e-9
    )
    structure = F.Segments(*scores)
    best, drawn = structure.best_segmentation(), structure.sample_segmentations(20)
    for labels, starts in zip(drawn.labels, drawn.starts, strict=True):
        assert (
            structure.log_prob(labels, starts) <= structure.log_prob(best.labels, best.starts) + 1e-9
        ).all()


def test_a_tail_is_a_table_that_goes_on():
    emissions, transitions, durations, tail = random(2, 60, 2), random(2, 2), random(2, 5), 1 + random(2)
    table = torch.cat([durations, durations[:, -1:] + tail[:, None] * torch.arange(1, 56)], 1)
    short = F.Segments(emissions, transitions, durations, tail=tail)
    long = F.Segments(emissions, transitions, table)
    assert_close(short.posterior(), long.posterior())
    assert_close(short.best_segmentation(), long.best_segmentation())


@pytest.mark.parametrize("case", [cases.Timestamps(), cases.SpuriousTimestamps()], ids=repr)
def test_boundaries_matches_and_joint_map(case):
    scores = case.scores(1, 5)
    labellings, structure = list(case.enumerate(0, **case.sequence(scores, 0, 5))), case.build(**scores)
    chances = torch.stack([one.score for one in labellings]).softmax(0)
    starts, ends, matches = torch.zeros(3, 5, 2, dtype=torch.float64)
    for one, chance in zip(labellings, chances, strict=True):
        for label, first, last in one.extra[0]:
            starts[first, label] += chance
            ends[last, label] += chance
        matches[one.extra[1], (1, 0)] += chance  # The two start reports are given latest first.
    posterior, best, top = structure.posterior(), structure.best_segmentation(), labellings[chances.argmax()]
    assert_close(
        (posterior.starts[0], posterior.ends[0], structure.match_marginals()[0][0].T), (starts, ends, matches)
    )
    assert best.starts[0].nonzero()[:, 0].tolist() == [first for _, first, _ in top.extra[0]]
    assert [own[0].tolist() for own in best.matches] == [list(top.extra[1][::-1]), list(top.extra[2])]
    same = sum(
        chance for one, chance in zip(labellings, chances, strict=True) if one.extra[0] == top.extra[0]
    )
    assert_close(structure.log_prob(best.labels, best.starts)[0].exp(), same)
    drawn = structure.sample_segmentations(5000).matches[0][:, 0, 0]
    assert_close(drawn.bincount(minlength=5).double() / 5000, matches[:, 0], rtol=0, atol=0.025)


@pytest.mark.parametrize(
    "noise", [Normal(0.0, 1.0), StudentT(3.0), Exponential(1.0), Uniform(-2.0, 1.0), Gamma(2.0, 1.0)], ids=str
)
def test_a_band_is_a_truncated_density(noise):
    scores = (random(2, 80, 2), random(2, 2), random(2, 12))
    times = 1.7e9 + 2 + 70 * torch.rand(2, 9).double()
    frame_times, prob = 1.7e9 + torch.arange(80).double().expand(2, -1), torch.tensor([0.3, 0.9])
    reports = [
        F.Reports(times, noise, prob, max_offset=6.0),
        F.Reports(times[:, :3] + 2, noise, prob, "end", max_offset=6.0),
    ]
    banded = F.timestamp_log_partition(*scores, frame_times, reports)
    assert banded.isfinite().all()
    assert_close(banded, F.timestamp_log_partition(*scores, frame_times, reports, backend="portable"))
    if isinstance(noise, Uniform):
        assert_close(
            banded,
            F.timestamp_log_partition(
                *scores, frame_times, [F.Reports(own.times, noise, prob, own.anchor) for own in reports]
            ),
        )


def test_no_reports_and_impossible_reports():
    scores, frame_times = (random(1, 6, 2), random(2, 2), random(2, 3)), torch.arange(6.0)[None]

    def value(times, prob):
        return F.timestamp_log_partition(
            *scores, frame_times, [F.Reports(torch.tensor([times]), Exponential(1.0), torch.tensor(prob))]
        )

    assert_close(value([], [0.0, 0.0]), F.segment_log_partition(*scores))
    assert_close(F.timestamp_log_partition(*scores, frame_times, []), F.segment_log_partition(*scores))
    assert value([], [1.0, 1.0]) == value([-1.0], [0.5, 0.5]) == value([9.0] * 7, [0.5, 0.5]) == -math.inf
    with pytest.raises(ValueError, match=r"reports\[0\].times"):
        value([math.nan], [0.5, 0.5])
    with pytest.raises(ValueError, match=r"reports\[0\].prob"):
        value([1.0], [0.5, 1.5])


def test_too_many_match_states_are_refused():
    reports = [F.Reports(2000 * torch.rand(1, 500), Normal(0.0, 1.0), torch.ones(2) / 2)] * 3
    with pytest.raises(MemoryError, match="max_offset"):
        F.timestamp_log_partition(
            random(1, 2000, 2), random(2, 2), random(2, 3), torch.arange(2000.0)[None], reports
        )
