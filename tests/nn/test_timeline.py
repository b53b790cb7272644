"""The timeline against a list of all its paths, and its reporters against a simulator."""

import itertools
import math

import pytest
import scipy.stats
import torch
from torch.testing import assert_close

from torch_wsar import nn
from torch_wsar.fit.timeline_em import TimelineEM
from torch_wsar.lightning import Method
from torch_wsar.lightning.timeline.thresholds import thresholds

FRAMES, STEP, STAGES = 6, 0.5, 2
STATES = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
NAN = math.nan


def make_head(prob=0.7, **options):
    start, end = (nn.Reporter(nn.NormalNoise(scale, learn_bias=False), prob) for scale in (0.6, 0.9))
    head = nn.TimelineHead(3, 2, [1.5, 2.5], start, end, stages=STAGES, evidence=0.6, **options).double()
    for parameter in (head.linear.weight, head.log_durations, head.following_logits):
        parameter.data += 0.2 * torch.randn_like(parameter)
    head.thresholds.copy_(torch.tensor([0.4, 0.2]).logit())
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


def bouts_of(classes):
    """Each one's activity, start and end."""
    runs = [(c, list(run)) for c, run in itertools.groupby(range(FRAMES), classes.__getitem__) if c]
    return [(c - 1, STEP * run[0], STEP * (run[-1] + 1)) for c, run in runs]


def fit(head, bout, entry, error):
    """The weight of a bout's being this entry: an activity, a start, an end and a tap."""
    weight = float(bout[0] == entry[0])
    for reporter, true, told in zip(head.reporters.values(), bout[1:], entry[1:3], strict=True):
        if not math.isnan(told):
            weight *= scipy.stats.norm.pdf(told, true, reporter.noise.scale.item())
    return weight * (math.isnan(entry[3]) or bout[1] - error <= entry[3] < bout[2] + error)


def list_weight(head, bouts, labels, entries):
    """Summed over which entries are wrong, and over which bouts the others are."""
    told, total = head.reporters["start"].prob.item(), 0.0
    unlisted = [1 - told if kinds else 1.0 for kinds in labels.reports or ()]
    if labels.log is not None:
        told, unlisted = 1.0, [labels.untapped] * 2
    for right in itertools.product([True, False][: 2 if told < 1 else 1], repeat=len(entries)):
        if any(not a and not b for a, b in itertools.pairwise(right)):
            continue
        wrong = [entry for entry, own in zip(entries, right, strict=True) if not own]
        firsts = {entry[0]: entry for entry in reversed(entries)}.values()
        if labels.named is not None and any(one in wrong for one in firsts if labels.named[0, one[0]] == 1):
            continue
        passed = math.prod(0.01 / [1.5, 2.5][a] ** sum(t == t for t in own) for a, *own in wrong)
        for chosen in itertools.combinations(bouts, sum(right)):
            pairs = zip(chosen, itertools.compress(entries, right), strict=True)
            weight = math.prod(told * fit(head, *pair, labels.tap_error) for pair in pairs)
            total += passed * weight * math.prod(unlisted[one[0]] for one in bouts if one not in chosen)
    return total


def label_weight(head, path, labels, entries):
    classes, weight = [c for c, _ in path], 1.0
    if labels.named is not None:
        named = labels.named[0].tolist()
        listed = {entry[0] for entry in entries or ()}
        weight *= all(a + 1 in classes for a, flag in enumerate(named) if flag == 1 and a not in listed)
        weight *= math.prod(labels.unnamed for bout in bouts_of(classes) if named[bout[0]] == 0)
    if labels.share is not None:
        filled = sum(c > 0 and named[c - 1] == 1 for c in classes) / FRAMES
        weight *= math.exp(-0.5 * ((filled - labels.share.item()) / 0.05) ** 2)
    if labels.frames is not None:
        weight *= math.exp(labels.frames[0, range(FRAMES), classes].sum())
    return weight if entries is None else weight * list_weight(head, bouts_of(classes), labels, entries)


def enumerate_paths(head, scores, labels, entries=None):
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
        yield [c for c, _ in path], weight * label_weight(head, path, labels, entries)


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
    "one perhaps unnamed": nn.TimelineLabels(torch.tensor([[0, 1]]), unnamed=0.2),
    "perhaps untapped": nn.TimelineLabels(log=torch.tensor([[1]]), log_times=times(1.7), untapped=0.3),
    "named but not in the diary": nn.TimelineLabels(torch.tensor([[1, 1]]), reports=[DIARY[0], {}]),
    "empty log": nn.TimelineLabels(log=torch.zeros(1, 0, dtype=torch.long)),
    "tapped log": nn.TimelineLabels(log=torch.tensor([[0, 1]]), log_times=times(1.7, NAN), tap_error=0.3),
    "log and reports": nn.TimelineLabels(
        reports=[{"end": times(1.6)}, {"start": times(1.9)}],
        log=torch.tensor([[0, 1]]),
        log_times=times(1.2, NAN),
    ),
    "everything": nn.TimelineLabels(
        torch.tensor([[1, 1]]), reports=DIARY, frames=torch.linspace(-2, 1, 18).double().view(1, 6, 3)
    ),
}

#: The bouts that those list, worked out by hand.
TOLD = [(0, 0.2, 1.4, NAN), (0, 1.7, NAN, NAN), (1, NAN, 2.6, NAN)]
ENTRIES = {
    "reports": TOLD,
    "everything": TOLD,
    "named but not in the diary": TOLD[:2],
    "starts alone": [(0, 1.0, NAN, NAN)],
    "log": [(1, NAN, NAN, NAN), (0, NAN, NAN, NAN)],
    "repeated log": [(0, NAN, NAN, NAN)] * 2,
    "empty log": [],
    "perhaps untapped": [(1, NAN, NAN, 1.7)],
    "tapped log": [(0, NAN, NAN, 1.7), (1, NAN, NAN, NAN)],
    "log and reports": [(0, NAN, 1.6, 1.2), (1, 1.9, NAN, NAN)],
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
    paths = list(enumerate_paths(head, scores, labels, ENTRIES.get(name)))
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
    head.thresholds.copy_(thresholds(chances[0].logit(), None, Method()))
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
    reports, left_out = [{}, {}], torch.rand(bouts) < missed
    for kind, true in (("start", edges[0:-1:2]), ("end", edges[1::2])):
        reported = (true + noise * torch.randn(bouts)).masked_fill(left_out, NAN)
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
        em = TimelineEM(head)
        em.expect(head.structure(scores.requires_grad_(), labels))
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


def routine(entries, activities=17, frames=20):
    """Clear scores of bouts with no background, their log, and reports that are a tenth of a bout off."""
    log = torch.randint(1, activities, (entries,)).cumsum(0) % activities
    scores = 8.0 * (2 * torch.nn.functional.one_hot(1 + log.repeat_interleave(frames), 1 + activities) - 1)
    true = frames * torch.arange(entries + 1.0)
    told = {"start": true[:-1] + 2 * torch.randn(entries), "end": true[1:] + 2 * torch.randn(entries)}
    diary = [{kind: own[log == a][None] for kind, own in told.items()} for a in range(activities)]
    reporters = (nn.Reporter(nn.NormalNoise(2.0, learn_bias=False), 0.8) for _ in range(2))
    return nn.TimelineHead(1, activities, frames, *reporters), scores[None], log[None], diary, true


@pytest.mark.parametrize("given", ["reports", "log", "both"])
def test_a_thousand_entries_of_many_activities_fit_in_little_memory(given, monkeypatch):
    monkeypatch.setenv("WSAR_MEMORY_LIMIT_GB", "0.3")
    head, scores, log, diary, true = routine(1000)
    labels = nn.TimelineLabels(
        reports=None if given == "log" else diary, log=None if given == "reports" else log
    )
    points = head.structure(scores, labels).listing.program.boundaries(0, [0.5])[..., 0]
    errors = (torch.from_numpy(points) - torch.stack([true[:-1], true[1:]], 1)).abs()
    assert errors.max() <= 2  # The reports' own deviation.
    assert errors.mean() < 0.1


def test_boundaries_are_the_quantiles_of_draws():
    head, labels = make_head(), nn.TimelineLabels(log=torch.tensor([[0, 1]]))
    timeline = head.structure(head.scores(torch.randn(1, 40, 3).double()), labels, step=STEP)
    starts = (timeline.sample(4000)[:, 0] == 2).int().argmax(1).double()
    levels = [0.5, 0.05, 0.95]
    assert timeline.listing.program.boundaries(0, levels)[1, 0] == pytest.approx(
        starts.quantile(torch.tensor(levels).double()), abs=1
    )


def test_no_background_can_be_said():
    head = nn.TimelineHead(3, 2, 10.0, background=0)
    head.linear.bias.data[0] = 9
    chances = head.frame_probabilities(head.scores(torch.randn(1, 50, 3)))
    assert_close(chances.sum(2), torch.ones(1, 50))
