import itertools
import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torch_wsar import nn
from torch_wsar.data import synthetic
from torch_wsar.nn.hmm import find_repeats
from torch_wsar.nn.pooling import pool


@pytest.mark.parametrize(("order", "covariance"), [(0, "diagonal"), (0, "full"), (2, "full")])
def test_gaussian_scores_are_densities(order, covariance):
    emissions = nn.AutoregressiveEmissions(2, 3, order, covariance).double()
    for parameter in emissions.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    x = torch.randn(1, 6, 3).double()
    means = (
        torch.cat([torch.ones(1).double(), x[0, 5 - order : 5].flip(0).flatten()]) @ emissions.coefficients
    )
    assert_close(emissions(x)[0, 5], MultivariateNormal(means, emissions.covariances).log_prob(x[0, 5]))
    assert (emissions(x)[0, :order] == 0).all()


def test_categorical_hmm_sums_to_one():
    model = nn.RestCycleRest(nn.CategoricalEmissions(4, 2))
    assert model(torch.tensor(list(itertools.product((0, 1), repeat=5)))).exp().sum().item() == pytest.approx(
        1, abs=1e-5
    )


def test_forbidden_edges_survive_training():
    model = nn.RestCycleRest(nn.GaussianEmissions(6, 2))
    optimiser, x = torch.optim.AdamW(model.parameters(), 0.5), torch.randn(2, 30, 2)
    for _ in range(10):
        optimiser.zero_grad()
        (-model(x).sum()).backward()
        optimiser.step()
    assert torch.equal(model.transitions().isfinite(), nn.block_topology(4).transitions > 0)


def test_a_causal_encoder_ignores_the_future():
    encoder, x = nn.ConvEncoder(2, causal=True).eval(), torch.randn(1, 80, 2)
    assert_close(encoder(x)[:, :50], encoder(x[:, :50]))


def test_repeats_round_a_partial_lap():
    phases = torch.tensor([-1, 3, 0, 1, 2, 3, 0, 0, 1, 2, -1])
    assert find_repeats(phases, 4) == (1, 10, [(2, 6), (6, 10)])
    assert find_repeats(phases[:9], 4).repetitions == [(2, 6)]


def test_rest_cycle_rest_locates_and_counts():
    model = nn.RestCycleRest(nn.GaussianEmissions(6, 1))
    path = torch.tensor([0] * 7 + [1, 1, 2, 3, 4] * 3 + [5] * 4)
    model.emissions.assign(10 * torch.arange(6.0).view(6, 1, 1), torch.ones(6, 1, 1))
    x = model.emissions.sample(path[None])
    assert model.repeats(x) == [(7, 22, [(7, 12), (12, 17), (17, 22)])]
    assert model.repetition_log_probs(x, 6).exp()[0, 3] > 0.999


def test_mixture_labels_sum_to_one_and_a_workout_decodes():
    head, x = nn.CyclicMixture(3, 2, 2), torch.randn(1, 8, 3)
    joint = torch.stack(
        [
            head.log_likelihood(x, torch.tensor([c]), None, torch.tensor([n]))
            for c in range(2)
            for n in range(5)
        ]
    )
    assert_close(joint.view(2, 5).logsumexp(1), head(x)[0])
    assert_close(
        joint[:5, 0] - head(x)[0, 0], head.repetition_log_probs(head.emissions(x), torch.tensor([0]), 4)[0]
    )
    path = torch.tensor([4] * 3 + [0, 1] * 4 + [4] * 3 + [2, 3] * 5 + [4])
    assert torch.equal(head.workout(9.0 * torch.nn.functional.one_hot(path)[None]).best_path()[0], path)


@pytest.mark.parametrize(
    "head",
    [nn.BagHead(3, 2, rule) for rule in ("softmax", "presence", "majority")]
    + [nn.AttentionBagHead(3, 2), nn.AttentionBagHead(3, 2, True, 2.0)],
)
def test_bag_labels_sum_to_one(head):
    x = torch.randn(2, 9, 3)
    assert_close(sum(head(x, torch.full((2, 2), label)).exp() for label in (0, 1)), torch.ones(2, 2))


def test_a_proportion_sets_the_count():
    head = nn.BagHead(1)
    frames = head.frame_probabilities(torch.zeros(1, 100, 1), torch.ones(1, 1), None, torch.tensor([[0.2]]))
    assert frames.mean().item() == pytest.approx(0.2, abs=0.06)


def test_nested_segments_match_enumeration():
    """Every set of event frames is scored directly from the description of the model."""
    head, frames = nn.NestedSegments(2, nn.FreeDurations(2), cap=2).double(), 7
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter)
    scores, table, logs = torch.randn(1, frames, 2).double(), head.durations(), []
    sets = [events for size in (1, 2, 3, 4) for events in itertools.combinations(range(1, 5), size)]
    for events in sets:
        bouts = np.split(events, np.flatnonzero(np.diff(events) > 2) + 1)
        total = scores[0, events, 0].sum() + sum(head.cardinality[min(len(bout), 3) - 1] for bout in bouts)
        logs.append(
            total
            + sum(
                table[b - a - 1] + scores[0, a:b, 1].sum()
                for bout in bouts
                for a, b in itertools.pairwise(bout)
            )
        )
    times = torch.arange(frames).double()[None]
    for events, expected in zip(sets, logs, strict=True):
        structure = head.structure(scores, times, {"event": times[:, events]}, exact=1.0)
        path = torch.full((1, frames), -1)
        path[0, 0] = 0  # The recording begins outside a bout.
        assert (structure.log_partition() + structure.log_prob(path)).item() == pytest.approx(
            expected.item(), abs=1e-4
        )


def test_durations_follow_the_clock_across_missing_frames():
    head = nn.SemiCRF(1, nn.QuadraticDurations(12))
    head.durations.weights.data, head.linear.weight.data = torch.tensor([1.0, -0.5]), torch.ones(1, 1)
    x, kept = torch.randn(1, 12, 1), torch.tensor([0, 1, 2, 7, 8, 11])
    grid = nn.on_grid(x[:, kept], 1.7e9 + 5.0 * kept[None].double(), 5.0)
    assert torch.equal(grid.ticks[0], kept)
    scores = head.scores(grid.features, grid.lengths, grid.observed)
    structure = head.structure(scores, allowed=grid.observed)
    off, on = (
        structure.log_prob(((torch.arange(12) >= 2) & (torch.arange(12) < end)).long()[None])
        for end in (0, 8)
    )
    assert_close((on - off)[0], x[0, [2, 7], 0].sum() + head.durations()[5] + head.entry[0])
    assert structure.posterior().starts[0, 3:7].sum() == 0


def _reported(rng, noise, missed):
    """Spans that the signal marks plainly, whose starts are reported with noise."""
    on = np.concatenate(
        [np.r_[np.zeros(rng.integers(25, 40)), np.ones(rng.integers(8, 15))] for _ in range(300)]
        + [np.zeros(30)]
    )
    starts = np.flatnonzero(np.diff(on) > 0) + 1.0
    times = (starts + noise(len(starts)))[rng.random(len(starts)) >= missed]
    return torch.tensor(2 * on - 1 + rng.normal(0, 0.3, len(on))).float()[None, :, None], torch.tensor(times)[
        None
    ]


@pytest.mark.parametrize(
    ("noise", "draw", "bias"),
    [
        (nn.NormalNoise(4.0), lambda rng, n: rng.normal(1.5, 2, n), 1.5),
        (nn.StudentNoise(4.0), lambda rng, n: -1 + 2 * rng.standard_t(3, n).clip(-9, 9), -1),
        (nn.ExponentialNoise(4.0, direction="early"), lambda rng, n: -rng.exponential(2, n), None),
    ],
)
def test_noise_and_miss_rate_are_recovered(noise, draw, bias):
    rng = np.random.default_rng(0)
    x, times = _reported(rng, lambda n: draw(rng, n), 0.25)
    head = nn.SemiCRF(1, nn.QuadraticDurations(16), nn.Reporter(noise, 0.5, max_offset=20.0))
    head.linear.weight.data += 1
    optimiser = torch.optim.Adam(head.parameters(), 0.1, betas=(0.8, 0.9))
    frame_times = torch.arange(x.shape[1]).double()[None]
    for step in range(90):
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 90)
        optimiser.zero_grad()
        (-head(x, frame_times, {"start": times}).sum() - head.log_prior()).backward()
        optimiser.step()
    assert noise.scale.item() == pytest.approx(2, abs=0.35)
    assert head.reporters["start"].prob.item() == pytest.approx(0.75, abs=0.07)
    assert bias is None or noise.bias.item() == pytest.approx(bias, abs=0.45)


def test_filter_augments_and_prunes():
    positive = torch.rand(400) < 0.1
    x = torch.stack([torch.randn(400), 6 * positive + torch.randn(400)], 1)
    encoder = nn.FilterAugmentation(2, [1]).fit(x, positive, recall=1.0)
    assert encoder.allowed(x)[positive].all()
    assert encoder.allowed(x).float().mean() < 0.2
    out = encoder(x[None])[0]
    assert_close(out.sum(1), x[:, 0])
    assert ((out[:, 0] != 0) == positive).float().mean() > 0.97


def test_poolings_skip_what_is_absent():
    bag = torch.tensor([[[1.0, -2.0], [4.0, -8.0], [math.nan, math.nan]]])
    present = torch.tensor([[True, True, False]])
    expected = {
        "mean": [2.5, -5],
        "geometric": [2, -4],
        "max": [4, -2],
        "minimax": [1, -8, 4, -2],
        "midpoint": [2.5, -5],
    }
    for method, values in expected.items():
        assert nn.Pooling(2, method)(bag, present)[0].tolist() == pytest.approx(values)
        assert not pool(bag, present & False, method).any()
    attention = nn.AttentionPooling(2)
    assert_close(attention(bag, present), attention(bag[:, :2]))


def test_simulators_have_the_thesis_shapes():
    rng = np.random.default_rng(0)
    flips, biased = synthetic.trick_coin(rng, 20_000)
    assert (flips[biased == 1].mean(), flips[biased == 0].mean()) == pytest.approx((0.9, 0.5), abs=0.02)
    x, inside = synthetic.embedded_sine(rng)
    assert np.std(x[:, 0] - np.sin(np.arange(1, len(x) + 1)) * inside) == pytest.approx(0.5, abs=0.1)
    assert np.bincount(synthetic.recurrent_shapes(rng)[1]).tolist() == [10] * 4


def test_frame_features_and_magnitudes():
    mean, std = torch.tensor([1.0, -2, 0.5, 3]), torch.tensor([2.0, 1, 4, 0.5])
    raw = torch.randn(1, 40, 3)
    extended = nn.Magnitudes([[0, 1, 2]], mean.tolist(), std.tolist())((raw - mean[:3]) / std[:3])
    torch.testing.assert_close(extended[..., 3] * 0.5 + 3, raw.norm(dim=2))
    for stride in (1, 4, 20):
        front = nn.FrameFeatures(3, stride)
        frames = front(raw)
        assert frames.shape == (1, 40 // stride, front.out_channels)
        torch.testing.assert_close(frames[..., :3], raw.view(1, -1, stride, 3).mean(2))


def test_attention_can_be_exclusive_and_smooth():
    features, chained = 3 * torch.randn(2, 30, 3), nn.BagHead(3, 2, exclusive=True)
    head = nn.AttentionBagHead(3, 2, exclusive=True, switch_cost=2.0)
    chained.linear.load_state_dict({name: value[:2] for name, value in head.linear.state_dict().items()})
    assert (head.scores(features)[..., :2].sigmoid().sum(2) < 1).all()
    assert_close(*(one.frame_probabilities(one.scores(features)) for one in (head, chained)))


def test_boundary_scores_count_once_for_each_stretch():
    plain, head = (nn.SemiCRF(3, nn.FreeDurations(4), boundaries=on) for on in (False, True))
    scores, frames = torch.randn(1, 7, 3), torch.tensor([[0, 1, 1, 1, 0, 1, 0]])
    gains = [
        one.score_frames(own, frames) - one.score_frames(own, 0 * frames)
        for one, own in ((head, scores), (plain, scores[..., :1]))
    ]
    assert_close(gains[0] - gains[1], scores[:, [1, 5], 1].sum(1) + scores[:, [3, 5], 2].sum(1))
