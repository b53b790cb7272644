"""The timeline against a list of all its paths, and its reporters against a simulator."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torch_wsar import nn
from torch_wsar.fit.timeline_em import TimelineEM

FRAMES, STEP, STAGES = 6, 0.5, 2
STATES = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
NAN = math.nan


def make_head(prob=0.7, **options):
    start, end = (nn.Reporter(nn.NormalNoise(scale, learn_bias=False), prob) for scale in (0.6, 0.9))
    head = nn.TimelineHead(3, 2, [1.5, 2.5], start, end, stages=STAGES, evidence=0.6, **options).double()
    for parameter in (head.linear.weight, head.log_durations, head.following_logits):
        parameter.data += 0.2 * torch.randn_like(parameter)
    head.set_thresholds(torch.tensor([10.0, 10.0]), torch.tensor([8.0, 4.0]))
    return head


def is_last(state):
    return state[0] == 0 or state[1] == STAGES - 1


def step_chance(head, before, after):
    (c, stage), (to, next_stage) = before, after
    leaving = (STAGES if c else 1) * STEP / head.log_durations[c].exp().item()
    if before == after:
        return 1 - leaving
    if c == to:
        return leaving * (next_stage == stage + 1)
    others = [math.exp(logit) * (k != c) for k, logit in enumerate(head.following_logits[c].tolist())]
    return leaving * others[to] / sum(others) * (is_last(before) and next_stage == 0)


def report_chance(reporter, boundaries, reports):
    """Summed over which boundaries made the reports, in order."""
    prob, scale = reporter.prob.item(), reporter.noise.scale.item()
    reports, total = sorted(time for time in reports if not math.isnan(time)), 0.0
    for makers in itertools.combinations(boundaries, len(reports)):
        errors = [(report - true) / scale for report, true in zip(reports, makers, strict=True)]
        density = math.prod(math.exp(-0.5 * error**2) / (scale * math.sqrt(2 * math.pi)) for error in errors)
        total += density * prob ** len(reports) * (1 - prob) ** (len(boundaries) - len(reports))
    return total


def follows_log(classes, labels):
    bouts = [(c, list(run)) for c, run in itertools.groupby(range(FRAMES), classes.__getitem__) if c]
    if [c - 1 for c, _ in bouts] != [item for item in labels.log[0].tolist() if item >= 0]:
        return False
    taps = [] if labels.log_times is None else labels.log_times[0].tolist()
    return all(
        math.isnan(tap) or STEP * run[0] - labels.tap_error <= tap < STEP * (run[-1] + 1) + labels.tap_error
        for (_, run), tap in zip(bouts, taps, strict=False)
    )


def label_weight(head, path, labels):
    classes, weight = [c for c, _ in path], 1.0
    if labels.named is not None:
        named = labels.named[0].tolist()
        weight *= all(flag < 0 or (a + 1 in classes) == flag for a, flag in enumerate(named))
    if labels.share is not None:
        filled = sum(c > 0 and named[c - 1] == 1 for c in classes) / FRAMES
        weight *= math.exp(-0.5 * ((filled - labels.share.item()) / 0.05) ** 2)
    if labels.frames is not None:
        weight *= math.exp(labels.frames[0, range(FRAMES), classes].sum())
    if labels.log is not None:
        weight *= follows_log(classes, labels)
    for a, kinds in enumerate(labels.reports or ()):
        before, after = [None, *path[:-1]], [*path[1:], None]
        boundaries = {
            "start": [STEP * t for t in range(FRAMES) if path[t] == (a + 1, 0) != before[t]],
            "end": [STEP * (t + 1) for t in range(FRAMES) if path[t] == (a + 1, STAGES - 1) != after[t]],
        }
        for kind, times in kinds.items():
            weight *= report_chance(head.reporters[kind], boundaries[kind], times[0].tolist())
    return weight


def enumerate_paths(head, scores, labels):
    """Each path's classes and weight."""
    chances = {pair: step_chance(head, *pair) for pair in itertools.product(STATES, repeat=2)}
    evidence = (scores[0] - torch.tensor([0.5, 0.4, 0.2]).logit()).tolist()
    shared = [head.bout_evidence * STEP / seconds for seconds in head.log_durations.exp().tolist()]
    counts = [max(head.evidence, min(share, 2.0)) for share in shared]
    for path in itertools.product(STATES, repeat=FRAMES):
        weight = math.prod(chances[pair] for pair in itertools.pairwise(path))
        if not weight or not (head.open_ends or (path[0][1] == 0 and is_last(path[-1]))):
            continue
        weight *= 0.5 if path[0][0] == 0 else 0.5 / (4 if head.open_ends else 2)
        weight *= math.exp(sum(counts[c] * evidence[t][c] for t, (c, _) in enumerate(path) if c))
        yield [c for c, _ in path], weight * label_weight(head, path, labels)


def times(*seconds):
    return torch.tensor([seconds], dtype=torch.float64)


DIARY = [{"start": times(1.7, NAN, 0.2), "end": times(1.4)}, {"start": times(), "end": times(2.6)}]
LABELS = {
    "none": nn.TimelineLabels(),
    "both named": nn.TimelineLabels(torch.tensor([[1, 1]])),
    "one named": nn.TimelineLabels(torch.tensor([[0, 1]])),
    "none named": nn.TimelineLabels(torch.tensor([[0, 0]])),
    "one unknown": nn.TimelineLabels(torch.tensor([[-1, 1]])),
    "share": nn.TimelineLabels(torch.tensor([[1, -1]]), torch.tensor([0.4], dtype=torch.float64)),
    "reports": nn.TimelineLabels(reports=DIARY),
    "starts alone": nn.TimelineLabels(reports=[{"start": times(1.0)}, {}]),
    "log": nn.TimelineLabels(log=torch.tensor([[1, 0, -1]])),
    "repeated log": nn.TimelineLabels(torch.tensor([[1, -1]]), log=torch.tensor([[0, 0]])),
    "empty log": nn.TimelineLabels(log=torch.zeros(1, 0, dtype=torch.long)),
    "tapped log": nn.TimelineLabels(log=torch.tensor([[0, 1]]), log_times=times(1.7, NAN), tap_error=0.3),
    "log and reports": nn.TimelineLabels(
        reports=[DIARY[1], {"start": times(1.9)}], log=torch.tensor([[0, 1]]), log_times=times(1.2, NAN)
    ),
    "everything": nn.TimelineLabels(
        torch.tensor([[1, 1]]), reports=DIARY, frames=torch.linspace(-2, 1, 18).double().view(1, 6, 3)
    ),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"open_ends": False, "bout_evidence": 2.5}, {"bout_evidence": 8.0}],
    ids=["open", "closed", "brief"],
)
@pytest.mark.parametrize("name", LABELS)
def test_against_enumeration(name, options):
    head, labels = make_head(**options), LABELS[name]
    scores = head.scores(3 * torch.randn(1, FRAMES, 3).double())
    paths = list(enumerate_paths(head, scores, labels))
    total, free = (sum(w for _, w in some) for some in (paths, enumerate_paths(head, scores, LABELS["none"])))
    marginals = torch.zeros(FRAMES, 3).double()
    for classes, weight in paths:
        marginals[range(FRAMES), classes] += weight / total
    timeline = head.structure(scores, labels, step=STEP)
    assert timeline.log_partition().item() == pytest.approx(math.log(total), abs=1e-6)
    assert head.score_labels(scores, labels, step=STEP).item() == pytest.approx(
        math.log(total / free), abs=1e-6
    )
    assert_close(timeline.marginals()[0], marginals, atol=1e-6, rtol=0)
    drawn = torch.nn.functional.one_hot(timeline.sample(3000)[:, 0], 3).double().mean(0)
    assert_close(drawn, marginals, atol=0.04, rtol=0)
    if labels.reports is None:  # With reports, the best matching is chosen too.
        assert timeline.best_path()[0].tolist() == max(paths, key=lambda path: path[1])[0]


@pytest.mark.parametrize("name", ["both named", "share", "tapped log", "everything"])
def test_gradients_against_finite_differences(name):
    head, features = make_head(bout_evidence=2.5), torch.randn(1, FRAMES, 3).double()
    names, values = zip(*((n, p) for n, p in head.named_parameters() if p.requires_grad), strict=True)

    def likelihood(features, *values):
        return torch.func.functional_call(
            head, dict(zip(names, values, strict=True)), (features, LABELS[name]), {"step": STEP}
        )

    assert torch.autograd.gradcheck(
        likelihood, (features.requires_grad_(), *values), atol=1e-6, fast_mode=True
    )


def test_a_tap_pins_the_frame_in_its_reach_that_suits_it_best():
    head, scores = make_head(), torch.full((1, FRAMES, 3), -3.0).double()
    scores[0, 3:, 2] = 2.0
    tapped = nn.TimelineLabels(taps=times(1.2, NAN, 0.1), tap_labels=torch.tensor([[1, 0, -1]]))
    for error, frame in ((0.0, 2), (0.4, 3)):
        known = torch.zeros_like(scores)
        known[0, frame, :2] = known[0, 0, 1:] = -math.inf
        ours, theirs = (
            head.structure(scores, labels, step=STEP).marginals()
            for labels in (tapped._replace(tap_error=error), nn.TimelineLabels(frames=known))
        )
        assert_close(ours, theirs)


def test_a_log_at_odds_with_a_bag_is_impossible():
    labels = nn.TimelineLabels(torch.tensor([[1, 1], [0, -1], [1, 0]]), log=torch.tensor([[0], [0], [0]]))
    values = make_head()(torch.randn(3, FRAMES, 3).double(), labels, step=STEP)
    assert values.isfinite().tolist() == [False, False, True]


@pytest.mark.parametrize("bout_evidence", [0.0, 4.0])
def test_presence_logits_are_the_odds_of_a_bags_label(bout_evidence):
    head = make_head(bout_evidence=bout_evidence)
    scores = head.scores(torch.randn(1, FRAMES, 3).double())
    paths = list(enumerate_paths(head, scores, LABELS["none"]))
    odds = [sum(w for p, w in paths if c in p) / sum(w for p, w in paths if c not in p) for c in (1, 2)]
    assert head.presence_logits(scores, step=STEP)[0].exp().tolist() == pytest.approx(odds)


def test_scores_are_a_softmax_even_when_sure():
    head, features = make_head().float(), 1e3 * torch.randn(1, 20, 3)
    scores = head.scores(features)
    assert scores.isfinite().all()
    assert_close(torch.nn.functional.logsigmoid(scores), head.linear(features).log_softmax(2))


@pytest.mark.parametrize("pool", [1, 3])
def test_a_ragged_batch_with_one_impossible_sequence(pool):
    head, lengths = make_head(), torch.tensor([20, 11, 1])
    scores = head.scores(torch.randn(3, 20, 3).double()).detach()
    scores[1, 11:] = NAN
    named, options = torch.tensor([[1, 0], [1, 1], [1, 1]]), {"step": 0.1, "pool": pool}
    values = head.score_labels(scores.requires_grad_(), nn.TimelineLabels(named), lengths, **options)
    assert values[2] == -math.inf
    assert torch.autograd.grad(values[:2].sum(), scores)[0].isfinite().all()
    for labels, alone in ((None, None), (nn.TimelineLabels(named), nn.TimelineLabels(named[1:2]))):
        together = head.frame_probabilities(scores, labels, lengths, **options)
        assert_close(together[1:2, :11], head.frame_probabilities(scores[1:2, :11], alone, **options))
        assert not together[1, 11:].any()


def test_frames_without_data_say_nothing_whatever_the_thresholds():
    head = make_head()
    assert head.structure(torch.zeros(1, 50, 3).double(), step=STEP).log_partition().item() == pytest.approx(
        0
    )


def test_two_activities_that_look_alike_are_not_lost_to_background():
    head, chances = nn.TimelineHead(1, 2, 100.0), torch.tensor([0.98, 0.01, 0.01]).repeat(1, 400, 1)
    chances[0, 150:250] = torch.tensor([0.2, 0.45, 0.35])
    assert head.frame_probabilities(chances.logit())[0, 200].max() < 0.5
    head.set_thresholds(chances[0, :, 1:].sum(0), chances[0, :, 1:].square().sum(0))
    assert head.frame_probabilities(chances.logit())[0, 200, 0] > 0.5


def test_a_bag_that_names_many_requires_the_faintest():
    head, scores = nn.TimelineHead(1, 8, 3.0, stages=1), torch.full((1, 30, 9), -40.0)
    scores[0, :, 7:] = 5.0
    path = head.structure(scores, nn.TimelineLabels(torch.ones(1, 8))).best_path()
    assert set(range(1, 7)) < set(path[0].tolist())


def simulated_diary(noise, missed, bouts=150):
    """Two activities of about 30 s, with clear scores, and their reports."""
    lengths = 20 + 20 * torch.rand(2 * bouts + 1)
    edges, activity = lengths.round().cumsum(0), torch.randint(2, (bouts,))
    classes = torch.zeros(len(lengths), dtype=torch.long)
    classes[1::2] = 1 + activity
    frames = classes.repeat_interleave(lengths.round().long())
    scores = 30.0 * (2 * torch.nn.functional.one_hot(frames, 3) - 1)
    reports = [{}, {}]
    for kind, true in (("start", edges[0:-1:2]), ("end", edges[1::2])):
        reported = (true + noise * torch.randn(bouts)).masked_fill(torch.rand(bouts) < missed, NAN)
        for a in range(2):
            reports[a][kind] = reported[activity == a][None]
    return scores[None], nn.TimelineLabels(reports=reports)


def learned(head):
    return [(one.noise.scale.item(), 1 - one.prob.item()) for one in head.reporters.values()]


@pytest.mark.parametrize(("noise", "missed"), [(5.0, 0.3), (1.5, 0.1), (0.0, 0.0)])
def test_em_recovers_the_noise_and_the_share_missed(noise, missed):
    scores, labels = simulated_diary(noise, missed)
    head = nn.TimelineHead(
        1, 2, 10.0, *(nn.Reporter(nn.NormalNoise(8.0, learn_bias=False), 0.5) for _ in range(2))
    )
    for _ in range(6):
        em = TimelineEM(head, 1.0)
        em.expect(scores, labels, 1)
        em.maximise()
    for scale, share in learned(head):
        assert scale == pytest.approx(noise, rel=0.15, abs=0.2)
        assert share == pytest.approx(missed, abs=0.07)
    assert head.rules().durations.tolist() == pytest.approx([30, 30, 30], rel=0.12)


def test_gradient_descent_recovers_them_too():
    scores, labels = simulated_diary(3.0, 0.3, 100)
    head = nn.TimelineHead(
        1, 2, 30.0, *(nn.Reporter(nn.NormalNoise(6.0, learn_bias=False), 0.9) for _ in range(2))
    )
    optimiser = torch.optim.Rprop(head.reporters.parameters(), lr=0.2)
    for _ in range(15):
        optimiser.zero_grad()
        (-head.score_labels(scores, labels)).backward()
        optimiser.step()
    for scale, share in learned(head):
        assert (scale, share) == (pytest.approx(3.0, rel=0.2), pytest.approx(0.3, abs=0.09))


def test_a_mistake_is_named():
    with pytest.raises(ValueError, match="durations"):
        nn.TimelineHead(3, 2, [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="no reporter for 'start'"):
        nn.TimelineHead(3, 2, 1.0)(torch.randn(1, 6, 3), LABELS["reports"])
    with pytest.raises(ValueError, match="both reports and a share"):
        make_head()(torch.randn(1, 6, 3).double(), LABELS["share"]._replace(reports=DIARY))
